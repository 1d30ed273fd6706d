"""Cyclic cubic regression splines, parametrized by their values at the knots (Wood 2017, section 5.3.2)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.terms.bases.base import Spectrum, choose_size
from bayesjoint.terms.bases.cubic import curvature_penalty

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

#: Phases that agree to this many decimals differ only by rounding.
_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Cyclic:
    """Cubic splines that repeat. The first and the last knot are the same place in the cycle."""

    knots: Floats

    @classmethod
    def learn(cls, points: Floats, size: int | None, default: int, period: float | None) -> "Cyclic":
        """Place the knots among sorted, distinct points. Without a period, these span exactly one cycle."""
        x = points[:, 0]
        if period is not None:
            phases = np.round((x - x[0]) / period, _DECIMALS) % 1
            x = x[0] + period * np.r_[np.unique(phases.round(_DECIMALS)), 1]
        return cls(np.quantile(x, np.linspace(0, 1, choose_size(size, default, 4, len(x)))))

    def _unit(self, x: Floats) -> Floats:
        return np.asarray((x - self.knots[0]) / np.ptp(self.knots))

    def _spline(self) -> "CubicSpline":
        from scipy.interpolate import CubicSpline

        values = np.eye(len(self.knots) - 1)
        return CubicSpline(self._unit(self.knots), np.vstack([values, values[0]]), bc_type="periodic")

    def __call__(self, points: Floats) -> Floats:
        """Evaluate each function at each point."""
        return np.asarray(self._spline()(self._unit(points[:, 0])))

    def spectrum(self) -> Spectrum:
        """Diagonalize the integral of the squared second derivative over one cycle."""
        penalty = curvature_penalty(self._spline(), self._unit(self.knots))
        return Spectrum.of(penalty, np.ones((len(penalty), 1)))
