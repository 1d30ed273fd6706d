"""Finding group variances that other terms can stand in for."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import listing
from bayesjoint.numerics.linear_algebra import unit_diagonal_eigh
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.specifications.multilevel.covariances import brackets
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.terms.smooth import FactorSmooth, Smooth


def confounded_variances(specification: MultilevelSpecification) -> list[str]:
    """Name the variances that other variances, or other terms, can stand in for."""
    messages = [*_among_brackets(specification)]
    for covariance, codes, matrix in brackets(specification.loglik, specification.covariances):
        for term, column in zip(covariance.terms, matrix.T, strict=True):
            name = f"the variance of {term} by {covariance.group}"
            if fixed := _fixed_terms_spanning(specification, codes, column):
                messages.append(
                    f"The fixed terms {listing(fixed)} already give each level of {covariance.group!r} its own effect,"
                    f" so the data say nothing of {name}. Make the factor fixed or random, not both."
                )
            if smooths := _smooths_repeating(specification, codes, column):
                messages.append(
                    f"{listing(smooths)} has the same groups as {covariance.group!r}, so the data cannot tell its"
                    f" variance from {name}. Remove one of the two."
                )
    return messages


def _among_brackets(specification: MultilevelSpecification) -> Iterator[str]:
    """Look for a change of the covariances that leaves the covariance of every two predictors as it is."""
    covariances = specification.covariances
    rows = specification.loglik
    patterns = [_patterns(covariance) for covariance in covariances]
    starts = np.cumsum([0, *map(len, patterns)])
    if starts[-1] == 1:
        return
    columns = [matrix @ c.standardization for c, matrix in zip(covariances, rows.matrices, strict=True)]
    gram = np.zeros((starts[-1], starts[-1]))
    for a, b in combinations_with_replacement(range(len(patterns)), 2):
        cells = pd.factorize(rows.codes[a] * (rows.codes[b].max() + 1) + rows.codes[b])[0]
        sums = np.array([[np.bincount(cells, rows.weights * x * z) for z in columns[b].T] for x in columns[a].T])
        products = np.tensordot(sums, sums, (2, 2)).transpose(0, 2, 1, 3)
        block = np.tensordot(np.tensordot(patterns[a], products, 2), patterns[b], ((1, 2), (1, 2)))
        gram[starts[a] : starts[a + 1], starts[b] : starts[b + 1]] = block
        gram[starts[b] : starts[b + 1], starts[a] : starts[a + 1]] = block.T
    _, values, vectors = unit_diagonal_eigh(gram)
    flat = np.abs(vectors[:, values < 1e-11]).max(axis=1, initial=0) > 1e-3
    involved = np.logical_or.reduceat(flat, starts[:-1])
    groups = list(dict.fromkeys(covariances[b].group for b in np.flatnonzero(involved)))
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


def _fixed_terms_spanning(specification: MultilevelSpecification, codes: Integers, column: Floats) -> Sequence[str]:
    """Name the unpenalized terms that can reproduce any effects of this column, if there are such."""
    unpenalized = np.flatnonzero(~specification.layout.penalties.any(axis=0))
    levels = np.unique(codes[column != 0])
    unpenalized = np.setdiff1d(unpenalized, np.concatenate([c.positions for c in specification.covariances]))
    if len(levels) > len(unpenalized):
        return []
    columns = specification.loglik.design.predictors[0]
    matrix = (columns(np.eye(len(specification.layout))[unpenalized]) - columns.offset).T
    effects = column * np.random.default_rng(0).normal(size=codes.max() + 1)[codes]
    coefficients = np.linalg.lstsq(matrix, effects)[0]
    if np.linalg.norm(effects - matrix @ coefficients) > 1e-8 * np.linalg.norm(effects):
        return []
    used = np.abs(coefficients) > 1e-6 * np.abs(coefficients).max()
    return [specification.layout.owners[at][1] for at in unpenalized[used]]


def _smooths_repeating(specification: MultilevelSpecification, codes: Integers, column: Floats) -> Sequence[str]:
    """Name the smooths that hold a random effect of this column for these groups."""
    columns = specification.loglik.design.predictors[0]
    rng = np.random.default_rng(0)
    names = []
    for placed in specification.layout.smooths:
        if not (isinstance(placed.term, Smooth) and isinstance(placed.term.basis, FactorSmooth | None)):
            continue
        for penalty in specification.layout.penalties[placed.penalty_positions]:
            # Random coefficients give each group an effect of its own only if the two have the same groups.
            values = columns(rng.normal(size=len(penalty)) * (penalty > 0)) - columns.offset
            squares = np.bincount(codes, column**2)
            effects = np.bincount(codes, values * column) / np.where(squares > 0, squares, 1)
            by_group = np.linalg.norm(values - effects[codes] * column) < 1e-8 * np.linalg.norm(values)
            if by_group and (np.diff(np.sort(effects[squares > 0])) > 1e-11 * np.abs(effects).max()).all():
                names.append(placed.term.label)
    return names
