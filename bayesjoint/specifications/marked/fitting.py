"""The penalized fit of a marked process.

The EM algorithm of Gervini and Baur (2018) brings the parameters near enough for Newton's method. The trust region
then takes turns with the smoothing parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.estimation.estimate import Estimate, conclude
from bayesjoint.estimation.objective import Derivatives, added, sum_of_terms
from bayesjoint.estimation.secant import Secant, differenced
from bayesjoint.estimation.smoothing import Schedule, Search, Smoothing, WorkingModel
from bayesjoint.estimation.trust_region import TOLERANCE, Maximum, maximize
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.specifications.marked.process import Process

_SEPARATE_STEPS = 12
_JOINT_STEPS = 6
_FIRST_TIMING_SD = 0.3
_FIRST_VALUE_SD = 0.6
_FIRST_NOISE = 0.6
#: Each round takes a Hessian by differences, so the rounds are few and the tolerance is loose.
_SCHEDULE = Schedule(tolerance=1e-3, most_rounds=39, undamped_rounds=3, longest_move=2.5)
#: What one observation can tell of a coefficient under each of the four penalties, roughly.
_INFORMATION = np.array([1, 0.05, 4, 0.5])
#: A component's coefficient that exceeds its pivot by this factor calls for other pivots.
_ILL_CONDITIONED = 1.5

#: Log priors, each with the positions of its coefficients.
type PriorTerms = Sequence[tuple[Integers, Analytic]]


def start_by_em(process: Process, smoothing: Floats) -> Floats:
    """Fit times and values separately from the smoothest components, and then together."""
    parameters = process.parameters
    timing, values = parameters.components
    intensity, value = (np.eye(1 + count, parameters.size, -1) for count in (timing, values))
    data = process.statistics
    intensity[0, 0] = np.log(data.counts @ process.weights / (data.exposure.sum(axis=0) @ process.weights))
    factor = np.diag(np.r_[_FIRST_TIMING_SD / np.arange(1, timing + 1), _FIRST_VALUE_SD / np.arange(1, values + 1)])
    vector = parameters.pack(intensity, value, factor, _FIRST_NOISE)
    for step in range(_SEPARATE_STEPS + _JOINT_STEPS):
        proposal = em_step(process, vector, smoothing, separate=step < _SEPARATE_STEPS)
        if not np.isfinite(process.score(proposal)[0]):
            break
        vector = proposal
    return vector


def em_step(process: Process, vector: Floats, smoothing: Floats, *, separate: bool = False) -> Floats:
    """Take the scores' Laplace moments, and improve each part of the expected log-likelihood."""
    timing = process.parameters.components[0]
    intensity, value, factor, noise = (part[0] for part in process.parameters.identify(vector[None]))
    modes, covariances = process.modes(vector)
    means = modes @ factor.T
    spreads = factor @ covariances @ factor.T
    on_intensity, on_value = np.split(np.outer(smoothing, process.roughness), 2)
    intensity = _intensity_step(process, intensity, *_regressors(means, spreads, slice(timing)), on_intensity)
    value, noise = _value_step(process, value, noise, *_regressors(means, spreads, slice(timing, None)), on_value)
    covariance = np.average(spreads + means[:, :, None] * means[:, None], axis=0, weights=process.weights)
    if separate:
        covariance = block_diag(covariance[:timing, :timing], covariance[timing:, timing:])
    root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))
    return process.parameters.pack(intensity, value, root, noise)


def _regressors(means: Floats, spreads: Floats, part: slice) -> tuple[Floats, Floats]:
    """Give each subject's mean and covariance of (1, scores), for one process."""
    return np.c_[np.ones(len(means)), means[:, part]], np.pad(spreads[:, part, part], ((0, 0), (1, 0), (1, 0)))


def _intensity_step(process: Process, rows: Floats, mean: Floats, spread: Floats, penalties: Floats) -> Floats:
    """Improve the intensity's mean and components by a step of Poisson regression."""
    data = process.statistics
    basis = process.at_nodes
    curves = rows @ basis
    # Under normal scores, E exp(η) is log-normal, and weighting by exp(η) shifts the scores' mean.
    shift = spread @ curves
    rates = (process.weights * data.exposure).T * np.exp(mean @ curves + (shift * curves).sum(axis=1) / 2)
    tilted = mean[..., None] + shift
    gradient = (mean.T * process.weights) @ data.sums.T - np.einsum("ng,njg->jg", rates, tilted) @ basis.T
    by_node = np.einsum("ng,njg,nkg->jkg", rates, tilted, tilted) + np.tensordot(spread, rates, (0, 0))
    curvature = np.block([[basis * nodes @ basis.T for nodes in row] for row in by_node])
    return _constrained_step(rows, gradient.ravel(), curvature, penalties)


def _value_step(
    process: Process, rows: Floats, noise: float, mean: Floats, spread: Floats, penalties: Floats
) -> tuple[Floats, float]:
    """Improve the values' mean and components by least squares, and then the noise sd."""
    data = process.statistics
    weights = process.weights
    second_moments = weights[:, None, None] * (spread + mean[:, :, None] * mean[:, None])
    grams = data.gram.T.reshape(len(weights), rows.shape[1], -1)
    gram = np.tensordot(second_moments, grams, (0, 0)).transpose(0, 2, 1, 3).reshape(rows.size, -1)
    cross = ((mean.T * weights) @ data.cross.T).ravel()
    rows = _constrained_step(rows, (cross - gram @ rows.ravel()) / noise**2, gram / noise**2, penalties)
    residual_squares = data.squares @ weights - rows.ravel() @ (2 * cross - gram @ rows.ravel())
    return rows, float(np.sqrt(np.maximum(residual_squares, 1e-12) / (data.counts @ weights)))


def _constrained_step(rows: Floats, gradient: Floats, curvature: Floats, penalties: Floats) -> Floats:
    """Take a penalized Newton step for a mean and its components, which stay orthonormal to first order."""
    diagonal = np.r_[penalties[0], np.tile(penalties[1], len(rows) - 1)]
    constraints = []
    for j, k in combinations_with_replacement(range(1, len(rows)), 2):
        constraints.append(np.zeros_like(rows))
        constraints[-1][j] += rows[k]
        constraints[-1][k] += rows[j]
    border = np.reshape(constraints, (len(constraints), -1))
    system = np.block([[curvature + np.diag(diagonal + 1e-9), border.T], [border, np.zeros((len(border),) * 2)]])
    step = np.linalg.solve(system, np.r_[gradient - diagonal * rows.ravel(), np.zeros(len(border))])[: rows.size]
    return np.asarray(rows + step.reshape(rows.shape) / max(1, np.linalg.norm(step[len(rows[0]) :])))


@dataclass(frozen=True, eq=False)
class Penalized:
    """The log-likelihood less the roughness of the means and of the orthonormalized components.

    Its `climb` adds the ``priors``, whose Hessian is exact and so is kept apart from the one that is learnt.
    """

    process: Process
    smoothing: Floats
    priors: PriorTerms = ()

    def log_prior(self, vector: Floats) -> Derivatives[Floats]:
        return sum_of_terms(self.priors)(vector)

    def pivoted(self, vector: Floats, held: Mask) -> tuple[Floats, Mask]:
        """Take well-conditioned pivots, unless that would change what a prior is of."""
        parameters = self.process.parameters
        return (vector, held) if parameters.depend_on_pivots(self.priors) else parameters.pivoted(vector)

    def penalty(self, vector: Floats) -> tuple[float, Floats]:
        """Give the penalty and its gradient."""
        value = 0.0
        gradient = np.zeros(len(vector))
        roughness = self.process.roughness
        for at, strengths in zip(self.process.parameters.curves, self.smoothing.reshape(2, 2), strict=True):
            mean = vector[at[0]]
            components = vector[at[1:]]
            on_mean = strengths[0] * mean * roughness
            dual = np.linalg.solve(components @ components.T, components)
            on_components = strengths[1] * dual * roughness
            value += (on_mean @ mean + np.vdot(on_components, components)) / 2
            gradient[at] = np.vstack([on_mean, on_components - on_components @ components.T @ dual])
        return value, gradient

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        value, gradient = self.process.score(vector)
        penalty, pull = self.penalty(vector)
        return value - penalty, gradient - pull

    def climb(self, start: Floats, held: Mask, hessian: Floats, tolerance: float) -> Maximum:
        """Maximize, learning the Hessian from this first guess."""
        secant = Secant(self, start, Derivatives(*self(start), hessian))
        objective = added(secant, self.log_prior if self.priors else None)
        bounds = np.where(held, start, -np.inf), np.where(held, start, np.inf)
        return maximize(objective, start, *bounds, tolerance=tolerance, most_steps=60)

    def working_model(self, vector: Floats, held: Mask, penalized: Derivatives[Floats]) -> WorkingModel:
        """Approximate the problem in coordinates in which the four penalties are diagonal quadratics."""
        axes = np.eye(len(vector))
        origin = vector.copy()
        penalties = np.zeros((2, 2, len(vector)))
        for at, (on_mean, on_components) in zip(self.process.parameters.curves, penalties, strict=True):
            on_mean[at[0]] = self.process.roughness
            free = at[1:][~held[at[1:]]]
            principal = _principal_axes(vector[at[1:]], ~held[at[1:]], self.process.roughness)
            on_components[free], axes[np.ix_(free, free)], origin[free] = principal
        axes = axes[:, ~held]
        origin = origin[~held]
        diagonals = penalties.reshape(4, -1)[:, ~held]
        penalty = self.smoothing @ diagonals
        gradient = penalized.gradient @ axes + penalty * origin
        hessian = axes.T @ penalized.hessian @ axes + np.diag(penalty)
        prior = self.log_prior(vector)
        along_axes = Derivatives(0.0, prior.gradient @ axes, axes.T @ prior.hessian @ axes) if self.priors else None
        return WorkingModel.at(origin, Derivatives(0.0, gradient, hessian), diagonals, self.smoothing, along_axes)


def _principal_axes(components: Floats, free: Mask, roughness: Floats) -> tuple[Floats, Floats, Floats]:
    """Give the eigenvalues and axes of the components' penalty, and their place along those from its minimum."""
    # To first order, the orthonormal components move by the part of a step that leaves their span.
    span, triangle = np.linalg.qr(components.T)
    jacobian = np.kron(np.linalg.inv(triangle).T, np.eye(len(span)) - span @ span.T)[:, free.ravel()]
    roughness = np.tile(roughness, len(components))
    values, axes = np.linalg.eigh(jacobian.T * roughness @ jacobian)
    penalized = values > 1e-9 * values.max(initial=0)
    slopes = roughness * span.T.ravel() @ jacobian @ axes
    return np.where(penalized, values, 0), axes, slopes / np.where(penalized, values, np.inf)


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A maximum, whose pivots are the coefficients that are not free, with the Hessian taken on the way to it."""

    objective: Penalized
    found: Maximum
    hessian: Floats
    shift: float = np.inf

    @cached_property
    def _expansion(self) -> tuple[Floats, Mask, Derivatives[Floats]]:
        """The maximum and its pivots, well-conditioned, with the derivatives there."""
        parameters = self.objective.process.parameters
        vector = self.found.point
        held = ~self.found.free
        if max(np.abs(vector[at[1:]]).max() for at in parameters.curves) > _ILL_CONDITIONED:
            vector, held = self.objective.pivoted(vector, held)
        return vector, held, differenced(self.objective, vector, ~held)

    def working_model(self) -> WorkingModel:
        return self.objective.working_model(*self._expansion)

    def refit(self, smoothing: Floats) -> "_Iterate":
        vector, held, current = self._expansion
        extra = replace(self.objective, smoothing=smoothing - self.objective.smoothing)
        change = differenced(extra.penalty, vector, ~held).hessian if extra.smoothing.any() else 0
        hessian = current.hessian - change
        objective = replace(self.objective, smoothing=smoothing)
        found = objective.climb(vector, held, hessian, TOLERANCE)
        step = found.point - vector
        curvature = -hessian - objective.log_prior(vector).hessian
        shift = float(step @ curvature @ step) if found.decrement < 100 * TOLERANCE else np.inf
        return _Iterate(objective, found, hessian, shift)


def fit_process(process: Process, rule: Smoothing, priors: PriorTerms = (), pilot: Estimate | None = None) -> Estimate:
    """Find the penalized maximum, choosing the smoothing parameters that are not fixed.

    The search starts from EM, or from a ``pilot`` fit with its pivots.
    """
    rough = process.roughness[process.roughness > 0]
    limits = [1e-3 / rough[-1], 1 / rough[min(3, len(rough) - 1)], 1e4 / rough[0]]
    search = Search.within(rule, np.outer(limits, process.statistics.counts @ process.weights * _INFORMATION))
    objective = Penalized(process, np.exp(search.start), priors)
    if pilot is None:
        vector, held = process.parameters.pivoted(start_by_em(process, objective.smoothing))
    else:
        vector = pilot.coefficients
        held = pivots_of(pilot)
    hessian = differenced(objective, vector, ~held).hessian
    first = _Iterate(objective, objective.climb(vector, held, hessian, 1e-2), hessian)
    fit, settled = search.alternate(first, _SCHEDULE)

    # Secant updates steer the climb, but are too rough for a covariance.
    point = fit.found.point
    penalized = Derivatives(*fit.objective(point), fit.hessian)
    found = replace(fit.found, derivatives=penalized + fit.objective.log_prior(point))
    model = fit.objective.working_model(point, ~found.free, penalized)
    loglik = penalized.value + fit.objective.penalty(point)[0]
    estimate = conclude(found, model, loglik, fit.objective.smoothing, settled, constant=~found.free)
    # The working model's information is along other axes. Refits start from this penalized one.
    return replace(estimate, information=-fit.hessian)


def refit_resampled(objective: Penalized, estimate: Estimate, rng: np.random.Generator) -> Floats | None:
    """Fit subjects drawn with replacement, under the same penalties and priors. None if that does not converge."""
    process = objective.process
    counts = rng.multinomial(len(process.weights), np.ones_like(process.weights) / len(process.weights))
    objective = replace(objective, process=process.reweighted(counts.astype(float)).take(np.flatnonzero(counts)))
    vector = estimate.coefficients
    held = pivots_of(estimate)
    hessian = -estimate.full_information
    for _ in range(4):
        found = objective.climb(vector, held, hessian, 1e-3)
        if found.decrement <= 1e-3:
            return found.point
        vector, held = objective.pivoted(found.point, held)
        hessian = differenced(objective, vector, ~held).hessian
    return None


def pivots_of(estimate: Estimate) -> Mask:
    """Tell which coefficients a fit held."""
    return np.asarray(np.diag(estimate.full_covariance) == 0)
