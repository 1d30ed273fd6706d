"""Natural and cyclic cubic regression splines, parametrized by their values at the knots (Wood 2017, section 5.3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.terms.bases.base import Spectrum, choose_size

#: Phases that agree to this many decimals differ only by rounding.
_DECIMALS = 9


def extend_linearly(spline: Callable[..., Floats], x: Floats, low: float, high: float) -> Floats:
    """Evaluate a SciPy spline, continuing along its tangent outside [low, high]."""
    inside = np.clip(x, low, high)
    values = spline(inside)
    outside = x != inside
    values[outside] += (x - inside)[outside, None] * spline(inside[outside], 1)
    return values


@dataclass(frozen=True, eq=False)
class Cardinal:
    """Cubic splines that are each one at a knot and zero at the others. They are computed on the unit interval."""

    knots: Floats
    periodic: ClassVar[bool] = False

    def _unit(self, x: Floats) -> Floats:
        return np.asarray((x - self.knots[0]) / np.ptp(self.knots))

    def _spline(self) -> "scipy.interpolate.CubicSpline":
        size = len(self.knots) - self.periodic
        values = np.eye(size)[np.arange(len(self.knots)) % size]
        ends = "periodic" if self.periodic else "natural"
        return scipy.interpolate.CubicSpline(self._unit(self.knots), values, bc_type=ends)

    def __call__(self, points: Floats) -> Floats:
        x = self._unit(points[:, 0])
        return self._spline()(x) if self.periodic else extend_linearly(self._spline(), x, 0, 1)

    def spectrum(self) -> Spectrum:
        """Diagonalize the integral of the squared second derivative, which is linear between knots."""
        knots = self._unit(self.knots)
        bend = self._spline()(knots, 2)
        gaps = np.diff(knots)
        middle = (bend[1:] + bend[:-1]) / 2
        change = np.diff(bend, axis=0)
        unpenalized = np.ones((len(gaps), 1)) if self.periodic else np.vander(knots, 2, increasing=True)
        return Spectrum.of(middle.T * gaps @ middle + change.T * (gaps / 12) @ change, unpenalized)


class Cubic(Cardinal):
    """Natural cubic splines with knots at quantiles of the distinct values (section 5.3.1)."""

    @classmethod
    def learn(cls, points: Floats, weights: Floats, size: int | None, order: int | None) -> "Cubic":
        """Place the knots among sorted, distinct points."""
        if order not in (None, 2):
            raise InputError("bs='cr' always penalizes the second derivative. Leave m out, or use 'ps' or 'tp'.")
        return cls(np.quantile(points[:, 0], np.linspace(0, 1, choose_size(size, 10, 3, len(points)))))


class Cyclic(Cardinal):
    """Cubic splines that repeat. The first and the last knot are the same place in the cycle (section 5.3.2)."""

    periodic = True

    @classmethod
    def learn(cls, points: Floats, size: int | None, default: int, period: float | None) -> "Cyclic":
        """Place the knots among sorted, distinct points. Without a period, these span exactly one cycle."""
        x = points[:, 0]
        if period is not None:
            phases = np.round((x - x[0]) / period, _DECIMALS) % 1
            x = x[0] + period * np.r_[np.unique(phases.round(_DECIMALS)), 1]
        return cls(np.quantile(x, np.linspace(0, 1, choose_size(size, default, 4, len(x)))))
