"""Maximizing Laplace's approximation, or a refinement of it, by its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators.base import Blocks, Integrator
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.secant import fit_by_secants
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.covariance import Covariance

#: The standard deviation of a standardized effect starts here, and may grow to the limit.
_FIRST_SD = 0.7
_LARGEST_SD = 100.0
#: An entry of a standardized factor this small is zero: the search stops within about 1e-5 standard errors.
_ZERO = 1e-4


@dataclass(frozen=True)
class LaplaceIntegrator(Integrator[GroupedRows]):
    """Laplace's approximation. Another integrator need only give its own `marginal`, which refines that."""

    #: Whether it samples the effects, and so has no bias for a finer quadrature to find.
    unbiased: ClassVar[bool] = False

    def parametrized(self, blocks: Blocks) -> Blocks:
        """Give the blocks in the form that `maximize` needs."""
        return blocks

    def marginal(self, loglik: GroupedRows, blocks: Blocks) -> Laplace:
        return Laplace(loglik, [block for block in blocks if isinstance(block, Covariance)])

    def scores(self, loglik: GroupedRows, blocks: Blocks, coefficients: Floats) -> UnitScores:
        return self.marginal(loglik, blocks).scores(coefficients)

    def maximize(
        self, loglik: GroupedRows, blocks: Blocks, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        marginal = self.marginal(loglik, blocks)
        return replace(by_gradient(problem, start, smoothing, marginal), method=marginal.name, nodes=marginal.nodes)


def by_gradient(problem: Problem, start: Floats, smoothing: Smoothing, marginal: Laplace) -> Estimate:
    """Maximize a marginal likelihood in the trust region."""
    pilot, problem = without_groups(problem, start, smoothing, marginal)
    estimate = fit_by_secants(marginal, problem, marginal.within_groups(pilot.coefficients), smoothing)
    return with_positive_diagonals(estimate, marginal.covariances)


def without_groups(
    problem: Problem, start: Floats, smoothing: Smoothing, marginal: Laplace
) -> tuple[Estimate, Problem]:
    """Fit the fixed part alone. That gives starting values, and finds any separation, which is then held."""
    start = start.copy()
    start[marginal.diagonals] = _FIRST_SD
    of_groups = np.isin(np.arange(len(start)), marginal.positions)
    lower, upper = np.where(of_groups, start, [problem.lower, problem.upper])
    pilot = fit_penalized(replace(problem, lower=lower, upper=upper, score_variance=None), start, smoothing)
    held = np.isin(pilot.faults, [Fault.UNBOUNDED, Fault.FLAT]) & ~problem.penalties.any(axis=0)
    held[0] &= held.sum() == 1  # The intercept drifts along with a separated term, but must stay free.
    lower, upper = np.where(held, pilot.coefficients, [problem.lower, problem.upper])
    lower[of_groups] = -_LARGEST_SD
    upper[of_groups] = _LARGEST_SD
    return pilot, replace(problem, lower=lower, upper=upper)


def with_positive_diagonals(estimate: Estimate, covariances: Sequence[Covariance]) -> Estimate:
    """Flip the columns of each factor that start with a negative entry, and set to zero what has run there."""
    signs = np.ones(len(estimate.coefficients))
    coefficients = estimate.coefficients.copy()
    for c in covariances:
        rows, columns = np.nonzero(c.places >= 0)
        entries = coefficients[c.positions]
        signs[c.positions[c.places[rows, columns]]] = np.where(entries[c.places[columns, columns]] < 0, -1, 1)
        coefficients[c.positions] = np.where(np.abs(entries) < _ZERO, 0, entries)
    both = np.outer(signs, signs)
    flipped = replace(estimate, covariance=estimate.covariance * both, information=estimate.information * both)
    return replace(flipped, coefficients=coefficients * signs + 0.0)
