"""The penalized fit of a marked process: EM, then the trust region in turn with the smoothing parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Floats, Mask
from bayesjoint.estimation.estimate import Estimate, conclude
from bayesjoint.estimation.objective import Derivatives
from bayesjoint.estimation.secant import Secant, differenced
from bayesjoint.estimation.smoothing import Schedule, Search, Smoothing, WorkingModel
from bayesjoint.estimation.trust_region import TOLERANCE, Maximum, maximize
from bayesjoint.specifications.marked.em import start_by_em
from bayesjoint.specifications.marked.process import Process

#: Each round takes a Hessian by differences, so the rounds are few and the tolerance is loose.
_SCHEDULE = Schedule(tolerance=1e-3, most_rounds=39, undamped_rounds=3, longest_move=2.5)
#: What one observation can tell of a coefficient under each of the four penalties, roughly.
_INFORMATION = np.array([1, 0.05, 4, 0.5])
#: A component's coefficient that exceeds its pivot by this factor calls for other pivots.
_ILL_CONDITIONED = 1.5


@dataclass(frozen=True, eq=False)
class Penalized:
    """The log-likelihood less the roughness of the means and of the orthonormalized components."""

    process: Process
    smoothing: Floats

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
        """Give the value and the gradient."""
        value, gradient = self.process.score(vector)
        penalty, pull = self.penalty(vector)
        return value - penalty, gradient - pull

    def climb(self, start: Floats, held: Mask, hessian: Floats, tolerance: float) -> Maximum:
        """Maximize, learning the Hessian from this first guess."""
        objective = Secant(self, start, Derivatives(*self(start), hessian))
        bounds = np.where(held, start, -np.inf), np.where(held, start, np.inf)
        return maximize(objective, start, *bounds, tolerance=tolerance, most_steps=60)

    def working_model(self, vector: Floats, held: Mask, penalized: Derivatives) -> WorkingModel:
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
        return WorkingModel.at(origin, Derivatives(0.0, gradient, hessian), diagonals, self.smoothing)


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
    def _expansion(self) -> tuple[Floats, Mask, Derivatives]:
        """The maximum and its pivots, well-conditioned, with the derivatives there."""
        parameters = self.objective.process.parameters
        vector = self.found.point
        held = ~self.found.free
        if max(np.abs(vector[at[1:]]).max() for at in parameters.curves) > _ILL_CONDITIONED:
            vector, held = parameters.pivoted(vector)
        return vector, held, differenced(self.objective, vector, ~held)

    def working_model(self) -> WorkingModel:
        return self.objective.working_model(*self._expansion)

    def refit(self, smoothing: Floats) -> "_Iterate":
        vector, held, current = self._expansion
        added = replace(self.objective, smoothing=smoothing - self.objective.smoothing)
        change = differenced(added.penalty, vector, ~held).hessian if added.smoothing.any() else 0
        hessian = current.hessian - change
        objective = replace(self.objective, smoothing=smoothing)
        found = objective.climb(vector, held, hessian, TOLERANCE)
        step = found.point - vector
        shift = float(-step @ hessian @ step) if found.decrement < 100 * TOLERANCE else np.inf
        return _Iterate(objective, found, hessian, shift)


def fit_process(process: Process, rule: Smoothing) -> Estimate:
    """Find the penalized maximum, choosing the smoothing parameters that are not fixed."""
    rough = process.roughness[process.roughness > 0]
    limits = [1e-3 / rough[-1], 1 / rough[min(3, len(rough) - 1)], 1e4 / rough[0]]
    search = Search.within(rule, np.outer(limits, process.statistics.counts @ process.weights * _INFORMATION))
    objective = Penalized(process, np.exp(search.start))
    vector, held = process.parameters.pivoted(start_by_em(process, objective.smoothing))
    hessian = differenced(objective, vector, ~held).hessian
    first = _Iterate(objective, objective.climb(vector, held, hessian, 1e-2), hessian)
    fit, settled = search.alternate(first, _SCHEDULE)

    # Secant updates steer the climb, but are too rough for a covariance.
    found = replace(fit.found, derivatives=replace(fit.found.derivatives, hessian=fit.hessian))
    model = fit.objective.working_model(found.point, ~found.free, found.derivatives)
    loglik = found.derivatives.value + fit.objective.penalty(found.point)[0]
    estimate = conclude(found, model, loglik, fit.objective.smoothing, settled, constant=~found.free)
    # The working model's information is along other axes. Refits start from this penalized one.
    return replace(estimate, information=-fit.hessian)


def refit_resampled(process: Process, estimate: Estimate, rng: np.random.Generator) -> Floats | None:
    """Fit subjects drawn with replacement, at the same smoothing parameters. None if that does not converge."""
    counts = rng.multinomial(len(process.weights), np.ones_like(process.weights) / len(process.weights))
    resampled = process.reweighted(counts.astype(float)).take(np.flatnonzero(counts))
    objective = Penalized(resampled, estimate.smoothing_parameters)
    vector = estimate.coefficients
    held = pivots_of(estimate)
    hessian = -estimate.information
    for _ in range(4):
        found = objective.climb(vector, held, hessian, 1e-3)
        if found.decrement <= 1e-3:
            return found.point
        vector, held = process.parameters.pivoted(found.point)
        hessian = differenced(objective, vector, ~held).hessian
    return None


def pivots_of(estimate: Estimate) -> Mask:
    """Tell which coefficients a fit held."""
    return np.asarray(np.diag(estimate.covariance) == 0)
