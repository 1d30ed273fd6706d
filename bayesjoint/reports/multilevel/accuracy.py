"""Checking a fit's approximation to the integral over the group effects against a finer one."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.integrators.quadrature import Quadrature, most_nodes
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.terms.design import Design

#: An approximation is poor if it puts an estimate this many standard errors off. A 95% interval then covers 90%.
LARGEST_SHIFT = 0.65
#: The fewest nodes with which to check, by the number of effects a group. More effects would cost more than the fit.
_CHECKING_NODES = {1: 9, 2: 5, 3: 4, 4: 3, 5: 3}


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
