"""The problems of a fit with groups: a poor integral, and variances that the data cannot identify."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import listing
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.integrators.quadrature import Quadrature, most_nodes
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.numerics.linear_algebra import unit_diagonal_eigh
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.specifications.groups.covariances import brackets
from bayesjoint.specifications.groups.specification import GroupedSpecification
from bayesjoint.terms.design import Design
from bayesjoint.terms.smooth import FactorSmooth, Smooth

#: An approximation is poor if it puts an estimate this many standard errors off. A 95% interval then covers 90%.
LARGEST_SHIFT = 0.65
#: The fewest nodes with which to check, by the number of effects a group. More effects would cost more than the fit.
_CHECKING_NODES = {1: 9, 2: 5, 3: 4, 4: 3, 5: 3}


def poor_approximation(specification: GroupedSpecification, marginal: Laplace, estimate: Estimate) -> list[str]:
    """Say if a finer integral would move the estimates."""
    shift = largest_shift(specification, marginal, estimate)
    if not shift > LARGEST_SHIFT:
        return []
    name = "Laplace's approximation"
    cure = "Use fit(method='quadrature'), or sample()."
    if marginal.nodes > 1:
        name = f"Quadrature with {marginal.nodes} nodes"
        cure = "Raise nodes= until the estimates settle, or sample()."
    elif not marginal.single_factor:
        cure = "Use sample(), or method='cross_entropy' for two nested factors; method='quadrature' takes only one."
    return [
        f"{name} is poor here, as when groups have few rows and a large variance: one step towards the exact"
        f" likelihood moves an estimate by {shift:.1f} standard errors. {cure}"
    ]


def largest_shift(specification: GroupedSpecification, marginal: Laplace, estimate: Estimate) -> float:
    """Give the largest move, in standard errors, of a Newton step on a finer integral.

    With several grouping factors, each is integrated in turn with the effects of the others held at their modes.
    """
    point = estimate.coefficients
    error = np.zeros(len(estimate.coefficients))
    for factor in [marginal] if marginal.single_factor else _by_factor(specification, marginal, point):
        width = factor.nesting.width
        nodes = factor.nodes
        finer = min(max(_CHECKING_NODES.get(width, 1), nodes + (nodes > 1) * -(-nodes // width)), most_nodes(width))
        if finer > nodes:
            coarse = factor(point)[1]
            error += Quadrature(factor, finer)(point)[1] - coarse
    variances = np.diag(estimate.covariance)
    return float(np.max(np.abs(estimate.covariance @ error)[variances > 0] / np.sqrt(variances[variances > 0])))


def _by_factor(specification: GroupedSpecification, marginal: Laplace, point: Floats) -> list[Laplace]:
    """Give a likelihood for each grouping factor, with the other factors' effects as an offset."""
    if (mode := marginal.mode(point)) is None:
        return []
    brackets = specification.covariances
    rows = marginal.loglik
    effects = marginal.to_effects(point, mode.effects)
    places = [covariance.effects - marginal.first_effect for covariance in brackets]
    parts = [(effects[at][codes] * x).sum(1) for at, codes, x in zip(places, rows.codes, rows.matrices, strict=True)]
    likelihoods = []
    for group in dict.fromkeys(covariance.group for covariance in brackets):
        own = [b for b, covariance in enumerate(brackets) if covariance.group == group]
        shifts = sum(part for b, part in enumerate(parts) if b not in own)
        offsets = rows.likelihood.moved(np.array([x.offset for x in rows.design.predictors]), shifts)
        alone = replace(rows, codes=[rows.codes[b] for b in own], matrices=[rows.matrices[b] for b in own])
        kept = np.concatenate([places[b].ravel() for b in own])
        renumbered = [replace(brackets[b], effects=np.searchsorted(kept, places[b])) for b in own]
        design = Design([replace(x, offset=y) for x, y in zip(rows.design.predictors, offsets, strict=True)])
        likelihood = Laplace(replace(alone, design=design), renumbered, marginal.transforms)
        likelihood.start = mode.effects[kept]
        likelihoods.append(likelihood)
    return likelihoods


def confounded_variances(specification: GroupedSpecification) -> list[str]:
    """Name the variances that other variances, or other terms, can stand in for."""
    messages = [*_among_brackets(specification)]
    for covariance, codes, matrix in brackets(specification.grouped_rows, specification.covariances):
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


def _among_brackets(specification: GroupedSpecification) -> Iterator[str]:
    """Look for a change of the covariances that leaves the covariance of every two predictors as it is."""
    covariances = specification.covariances
    rows = specification.grouped_rows
    patterns = [_patterns(covariance) for covariance in covariances]
    starts = np.cumsum([0, *map(len, patterns)])
    has_own_variance = specification.has_own_variance
    if starts[-1] + has_own_variance == 1:
        return
    columns = [matrix @ c.standardization for c, matrix in zip(covariances, rows.matrices, strict=True)]
    gram = np.zeros((starts[-1] + has_own_variance,) * 2)
    if has_own_variance:  # The rows' own, whose pattern is the identity.
        shared = [np.tensordot(own, x.T * rows.weights @ x, 2) for own, x in zip(patterns, columns, strict=True)]
        gram[-1] = gram[:, -1] = np.r_[*shared, rows.weights.sum()]
    for a, b in combinations_with_replacement(range(len(patterns)), 2):
        cells = pd.factorize(rows.codes[a] * (rows.codes[b].max() + 1) + rows.codes[b])[0]
        sums = np.array([[np.bincount(cells, rows.weights * x * z) for z in columns[b].T] for x in columns[a].T])
        products = np.tensordot(sums, sums, (2, 2)).transpose(0, 2, 1, 3)
        block = np.tensordot(np.tensordot(patterns[a], products, 2), patterns[b], ((1, 2), (1, 2)))
        gram[starts[a] : starts[a + 1], starts[b] : starts[b + 1]] = block
        gram[starts[b] : starts[b + 1], starts[a] : starts[a + 1]] = block.T
    _, values, vectors = unit_diagonal_eigh(gram)
    flat = np.abs(vectors[:, values < 1e-11]).max(axis=1, initial=0) > 1e-3
    involved = np.logical_or.reduceat(flat[: starts[-1]], starts[:-1])
    groups = list(dict.fromkeys(covariances[b].group for b in np.flatnonzero(involved)))
    if has_own_variance and flat[-1]:
        yield (
            f"The data cannot tell the variances by {listing(groups)} from the rows' own, as when a group has no more"
            " rows than effects. Remove a term from the bracket."
        )
    elif len(groups) > 1:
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


def _fixed_terms_spanning(specification: GroupedSpecification, codes: Integers, column: Floats) -> Sequence[str]:
    """Name the unpenalized terms that can reproduce any effects of this column, if there are such."""
    own = specification.layout.positions[specification.grouped_equation]
    unpenalized = own[~specification.layout.penalties[:, own].any(axis=0)]
    levels = np.flatnonzero(np.bincount(codes, column != 0))
    if len(levels) > len(unpenalized):
        return []
    columns = specification.grouped_rows.design.predictors[0]
    matrix = (columns(np.eye(len(specification.layout))[unpenalized]) - columns.offset).T
    effects = column * np.random.default_rng(0).normal(size=codes.max() + 1)[codes]
    coefficients = np.linalg.lstsq(matrix, effects)[0]
    if np.linalg.norm(effects - matrix @ coefficients) > 1e-8 * np.linalg.norm(effects):
        return []
    used = np.abs(coefficients) > 1e-6 * np.abs(coefficients).max()
    return [specification.layout.owners[at][1] for at in unpenalized[used]]


def _smooths_repeating(specification: GroupedSpecification, codes: Integers, column: Floats) -> Sequence[str]:
    """Name the smooths that hold a random effect of this column for these groups."""
    columns = specification.grouped_rows.design.predictors[0]
    rng = np.random.default_rng(0)
    names = []
    for placed in specification.layout.smooths:
        if placed.owner != specification.grouped_equation:
            continue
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
