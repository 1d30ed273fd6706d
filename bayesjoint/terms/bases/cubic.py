"""Cubic regression splines, parametrized by their values at the knots (Wood 2017, section 5.3.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.terms.bases.base import Spectrum, choose_size


def extend_linearly(spline: Any, x: Floats, low: float, high: float) -> Floats:
    """Evaluate a SciPy spline, continuing along its tangent outside [low, high]."""
    inside = np.clip(x, low, high)
    values: Floats = spline(inside)
    outside = x != inside
    values[outside] += (x - inside)[outside, None] * spline(inside[outside], 1)
    return values


def curvature_penalty(spline: Any, knots: Floats) -> Floats:
    """Integrate the products of a SciPy cubic spline's second derivatives, which are linear between knots."""
    bend = spline(knots, 2)
    gaps = np.diff(knots)
    middle = (bend[1:] + bend[:-1]) / 2
    change = np.diff(bend, axis=0)
    return np.asarray(middle.T * gaps @ middle + change.T * (gaps / 12) @ change)


@dataclass(frozen=True, eq=False)
class Cubic:
    """Natural cubic splines with knots at quantiles of the distinct values."""

    knots: Floats

    @classmethod
    def learn(cls, points: Floats, weights: Floats, size: int | None, order: int | None) -> "Cubic":
        """Place the knots among sorted, distinct points."""
        if order not in (None, 2):
            raise InputError("bs='cr' always penalizes the second derivative. Leave m out, or use 'ps' or 'tp'.")
        return cls(np.quantile(points[:, 0], np.linspace(0, 1, choose_size(size, 10, 3, len(points)))))

    def _unit(self, x: Floats) -> Floats:
        return np.asarray((x - self.knots[0]) / np.ptp(self.knots))

    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self._unit(self.knots), np.eye(len(self.knots)), bc_type="natural")

    def __call__(self, points: Floats) -> Floats:
        """Evaluate each function at each point."""
        return extend_linearly(self._spline(), self._unit(points[:, 0]), 0, 1)

    def spectrum(self) -> Spectrum:
        """Diagonalize the integral of the squared second derivative."""
        knots = self._unit(self.knots)
        return Spectrum.of(curvature_penalty(self._spline(), knots), np.vander(knots, 2, increasing=True))
