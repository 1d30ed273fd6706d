"""Newton's method in a trust region, with bounds (Nocedal and Wright 2006, chapter 4)."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from bayesjoint.arrays import Floats, Mask
from bayesjoint.errors import InputError
from bayesjoint.estimation.objective import Derivatives, Objective
from bayesjoint.numerics.sparse.bordered import Bordered, Matrix, restricted
from bayesjoint.numerics.sparse.elimination import Elimination

#: The Newton decrement g'H⁻¹g at convergence: the squared distance to the top, in standard errors.
TOLERANCE = 1e-10
#: A Newton step this long that gains nothing means that the top is at infinity.
DRIFT = 1e-3


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the search ended."""

    point: Floats
    derivatives: Derivatives[Any]
    #: The coordinates that no bound holds.
    free: Mask
    #: The Newton step from there, or None if the Hessian is not negative definite.
    step: Floats | None

    @property
    def decrement(self) -> float:
        """Twice the gain that the Newton step promises."""
        return np.inf if self.step is None else float(self.derivatives.gradient @ self.step)

    @property
    def drifting(self) -> Mask:
        """The coordinates that the Newton step would still move."""
        return np.zeros_like(self.free) if self.step is None else np.abs(self.step) > DRIFT


class _Quadratic:
    """The model g's - s'Bs/2 of the gain from a step s, whose length is that of ``units`` times it."""

    def __init__(self, gradient: Floats, curvature: Floats, units: Floats) -> None:
        self.gradient = gradient / units
        self.curvature = curvature / units / units[:, None]
        self.units = units
        self.newton: Floats | None = None
        with suppress(LinAlgError):
            factor = cho_factor(self.curvature, check_finite=False)
            self.newton = cho_solve(factor, self.gradient, check_finite=False) / units

    @cached_property
    def _eigen(self) -> tuple[Floats, Floats]:
        values, vectors = eigh(self.curvature, check_finite=False, driver="evd")
        return values, vectors

    def best_step(self, radius: float) -> Floats:
        """Maximize within a ball."""
        if self.newton is not None and np.linalg.norm(self.newton * self.units) <= radius:
            return self.newton
        values, vectors = self._eigen
        slopes = self.gradient @ vectors
        shifted = values - min(values[0], 0) + 1e-14 * (1 + abs(values[0]))
        for _ in range(50):  # Newton's method for the shift at which 1/|s| = 1/radius rises steadily to it.
            step = slopes / shifted
            length = np.linalg.norm(step)
            if length <= 1.01 * radius:
                break
            shifted = shifted + (length / radius - 1) * length**2 / (step @ (step / shifted))
        if values[0] < -1e-8 and length < radius:  # At a saddle, leave along the direction that curves up.
            step[0] += np.copysign(np.sqrt(radius**2 - length**2), step[0])
        return np.asarray(vectors @ step / self.units)


class _Eliminated:
    """The same for a bordered B. The gain is that of the levels' own step, plus a `_Quadratic` in the dense part."""

    def __init__(self, gradient: Floats, curvature: Bordered, units: Floats) -> None:
        self._parts = parts = Elimination.forced(curvature)
        self._units = units
        reduced, self._effects = parts.split(gradient)
        self._dense = _Quadratic(reduced, parts.schur, units[curvature.sparsity.dense])
        dense = self._dense.newton
        self.newton = None if dense is None or not parts.definite else parts.joined(dense, self._effects)

    def best_step(self, radius: float) -> Floats:
        """Give a good step within a ball."""
        if self.newton is not None and np.linalg.norm(self.newton * self._units) <= radius:
            return self.newton
        dense = self._dense.best_step(radius) if len(self._dense.units) else np.empty(0)
        own = np.linalg.norm(self._parts.joined(0 * dense, self._effects) * self._units)
        step = self._parts.joined(dense, self._effects * radius / max(own, radius))
        return step * radius / max(float(np.linalg.norm(step * self._units)), radius)


def _model(gradient: Floats, curvature: Matrix, units: Floats) -> _Quadratic | _Eliminated:
    if isinstance(curvature, Bordered):
        return _Eliminated(gradient, curvature, units)
    return _Quadratic(gradient, curvature, units)


def maximize(
    objective: Objective,
    start: Floats,
    lower: Floats,
    upper: Floats,
    *,
    tolerance: float = TOLERANCE,
    radius: float | None = None,
    most_steps: int = 200,
) -> Maximum:
    """Find a local maximum within bounds. Steps to where the objective is not finite are rejected.

    With no ``radius``, coordinates are measured by their curvature, so that their units do not matter.
    """
    point = np.clip(start, lower, upper)
    current = objective(point)
    if not current.finite:
        raise InputError(
            "the likelihood is not finite at the starting values. Check offsets and weights, and look for outcomes"
            " that lie far beyond their family's reach."
        )
    scale = np.full(len(point), 1e-6 if radius is None else 1.0)
    by_curvature = radius is None
    radius = radius or 2 * np.sqrt(1 + abs(current.value))
    drifting_steps = 0
    while True:
        gradient = current.gradient
        free = ((point > lower) | (gradient > 0)) & ((point < upper) | (gradient < 0)) & (lower < upper)
        if by_curvature:
            scale = np.maximum(scale / 2, np.sqrt(np.abs(current.hessian.diagonal())))
        model = _model(gradient[free], -restricted(current.hessian, free), scale[free])
        found = Maximum(point, current, free, None if model.newton is None else _fill(model.newton, free))
        if found.decrement <= tolerance:
            drifting_steps += 1
            if tolerance > TOLERANCE or not found.drifting.any() or drifting_steps > 3:
                return found
        noise = 1e-12 * (1 + abs(current.value))
        while True:
            most_steps -= 1
            moved = np.clip(point + _fill(model.best_step(radius), free), lower, upper)
            step = moved - point
            promised = gradient @ step + step @ current.hessian @ step / 2
            if most_steps < 0 or radius < 1e-9 or (model.newton is None and 0 <= promised < 1e-3 * TOLERANCE):
                return found
            length = np.linalg.norm(step * scale)
            trial = objective(moved) if promised > 0 else None
            ratio = (trial.value - current.value + noise) / promised if trial and trial.finite else -np.inf
            if ratio < 0.25:
                radius = float(length / 4 if trial else radius / 4)
            elif ratio > 0.75:
                radius = max(radius, float(2 * length))
            if trial and ratio > 0.01:
                point = moved
                current = trial
                break


def _fill(values: Floats, free: Mask) -> Floats:
    full = np.zeros(len(free))
    full[free] = values
    return full
