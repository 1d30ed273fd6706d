"""The penalized fit of a marked process: EM, then the trust region in turn with the smoothing parameters."""

from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Floats, Mask
from bayesjoint.estimation.criteria import WorkingModel
from bayesjoint.estimation.estimate import Estimate, Fault, find_faults
from bayesjoint.estimation.linear_algebra import forced_inverse, reflected
from bayesjoint.estimation.objective import Derivatives
from bayesjoint.estimation.secant import Secant, differenced
from bayesjoint.estimation.smoothing import Search, Smoothing
from bayesjoint.estimation.trust_region import Maximum, maximize
from bayesjoint.specifications.marked.em import start_by_em
from bayesjoint.specifications.marked.process import Process

_MOST_ROUNDS = 40
_UNDAMPED_ROUNDS = 4
#: The fit is done when a round, with a new Hessian and new smoothing parameters, moves it this little (in se²).
_STILL = 1e-3


@dataclass(frozen=True, eq=False)
class Penalized:
    """The log-likelihood less the roughness of the means and of the orthonormalized components."""

    process: Process
    smoothing: Floats

    def penalty(self, vector: Floats) -> tuple[float, Floats]:
        """Give the penalty and its gradient."""
        value = 0.0
        gradient = np.zeros(len(vector))
        for place, (at, strength) in enumerate(zip(self.process.parameters.penalized, self.smoothing, strict=True)):
            rows = vector[at]
            dual = np.linalg.solve(rows @ rows.T, rows) if place % 2 else rows
            gradient[at] = pull = strength * dual * self.process.roughness
            value += (pull * rows).sum() / 2
            gradient[at] -= pull @ rows.T @ dual if place % 2 else 0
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

    def working_model(self, vector: Floats, held: Mask, found: Derivatives) -> WorkingModel:
        """Approximate the problem in coordinates in which the four penalties are diagonal quadratics."""
        axes = np.eye(len(vector))
        origin = vector.copy()
        penalties = np.zeros((4, len(vector)))
        for place, at in enumerate(self.process.parameters.penalized):
            if place % 2 == 0:
                penalties[place, at[0]] = self.process.roughness
                continue
            # To first order, the orthonormal components move by the part of a step that leaves their span.
            span, triangle = np.linalg.qr(vector[at].T)
            moves = np.kron(np.linalg.inv(triangle).T, np.eye(len(span)) - span @ span.T)[:, ~held[at].ravel()]
            roughness = np.tile(self.process.roughness, len(at))
            free = at[~held[at]]
            values, axes[np.ix_(free, free)] = np.linalg.eigh(moves.T * roughness @ moves)
            pull = roughness * span.T.ravel() @ moves @ axes[np.ix_(free, free)]
            penalties[place, free] = np.where(values > 1e-9 * values.max(initial=0), values, 0)
            origin[free] = pull / np.where(penalties[place, free] > 0, values, np.inf)
        axes = axes[:, ~held]
        origin = origin[~held]
        penalties = penalties[:, ~held]
        diagonal = self.smoothing @ penalties
        information = reflected(-axes.T @ found.hessian @ axes - np.diag(diagonal), np.diag(diagonal))
        target = information @ origin + found.gradient @ axes + diagonal * origin
        return WorkingModel(information, target, information, target, penalties)


def _first_search(process: Process, rule: Smoothing) -> Search:
    """Range each smoothing parameter by how much the counts could say about a coefficient."""
    information = process.response[0] @ process.weights * np.array([1, 0.05, 4, 0.5])
    rough = process.roughness[process.roughness > 0]
    limits = np.log(np.outer([1e-3 / rough[-1], 1 / rough[min(3, len(rough) - 1)], 1e4 / rough[0]], information))
    return Search(rule, *np.where(np.isnan(rule.fixed), limits, np.log(rule.fixed)))


def fit_process(process: Process, rule: Smoothing) -> Estimate:
    """Find the penalized maximum, choosing the smoothing parameters that are not fixed."""
    parameters = process.parameters
    search = _first_search(process, rule)
    log_smoothing = search.middle
    previous = np.zeros(4)
    pace = np.ones(4)
    vector, held = parameters.pivoted(start_by_em(process, np.exp(log_smoothing)))
    for round_number in range(_MOST_ROUNDS):
        objective = Penalized(process, np.exp(log_smoothing))
        current = differenced(objective, vector, ~held)
        model = objective.working_model(vector, held, current)
        move = search.improve(model, log_smoothing, explore=False) - log_smoothing if round_number else np.zeros(4)
        if round_number >= _UNDAMPED_ROUNDS:
            pace[move * previous < 0] /= 2
        previous = move
        change = np.clip(pace * move, -2.5, 2.5)
        log_smoothing = log_smoothing + change
        following = Penalized(process, np.exp(log_smoothing))
        extra = replace(objective, smoothing=following.smoothing - objective.smoothing)
        hessian = (
            current.hessian - differenced(extra.penalty, vector, ~held).hessian if change.any() else current.hessian
        )
        found = following.climb(vector, held, hessian, 1e-10 if round_number else 1e-2)
        step = found.point - vector
        vector = found.point
        if settled := round_number > 0 and found.decrement < 1e-8 and -step @ hessian @ step < _STILL:
            break
        if np.abs(vector[np.concatenate([at.ravel() for at in parameters.penalized[1::2]])]).max() > 1.5:
            vector, held = parameters.pivoted(vector)
    return _conclude(
        following, replace(found, derivatives=replace(found.derivatives, hessian=hessian)), held, bool(settled)
    )


def _conclude(objective: Penalized, found: Maximum, held: Mask, settled: bool) -> Estimate:
    block = np.ix_(~held, ~held)
    model = objective.working_model(found.point, held, found.derivatives)
    covariance = np.zeros((len(held),) * 2)
    edf = np.zeros(len(held))
    covariance[block] = forced_inverse(-found.derivatives.hessian[block])
    diagonal = objective.smoothing @ model.penalties
    edf[~held] = 1 - diagonal * np.diag(forced_inverse(model.information + np.diag(diagonal)))
    faults = np.where(held, Fault.NONE, find_faults(found))
    if not settled and not faults.any():
        faults[np.flatnonzero(~held)[model.penalties.any(axis=0)]] = Fault.UNSETTLED
    loglik = found.derivatives.value + objective.penalty(found.point)[0]
    information = -found.derivatives.hessian
    return Estimate(
        found.point, covariance, information, edf, objective.smoothing, loglik, found.derivatives.value, faults
    )


def refit_resampled(process: Process, estimate: Estimate, rng: np.random.Generator) -> Floats | None:
    """Fit subjects drawn with replacement, at the same smoothing parameters. None if that does not converge."""
    counts = rng.multinomial(len(process.weights), np.ones_like(process.weights) / len(process.weights))
    objective = Penalized(
        replace(process, weights=counts.astype(float)).take(np.flatnonzero(counts)), estimate.smoothing_parameters
    )
    vector = estimate.coefficients
    held = np.diag(estimate.covariance) == 0
    hessian = -estimate.information
    for _ in range(4):
        if (found := objective.climb(vector, held, hessian, 1e-3)).decrement <= 1e-3:
            return found.point
        vector, held = process.parameters.pivoted(found.point)
        hessian = differenced(objective, vector, ~held).hessian
    return None
