"""Finding group variances that have no finite estimate."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.nesting import gather
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.quadrature import Quadrature
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.defaults import LINK_SCALES

#: Effects this many times the link's own scale leave it almost no part in the outcomes.
_OVERWHELMING = 3.0
#: A bracket's columns are restored from standardized ones, so their zeros are zero only to this share of the largest.
_ROUNDING = 1e-12


class Grouped(Protocol):
    """Rows with group effects."""

    @property
    def link(self) -> str: ...
    @property
    def loglik(self) -> LogLikelihood: ...
    @property
    def covariances(self) -> list[Covariance]: ...
    @property
    def codes(self) -> Sequence[Integers]: ...
    @property
    def matrices(self) -> Sequence[Floats]: ...
    def marginal(self) -> Quadrature: ...


def unbounded_variances(specification: Grouped, estimate: Estimate) -> list[Covariance]:
    """Find the brackets whose likelihood keeps rising with their variance.

    An approximate likelihood turns down somewhere even so, which is why the data are asked, and not only the search.
    """
    found = []
    large = []
    for covariance, codes, matrix in brackets(specification):
        priors = np.resize(np.array(covariance.sd_priors, dtype=object), matrix.shape[1])
        free = np.array([specification.link != "log" and (p.family == "flat" or not p.stated) for p in priors])
        factor = covariance.factor(estimate.coefficients[covariance.positions, None])[..., 0]
        overwhelming = free.any() and _overwhelming(specification, matrix @ factor)
        # Rows where a column is zero hold the other coefficients in place, and can keep its variance finite.
        columns = [column for column in matrix.T[free] if overwhelming or column.all()]
        ran_away = np.isin(estimate.faults[covariance.positions], [Fault.AT_LIMIT, Fault.UNBOUNDED]).any()
        if ran_away or any(_one_outcome(specification, codes, column) for column in columns):
            found.append(covariance)
        elif overwhelming and free.all():
            large.append(covariance)
    if large and not found and not estimate.faults.any() and _separated_by_effects(specification, estimate):
        return large
    return found


def brackets(specification: Grouped) -> Iterator[tuple[Covariance, Integers, Floats]]:
    """Give each bracket's covariance, levels and columns."""
    for covariance, codes, matrix in zip(
        specification.covariances, specification.codes, specification.matrices, strict=True
    ):
        yield covariance, codes, matrix * (np.abs(matrix) > _ROUNDING * np.abs(matrix).max(axis=0))


def _overwhelming(specification: Grouped, loadings: Floats) -> bool:
    variance = np.average((loadings**2).sum(axis=1), weights=specification.loglik.weights)
    return bool(variance > (_OVERWHELMING * LINK_SCALES[specification.link]) ** 2)


def _one_outcome(specification: Grouped, codes: Integers, column: Floats) -> bool:
    """Tell whether, in every group, one sign of this column's effect suits every trial."""
    successes, failures, _ = specification.loglik.response
    rising = np.bincount(codes, successes * (column > 0) + failures * (column < 0))
    falling = np.bincount(codes, successes * (column < 0) + failures * (column > 0))
    return not (rising * falling).any()


def _separated_by_effects(specification: Grouped, estimate: Estimate) -> bool:
    """Tell whether the group effects can predict every outcome, although they are fewer than the outcomes."""
    marginal = specification.marginal()
    successes, failures, _ = marginal.loglik.response
    if (successes * failures).any() or marginal.size >= len(successes):
        return False
    for scale in (1, 3, 10, 30):  # The larger the coefficients, the less the effects are shrunk.
        if (mode := marginal.mode(scale * estimate.coefficients)) is None:
            break
        predictor = mode.fixed + gather(marginal.nesting.columns, mode.loadings, mode.effects)
        if (predictor * (successes - failures) >= 0).all():
            return True
    return False
