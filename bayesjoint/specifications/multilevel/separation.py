"""Finding group variances that have no finite estimate."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.families.base import Family
from bayesjoint.families.observations import Observations
from bayesjoint.parameters.covariance import Covariance

#: Effects this many times the link's own scale leave it almost no part in the outcomes.
_OVERWHELMING = 3.0
#: A bracket's columns are restored from standardized ones, so their zeros are zero only to this share of the largest.
_ROUNDING = 1e-12


def unbounded_variances(
    family: Family, rows: GroupedRows, covariances: Sequence[Covariance], estimate: Estimate
) -> list[Covariance]:
    """Find the brackets whose likelihood keeps rising with their variance.

    An approximate likelihood turns down somewhere even so, which is why the data are asked, and not only the search.
    """
    ran_away = np.isin(estimate.faults, [Fault.AT_LIMIT, Fault.UNBOUNDED])
    if (pulls := family.pulls(Observations(*rows.response))) is None:
        return [covariance for covariance in covariances if ran_away[covariance.positions].any()]
    found = []
    large = []
    for covariance, codes, matrix in brackets(rows, covariances):
        free = np.resize([p.family == "flat" or not p.stated for p in covariance.sd_priors], matrix.shape[1])
        factor = covariance.factor(estimate.coefficients[covariance.positions, None])[..., 0]
        variance = np.average(((matrix @ factor) ** 2).sum(axis=1), weights=rows.weights)
        overwhelming = variance > (_OVERWHELMING * family.link.scale) ** 2
        # Rows where a column is zero hold the other coefficients in place, and can keep its variance finite.
        columns = [column for column in matrix.T[free] if overwhelming or column.all()]
        if ran_away[covariance.positions].any() or any(_one_outcome(*pulls, codes, column) for column in columns):
            found.append(covariance)
        elif overwhelming and free.all():
            large.append(covariance)
    if found or not large or estimate.faults.any():
        return found
    return large if _separated_by_effects(family, Laplace(rows, covariances), estimate) else []


def brackets(rows: GroupedRows, covariances: Sequence[Covariance]) -> Iterator[tuple[Covariance, Integers, Floats]]:
    """Give each bracket's covariance, levels and columns."""
    for covariance, codes, matrix in zip(covariances, rows.codes, rows.matrices, strict=True):
        yield covariance, codes, matrix * (np.abs(matrix) > _ROUNDING * np.abs(matrix).max(axis=0))


def _one_outcome(up: Mask, down: Mask, codes: Integers, column: Floats) -> bool:
    """Tell whether, in every group, one sign of this column's effect suits every row."""
    rising = np.bincount(codes, up & (column > 0) | down & (column < 0))
    falling = np.bincount(codes, up & (column < 0) | down & (column > 0))
    return not (rising * falling).any()


def _separated_by_effects(family: Family, marginal: Laplace, estimate: Estimate) -> bool:
    """Tell whether the group effects can predict every outcome, although they are fewer than the outcomes."""
    pulls = family.pulls(Observations(*marginal.loglik.response))
    if pulls is None or np.all(pulls, axis=0).any() or marginal.size >= len(marginal.matrix):
        return False
    for scale in (1, 3, 10, 30):  # The larger the coefficients, the less the effects are shrunk.
        if (mode := marginal.mode(scale * estimate.coefficients)) is None:
            break
        predictor = mode.fixed[0] + mode.shifts
        if (predictor[pulls[0]] >= 0).all() and (predictor[pulls[1]] <= 0).all():
            return True
    return False
