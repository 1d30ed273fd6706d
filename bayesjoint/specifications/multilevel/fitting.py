"""Maximizing a multilevel model's marginal likelihood by its gradient."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.secant import fit_by_secants
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.likelihoods.counts import POISSON
from bayesjoint.numerics.links import LINKS
from bayesjoint.parameters.defaults import LINK_SCALES
from bayesjoint.specifications.multilevel.covariances import with_positive_diagonals

#: The standard deviation of a standardized effect starts here, and may grow to the limit.
_FIRST_SD = 0.7
_LARGEST_SD = 100.0


def without_groups(
    problem: Problem, start: Floats, smoothing: Smoothing, marginal: Laplace
) -> tuple[Estimate, Problem]:
    """Fit the fixed part alone. That gives starting values, and finds any separation, which is then held."""
    start = start.copy()
    lower = problem.lower.copy()
    upper = problem.upper.copy()
    for covariance in marginal.covariances:
        start[covariance.positions[np.diag(covariance.places)]] = _FIRST_SD
    at = marginal.positions
    lower[at] = upper[at] = start[at]
    pilot = fit_penalized(replace(problem, lower=lower, upper=upper), start, smoothing)
    held = np.isin(pilot.faults, [Fault.UNBOUNDED, Fault.FLAT]) & ~problem.penalties.any(axis=0)
    held[0] &= held.sum() == 1  # The intercept drifts along with a separated term, but must stay free.
    lower, upper = (np.where(held, pilot.coefficients, bound) for bound in (problem.lower, problem.upper))
    lower[at] = -_LARGEST_SD
    upper[at] = _LARGEST_SD
    return pilot, replace(problem, lower=lower, upper=upper)


def within_groups(coefficients: Floats, marginal: Laplace) -> Floats:
    """Scale up a binary link's population-level coefficients to about those within groups of these variances."""
    if marginal.link == POISSON:
        return coefficients
    entries = coefficients[..., marginal.positions]
    scaled = coefficients * np.sqrt(
        1 + (entries**2).sum(axis=-1, keepdims=True) / LINK_SCALES[LINKS[marginal.link]] ** 2
    )
    scaled[..., marginal.positions] = entries
    return np.asarray(scaled)


def by_gradient(problem: Problem, start: Floats, smoothing: Smoothing, marginal: Laplace) -> Estimate:
    """Maximize the Laplace or the quadrature likelihood in the trust region."""
    pilot, problem = without_groups(problem, start, smoothing, marginal)
    start = within_groups(pilot.coefficients, marginal)
    estimate = fit_by_secants(marginal, problem, start, smoothing)
    return with_positive_diagonals(estimate, marginal.covariances)
