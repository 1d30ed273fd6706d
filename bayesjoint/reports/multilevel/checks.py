"""Checking a fit's integral against a finer one, and its rows for more scatter than their family allows."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.integrators.quadrature import Quadrature, most_nodes
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.estimation.nesting import gather
from bayesjoint.families.base import Family
from bayesjoint.families.observations import Observations
from bayesjoint.numerics.linear_algebra import square_root
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.terms.design import Design

#: An approximation is poor if it puts an estimate this many standard errors off. A 95% interval then covers 90%.
LARGEST_SHIFT = 0.65
#: The fewest nodes with which to check, by the number of effects a group. More effects would cost more than the fit.
_CHECKING_NODES = {1: 9, 2: 5, 3: 4, 4: 3, 5: 3}
#: Overdispersion is reported if it is beyond chance, and would widen standard errors by a tenth.
_HIGHEST_P_VALUE = 0.001
_LEAST_RATIO = 1.2
_STEP = 1e-20


def poor_approximation(specification: MultilevelSpecification, marginal: Laplace, estimate: Estimate) -> list[str]:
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
    message = (
        f"{name} is poor here, as when groups have few rows and a large variance: one step towards the exact"
        f" likelihood moves an estimate by {shift:.1f} standard errors. {cure}"
    )
    return [message]


def largest_shift(specification: MultilevelSpecification, marginal: Laplace, estimate: Estimate) -> float:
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


def _by_factor(specification: MultilevelSpecification, marginal: Laplace, point: Floats) -> list[Laplace]:
    """Give a likelihood for each grouping factor, with the other factors' effects as an offset."""
    if (mode := marginal.mode(point)) is None:
        return []
    brackets = specification.covariances
    rows = marginal.loglik
    effects = marginal.to_effects(point, mode.effects)
    places = [covariance.effects - marginal.first_effect for covariance in brackets]
    parts = [(effects[at][codes] * x).sum(1) for at, codes, x in zip(places, rows.codes, rows.matrices, strict=True)]
    (fixed,) = rows.design.predictors
    likelihoods = []
    for group in dict.fromkeys(covariance.group for covariance in brackets):
        own = [b for b, covariance in enumerate(brackets) if covariance.group == group]
        offset = fixed.offset + sum(part for b, part in enumerate(parts) if b not in own)
        alone = replace(rows, codes=[rows.codes[b] for b in own], matrices=[rows.matrices[b] for b in own])
        kept = np.concatenate([places[b].ravel() for b in own])
        renumbered = [replace(brackets[b], effects=np.searchsorted(kept, places[b])) for b in own]
        likelihood = Laplace(replace(alone, design=Design([replace(fixed, offset=offset)])), renumbered)
        likelihood.start = mode.effects[kept]
        likelihoods.append(likelihood)
    return likelihoods


def overdispersion(marginal: Laplace, estimate: Estimate, family: Family) -> list[str]:
    """Say if the rows vary more than their family allows."""
    tested = family.dispersion_rows(Observations(*marginal.loglik.response))
    effect_for_each_row = len(marginal.nesting.cluster) == len(tested)
    if not tested.any() or effect_for_each_row or (mode := marginal.mode(estimate.coefficients)) is None:
        return []
    ratio, p_value = dispersion_test(marginal, mode, estimate.covariance, family)
    if not (ratio > _LEAST_RATIO and p_value < _HIGHEST_P_VALUE):
        return []
    cure = "number the rows in a column and add (1 | row)"
    if (marginal.loglik.weights != 1).any():
        cure = f"repeat the rows in place of their weights, {cure}"
    message = (
        f"The counts are overdispersed: within their groups they have {ratio:,.1f} times the"
        f" {family} variance, so standard errors and intervals are too small."
        f" Look for a missing term, or add an observation-level effect: {cure}."
    )
    return [message]


def dispersion_test(marginal: Laplace, mode: Mode, covariance: Floats, family: Family) -> tuple[float, float]:
    """Give the ratio of the rows' variance to the family's, and the p-value of its being 1.

    This is the score test of Dean (1992), corrected for leverage. Each row is divided by its variance plus one, so
    that neither the largest means nor the smallest decide it.
    """
    seen = Observations(*marginal.loglik.response)
    weights = marginal.loglik.weights
    mean = family.mean(mode.fixed[0] + mode.shifts)
    variance = seen.trials * family.variance(mean)
    skew = family.variance(mean + _STEP * 1j).imag / _STEP  # The variance function's slope, by a complex step.
    residual = seen.y - seen.trials * mean
    leverage = np.minimum(_predictor_variances(marginal, mode, covariance) * -mode.rows[2] / weights, 1)
    scale = family.dispersion_rows(seen) / (1 + variance)
    expected = scale * variance * (1 - leverage)
    excess = weights @ (scale * (residual**2 - skew * residual) - expected)
    # Rare events make the statistic skewed, so a shifted chi-square is matched to its first three cumulants.
    second = weights @ (2 * (scale * variance) ** 2 * (1 - leverage))
    third = weights @ (4 * scale**3 * variance**2 * (1 + 2 * variance) * (1 - leverage))
    if not weights @ expected > 0:
        return np.nan, np.nan
    degrees = 8 * second**3 / third**2
    p_value = chdtrc(degrees, max(degrees + excess * 4 * second / third, 0))
    return float(1 + excess / (weights @ expected)), float(p_value)


def _predictor_variances(marginal: Laplace, mode: Mode, covariance: Floats) -> Floats:
    """Give the variance of each row's predictor: through its effects, and through the coefficients."""
    variances = (mode.curvature.solve_by_row(mode.loadings) * mode.loadings).sum(axis=1)
    columns = marginal.loglik.design.predictors[0]
    for change in square_root(covariance).T:
        effects = gather(marginal.nesting.columns, mode.loadings, marginal.response_to(mode, change))
        variances += (columns(change) - columns.offset + effects) ** 2
    return np.asarray(variances)
