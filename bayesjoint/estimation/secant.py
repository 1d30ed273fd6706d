"""Fitting an objective that has a gradient but no Hessian."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.estimation.estimate import Estimate, Fault
from bayesjoint.estimation.objective import Derivatives
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.smoothing import Smoothing

#: Maps the coefficients to a log-likelihood and its gradient.
type Score = Callable[[Floats], tuple[float, Floats]]
#: Gives a score's gradient at several points (rows).
type Gradients = Callable[[Floats], Floats]

_STEP = 2e-5
_MOST_ROUNDS = 7
#: A Hessian is taken again until the fit moves under a hundredth of a standard error from where it was taken.
_STILL = 1e-4
#: Above this curvature the usual step is over a hundredth of a standard error.
_STEEP = (0.01 / _STEP) ** 2
#: A change in the log-likelihood below this can be rounding, when counts are huge.
_FAINT = 1e-5


def _in_turn(score: Score) -> Gradients:
    return lambda points: np.reshape([score(point)[1] for point in points], points.shape)


def differenced_rows(gradients: Gradients, point: Floats, gradient: Floats, coordinates: Integers) -> Floats:
    """Give some rows of the Hessian by forward differences from a known gradient."""
    return (gradients(point + _STEP * np.eye(len(point))[coordinates]) - gradient) / _STEP


def differenced(
    score: Score, point: Floats, free: Mask | None = None, gradients: Gradients | None = None
) -> Derivatives[Floats]:
    """Take the Hessian by differences of the gradient, along all coordinates or the ``free`` ones."""
    value, gradient = score(point)
    free = np.ones(len(point), dtype=bool) if free is None else free
    hessian = np.zeros((len(point),) * 2)
    hessian[free] = differenced_rows(gradients or _in_turn(score), point, gradient, np.flatnonzero(free)) * free
    return Derivatives(value, gradient, (hessian + hessian.T) / 2)


def differenced_along(score: Score, gradients: Gradients, point: Floats, information: Floats) -> Derivatives[Floats]:
    """Take the Hessian by differences along the principal axes of an earlier one, each step short for its axis.

    With huge counts, or a parameter near its limit, some curvatures are many powers of ten above others. A step along
    a coordinate mixes the two, and its error in the first swamps the second.
    """
    curvatures, axes = np.linalg.eigh(information)
    lengths = _STEP / np.sqrt(np.maximum(curvatures / _STEEP, 1))
    value, gradient = score(point)
    changes = gradients(point + lengths[:, None] * axes.T) - gradient
    along = np.tril(changes @ axes / lengths[:, None])  # Of each pair, the step along the steeper axis is exact.
    return Derivatives(value, gradient, axes @ (along + np.tril(along, -1).T) @ axes.T)


class Secant:
    """An objective whose Hessian starts from differences and then follows symmetric rank-one updates."""

    def __init__(self, score: Score, point: Floats, first: Derivatives[Floats]) -> None:
        #: Coordinates that a step may change by no more than 1 plus their size. Further is not worth evaluating.
        self.cautious = np.empty(0, np.intp)
        self._score = score
        self._point = point
        self._last = first
        self._first = point, first

    def rewound(self) -> Self:
        """Forget the updates."""
        self._point, self._last = self._first
        return self

    def __call__(self, point: Floats) -> Derivatives[Floats]:
        """Evaluate, and learn from the change in the gradient."""
        step = point - self._point
        hessian = self._last.hessian
        if not step.any():
            return self._last
        if (np.abs(step) > 1 + np.abs(self._point))[self.cautious].any():
            return Derivatives.constant(-np.inf, len(point))
        value, gradient = self._score(point)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return Derivatives.constant(-np.inf, len(point))
        if value < self._last.value - 1:  # A step this bad is rejected, and would teach of another region.
            return Derivatives(value, gradient, hessian)
        rise = float(step @ (gradient + self._last.gradient)) / 2
        if max(abs(rise), abs(value - self._last.value)) < _FAINT:  # The gradients tell it more exactly.
            value = self._last.value + rise
        surprise = gradient - self._last.gradient - hessian @ step
        informative = np.abs(step).max() > _STEP
        if informative and abs(surprise @ step) > 1e-4 * np.linalg.norm(surprise) * np.linalg.norm(step):
            hessian = hessian + np.outer(surprise, surprise) / (surprise @ step)
        self._point = point
        self._last = Derivatives(value, gradient, hessian)
        return self._last


def secant_at(score: Score, point: Floats, last: Estimate | None, gradients: Gradients | None = None) -> Secant:
    """Take the Hessian anew, along the axes of any ``last`` fit's."""
    if last is None:
        return Secant(score, point, differenced(score, point, gradients=gradients))
    return Secant(score, point, differenced_along(score, gradients or _in_turn(score), point, last.full_information))


def fit_by_secants(
    restart: Callable[[Floats, Estimate | None], Secant], problem: Problem, start: Floats, smoothing: Smoothing
) -> Estimate:
    """Solve ``problem`` for the likelihood that ``restart`` gives, ending with a Hessian taken at the maximum."""
    # The first Hessian is from far away, so the last digits come sooner after the second.
    estimate = fit_penalized(replace(problem, loglik=restart(start, None), tolerance=_STILL / 10), start, smoothing)
    distance = np.inf
    for number in range(_MOST_ROUNDS):
        start = estimate.coefficients
        earlier = estimate.smoothing_parameters
        smoothing = replace(smoothing, start=earlier)
        secant = restart(start, estimate)
        estimate = fit_penalized(replace(problem, loglik=secant), start, smoothing)
        move = estimate.coefficients - start
        last_distance = distance
        distance = float(move @ estimate.information @ move)
        is_chosen = np.isnan(smoothing.fixed).any() and not estimate.faults.any()
        if distance < _STILL and is_chosen:  # The search's trials have updated the Hessian for other places.
            held = replace(smoothing, fixed=estimate.smoothing_parameters)
            return fit_penalized(replace(problem, loglik=secant.rewound()), start, held)
        if distance < _STILL:
            return estimate
        if is_chosen and number > 1 and last_distance / 4 < distance < 1:
            # A flat criterion cycles with the Hessian, within a standard error. Damping would end midway.
            sds = (earlier**-0.5 + estimate.smoothing_parameters**-0.5) / 2
            smoothing = replace(smoothing, fixed=np.where(np.isnan(smoothing.fixed), sds**-2, smoothing.fixed))
    unfinished = np.abs(move) > 0.3 * np.abs(move).max()
    return estimate if estimate.faults.any() else replace(estimate, faults=unfinished * int(Fault.UNFINISHED))
