"""Maximizing Laplace's approximation, or a refinement of it, by its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from bayesjoint.arrays import Floats, Mask
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.integrators.base import Blocks, Integrator, Parameters
from bayesjoint.estimation.laplace import GroupedRows, Laplace
from bayesjoint.estimation.linear_mixed import LinearMixed, Restricted
from bayesjoint.estimation.nesting import scatter
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.secant import Secant, fit_by_secants
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.covariance import Covariance

#: The standard deviation of a standardized effect is typically this, starts in the range, and may grow to the limit.
_FIRST_SD = 0.7
_FIRST_RANGE = (0.1, 1.5)
_LARGEST_SD = 100.0
#: An entry of a standardized factor this small is zero: the search stops within about 1e-5 standard errors.
_ZERO = 1e-4


@dataclass(frozen=True)
class LaplaceIntegrator(Integrator[GroupedRows]):
    """Laplace's approximation. Another integrator need only give its own `marginal`, which refines that."""

    #: Whether to maximize the restricted likelihood, which only a normal response has.
    reml: bool = field(default=False, kw_only=True)

    #: Whether it samples the effects, and so has no bias for a finer quadrature to find.
    unbiased: ClassVar[bool] = False

    def parametrized(self, blocks: Blocks) -> Blocks:
        """Give the blocks in the form that `maximize` needs."""
        return blocks

    def marginal(self, loglik: GroupedRows, parameters: Parameters) -> Laplace:
        covariances = [block for block in parameters.blocks if isinstance(block, Covariance)]
        return (LinearMixed if loglik.likelihood.quadratic else Laplace)(loglik, covariances, parameters.transforms)

    def criterion(self, loglik: GroupedRows, parameters: Parameters) -> Laplace:
        """Give what `maximize` climbs."""
        marginal = self.marginal(loglik, parameters)
        return Restricted(marginal) if self.reml else marginal

    def scores(self, loglik: GroupedRows, parameters: Parameters, coefficients: Floats) -> UnitScores:
        return self.marginal(loglik, parameters).scores(coefficients)

    def maximize(
        self, loglik: GroupedRows, parameters: Parameters, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        return by_gradient(problem, start, smoothing, self.criterion(loglik, parameters))


def by_gradient(problem: Problem, start: Floats, smoothing: Smoothing, marginal: Laplace) -> Estimate:
    """Maximize a marginal likelihood in the trust region."""
    pilot, problem = without_groups(problem, start, smoothing, marginal)

    def restart(point: Floats, last: Estimate | None) -> Secant:
        secant = marginal.under(problem.prior_precision(last or pilot)).secant(point, last)
        secant.cautious = marginal.positions  # Under a wild variance the search for the mode takes long, and fails.
        return secant

    start = marginal.within_groups(_with_moment_sds(pilot.coefficients, marginal))
    estimate = fit_by_secants(restart, problem, start, smoothing)
    return marginal.concluded(with_positive_diagonals(estimate, marginal.covariances), problem)


def _with_moment_sds(coefficients: Floats, marginal: Laplace) -> Floats:
    """Start each standard deviation where the levels' scores, at no effects, scatter as much as they do."""
    with np.errstate(all="ignore"):
        _, slopes, curvatures, _ = marginal.derivatives(
            marginal.predictors(coefficients), np.zeros(len(marginal.matrix))
        ).along
        loadings = marginal.matrix @ marginal.factors(coefficients) / _FIRST_SD
        scores = scatter(marginal.nesting.columns, loadings, slopes, marginal.size)
        information = np.maximum(scatter(marginal.nesting.columns, loadings**2, -curvatures, marginal.size), 0)
        weights = (1 + _FIRST_SD**2 * information) ** -2.0
        start = coefficients.copy()
        for c in marginal.covariances:
            at = c.effects - marginal.first_effect
            excess = (weights * (scores**2 - information))[at].sum(axis=0) / (weights * information**2)[at].sum(axis=0)
            start[c.positions[np.diag(c.places)]] = np.sqrt(np.nan_to_num(excess).clip(*np.square(_FIRST_RANGE)))
    return start


def without_groups(
    problem: Problem, start: Floats, smoothing: Smoothing, marginal: Laplace
) -> tuple[Estimate, Problem]:
    """Fit the fixed part alone. That gives starting values, and finds any separation, which is then held."""
    start = np.clip(start, problem.lower, problem.upper)
    start[marginal.diagonals] = _FIRST_SD
    of_groups = np.isin(np.arange(len(start)), marginal.positions)
    further = ~of_groups & ~np.isin(np.arange(len(start)), marginal.beside) & (problem.lower < problem.upper)

    def fit_holding(still: Mask) -> Estimate:
        lower, upper = np.where(still, start, [problem.lower, problem.upper])
        return fit_penalized(replace(problem, lower=lower, upper=upper, score_variance=None), start, smoothing)

    pilot = fit_holding(of_groups)
    if pilot.faults[further].any():  # A limit that is reached without the groups may not be with them.
        pilot = fit_holding(of_groups | further)
    held = np.isin(pilot.faults, [Fault.UNBOUNDED, Fault.FLAT]) & ~problem.penalties.any(axis=0)
    held &= not marginal.loglik.likelihood.quadratic
    held[0] &= held.sum() == 1  # The intercept drifts along with a separated term, but must stay free.
    lower, upper = np.where(held, pilot.coefficients, [problem.lower, problem.upper])
    lower[of_groups] = -_LARGEST_SD
    upper[of_groups] = _LARGEST_SD
    return pilot, marginal.posed(replace(problem, lower=lower, upper=upper))


def with_positive_diagonals(estimate: Estimate, covariances: Sequence[Covariance]) -> Estimate:
    """Flip the columns of each factor that start with a negative entry, and set to zero what has run there."""
    signs = np.ones(len(estimate.coefficients))
    coefficients = estimate.coefficients.copy()
    for c in covariances:
        rows, columns = np.nonzero(c.places >= 0)
        entries = coefficients[c.positions]
        signs[c.positions[c.places[rows, columns]]] = np.where(entries[c.places[columns, columns]] < 0, -1, 1)
        errors = np.sqrt(np.diag(estimate.covariance)[c.positions])
        coefficients[c.positions] = np.where(np.abs(entries) < np.minimum(_ZERO, errors), 0, entries)
    both = np.outer(signs, signs)
    flipped = replace(estimate, covariance=estimate.covariance * both, information=estimate.information * both)
    return replace(flipped, coefficients=coefficients * signs + 0.0)
