"""Finding group variances that the data cannot determine."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import listing
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.linear_algebra import unit_diagonal_eigh
from bayesjoint.estimation.nesting import gather
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.defaults import LINK_SCALES
from bayesjoint.terms.bases.factor_smooth import FactorSmooth
from bayesjoint.terms.smooth import Smooth

if TYPE_CHECKING:
    from bayesjoint.models.multilevel import Multilevel

#: Effects this many times the link's own scale leave it almost no part in the outcomes.
_OVERWHELMING = 3.0
#: A bracket's columns are restored from standardized ones, so their zeros are zero only to this share of the largest.
_ROUNDING = 1e-12


def unbounded_variances(model: "Multilevel", estimate: Estimate) -> list[Covariance]:
    """Find the brackets whose likelihood keeps rising with their variance.

    An approximate likelihood turns down somewhere even so, which is why the data are asked, and not only the search.
    """
    found, large = [], []
    for covariance, codes, matrix in _brackets(model):
        priors = np.resize(np.array(covariance.sd_priors, dtype=object), matrix.shape[1])
        free = np.array([model.link != "log" and (p.family == "flat" or not p.stated) for p in priors])
        factor = covariance.factor(estimate.coefficients[covariance.positions, None])[..., 0]
        overwhelming = free.any() and _overwhelming(model, matrix @ factor)
        # Rows where a column is zero hold the other coefficients in place, and can keep its variance finite.
        columns = [column for column in matrix.T[free] if overwhelming or column.all()]
        ran_away = np.isin(estimate.faults[covariance.positions], [Fault.AT_LIMIT, Fault.UNBOUNDED]).any()
        if ran_away or any(_one_outcome(model, codes, column) for column in columns):
            found.append(covariance)
        elif overwhelming and free.all():
            large.append(covariance)
    if large and not found and not estimate.faults.any() and _separated_by_effects(model, estimate):
        return large
    return found


def _brackets(model: "Multilevel") -> Iterator[tuple[Covariance, Integers, Floats]]:
    for covariance, codes, matrix in zip(model.covariances, model.codes, model.matrices, strict=True):
        yield covariance, codes, matrix * (np.abs(matrix) > _ROUNDING * np.abs(matrix).max(axis=0))


def _overwhelming(model: "Multilevel", loadings: Floats) -> bool:
    variance = np.average((loadings**2).sum(axis=1), weights=model.chunk.weights)
    return bool(variance > (_OVERWHELMING * LINK_SCALES[model.link]) ** 2)


def _one_outcome(model: "Multilevel", codes: Integers, column: Floats) -> bool:
    """Tell whether, in every group, one sign of this column's effect suits every trial."""
    successes, failures, _ = model.chunk.response
    rising = np.bincount(codes, successes * (column > 0) + failures * (column < 0))
    falling = np.bincount(codes, successes * (column < 0) + failures * (column > 0))
    return not (rising * falling).any()


def _separated_by_effects(model: "Multilevel", estimate: Estimate) -> bool:
    """Tell whether the group effects can predict every outcome, although they are fewer than the outcomes."""
    marginal = model.marginal(model.groups)
    successes, failures, _ = marginal.chunk.response
    if (successes * failures).any() or marginal.size >= len(successes):
        return False
    for scale in (1, 3, 10, 30):  # The larger the coefficients, the less the effects are shrunk.
        if (mode := marginal.mode(scale * estimate.coefficients)) is None:
            break
        predictor = mode.fixed + gather(marginal.nesting.columns, mode.loadings, mode.effects)
        if (predictor * (successes - failures) >= 0).all():
            return True
    return False


def confounded_variances(model: "Multilevel") -> list[str]:
    """Name the variances that other variances, or other terms, can stand in for."""
    messages = [*_among_brackets(model)]
    for covariance, codes, matrix in _brackets(model):
        for term, column in zip(covariance.terms, matrix.T, strict=True):
            name = f"the variance of {term} by {covariance.group}"
            if fixed := _fixed_terms_spanning(model, codes, column):
                messages.append(
                    f"The fixed terms {listing(fixed)} already give each level of {covariance.group!r} its own effect,"
                    f" so the data say nothing of {name}. Make the factor fixed or random, not both."
                )
            if smooths := _smooths_repeating(model, codes, column):
                messages.append(
                    f"{listing(smooths)} has the same groups as {covariance.group!r}, so the data cannot tell its"
                    f" variance from {name}. Remove one of the two."
                )
    return messages


def _among_brackets(model: "Multilevel") -> Iterator[str]:
    """Look for a change of the covariances that leaves the covariance of every two predictors as it is."""
    patterns = [_patterns(covariance) for covariance in model.covariances]
    starts = np.cumsum([0, *map(len, patterns)])
    if starts[-1] == 1:
        return
    columns = [matrix @ c.standardization for c, matrix in zip(model.covariances, model.matrices, strict=True)]
    gram = np.zeros((starts[-1], starts[-1]))
    for a, b in combinations_with_replacement(range(len(patterns)), 2):
        cells = pd.factorize(model.codes[a] * (model.codes[b].max() + 1) + model.codes[b])[0]
        sums = np.array([[np.bincount(cells, model.chunk.weights * x * z) for z in columns[b].T] for x in columns[a].T])
        products = np.tensordot(sums, sums, (2, 2)).transpose(0, 2, 1, 3)
        block = np.tensordot(np.tensordot(patterns[a], products, 2), patterns[b], ((1, 2), (1, 2)))
        gram[starts[a] : starts[a + 1], starts[b] : starts[b + 1]] = block
        gram[starts[b] : starts[b + 1], starts[a] : starts[a + 1]] = block.T
    _, values, vectors = unit_diagonal_eigh(gram)
    flat = np.abs(vectors[:, values < 1e-11]).max(axis=1, initial=0) > 1e-3
    involved = np.logical_or.reduceat(flat, starts[:-1])
    groups = list(dict.fromkeys(c.group for c, at_fault in zip(model.covariances, involved, strict=True) if at_fault))
    if len(groups) > 1:
        yield (
            f"The data cannot tell the variances by {listing(groups)} apart, as when those are names for the same"
            " groups: only their sum is determined. Keep one of them."
        )
    elif groups:
        yield (
            f"The data cannot tell the variances and correlations by {groups[0]!r} apart, as when a term in the bracket"
            " does not vary within the groups. Remove that term from the bracket."
        )


def _patterns(covariance: Covariance) -> Floats:
    """Give the matrices whose combinations are the covariances that a bracket allows."""
    cells = np.array([covariance.places == place for place in range(len(covariance.positions))], dtype=float)
    return np.asarray(cells + cells.mT)


def _fixed_terms_spanning(model: "Multilevel", codes: Integers, column: Floats) -> Sequence[str]:
    """Name the unpenalized terms that can reproduce any effects of this column, if there are such."""
    unpenalized, levels = np.flatnonzero(~model.layout.penalties.any(axis=0)), np.unique(codes[column != 0])
    unpenalized = np.setdiff1d(unpenalized, np.concatenate([c.positions for c in model.covariances]))
    if len(levels) > len(unpenalized):
        return []
    columns = model.chunk.design.predictors[0]
    matrix = (columns(np.eye(len(model.layout))[unpenalized]) - columns.offset).T
    effects = column * np.random.default_rng(0).normal(size=codes.max() + 1)[codes]
    coefficients = np.linalg.lstsq(matrix, effects)[0]
    if np.linalg.norm(effects - matrix @ coefficients) > 1e-8 * np.linalg.norm(effects):
        return []
    return [model.layout.owners[at][1] for at in unpenalized[np.abs(coefficients) > 1e-6 * np.abs(coefficients).max()]]


def _smooths_repeating(model: "Multilevel", codes: Integers, column: Floats) -> Sequence[str]:
    """Name the smooths that hold a random effect of this column for these groups."""
    columns, rng, names = model.chunk.design.predictors[0], np.random.default_rng(0), []
    for placed in model.layout.smooths:
        if not (isinstance(placed.term, Smooth) and isinstance(placed.term.basis, FactorSmooth | None)):
            continue
        for penalty in model.layout.penalties[placed.penalty_positions]:
            # Random coefficients give each group an effect of its own only if the two have the same groups.
            values = columns(rng.normal(size=len(penalty)) * (penalty > 0)) - columns.offset
            squares = np.bincount(codes, column**2)
            effects = np.bincount(codes, values * column) / np.where(squares > 0, squares, 1)
            by_group = np.linalg.norm(values - effects[codes] * column) < 1e-8 * np.linalg.norm(values)
            if by_group and (np.diff(np.sort(effects[squares > 0])) > 1e-11 * np.abs(effects).max()).all():
                names.append(placed.term.label)
    return names
