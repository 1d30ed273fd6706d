"""Finite differences of a function of one column, with each row's step chosen inside the function's domain."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.row_functions import RowFunction, Selection

_FIRST_STEP = 1e-3
_SHRINK = 10.0
_MOST_STEPS = 60
#: The relative changes from one step to the next at which a slope is settled, and at which it is usable at all.
_SETTLED = 1e-6
_USABLE = 1e-2
#: A difference this small, relative to its terms, is mostly rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Stencil:
    """Two neighbours (2, rows) of each point, and the weights of the function's changes to them in its slope."""

    neighbours: Floats
    weights: Floats

    @classmethod
    def of(cls, points: Floats, steps: Floats, low: float, high: float) -> "Stencil":
        """Take a neighbour on each side where both lie between ``low`` and ``high``, and else both on the inner."""
        first = np.where(points - steps < low, 2, -1)
        second = np.where(points + steps > high, -2, 1)
        neighbours = points + steps * np.stack([first, second])
        a, b = neighbours - points  # Rounding has changed the steps.
        return cls(neighbours, np.stack([b / (a * (b - a)), a / (b * (a - b))]))

    def slope(self, function_at: Callable[[Floats], RowFunction], points: Floats) -> RowFunction:
        """Differentiate a function of the coefficients with respect to the values that it is made at."""
        centre, *neighbours = map(function_at, (points, *self.neighbours))

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            level = centre(coefficients, rows)
            changes = np.stack([neighbour(coefficients, rows) - level for neighbour in neighbours], axis=1)
            return np.asarray((self.weights[:, rows] * changes).sum(axis=1))

        return evaluate


def settled_stencil(
    function: Callable[[Floats, Integers], Floats], points: Floats, low: float, high: float
) -> Stencil | None:
    """Shrink each row's step until its slope settles. Give None if some row has no finite slope.

    ``function(values, rows)`` evaluates those rows at those values. It is never asked outside ``low`` to ``high``.
    """
    rows = np.arange(len(points))
    centre = function(points, rows)
    negligible = 0.1 * (1 + np.ptp(centre)) / (high - low)
    best_steps = np.zeros(len(points))
    best_errors = np.full(len(points), np.inf)
    step = _FIRST_STEP * (high - low)
    previous = np.full(len(points), np.inf)
    for count in range(_MOST_STEPS):
        stencil = Stencil.of(points[rows], np.full(len(rows), step), low, high)
        changes = np.stack([function(values, rows) - centre[rows] for values in stencil.neighbours])
        slopes = (stencil.weights * changes).sum(axis=0)
        errors = np.abs(slopes - previous) / (np.abs(slopes) + negligible)
        better = errors < best_errors[rows]
        best_steps[rows[better]] = step
        best_errors[rows[better]] = errors[better]
        step /= _SHRINK
        resolved = np.abs(changes).max(axis=0) > _ROUNDING * (1 + np.abs(centre[rows]))
        going = (errors > _SETTLED) & (resolved | (count == 0)) & (step > _ROUNDING / 1e3 * np.abs(points[rows]))
        rows = rows[going]
        previous = slopes[going]
        if not len(rows):
            break
    return Stencil.of(points, best_steps, low, high) if (best_errors < _USABLE).all() else None
