"""P-splines: evenly spaced B-splines with a difference penalty (Eilers and Marx 1996)."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_count
from bayesjoint.terms.bases.base import Spectrum, choose_size
from bayesjoint.terms.bases.cubic import extend_linearly


def b_splines(knots: Floats, degree: int, first: int = 0) -> "scipy.interpolate.BSpline":
    """Give the B-splines between the end knots, from the ``first`` on. SciPy loads its module only now."""
    functions = np.eye(len(knots) + degree - 1)[:, first:]
    return scipy.interpolate.BSpline(np.pad(knots, degree, mode="edge"), functions, degree)


def difference_spectrum(size: int, order: int) -> Spectrum:
    """Diagonalize the sum of squared differences of neighbouring coefficients."""
    differences = np.diff(np.eye(size), order, axis=0)
    return Spectrum.of(differences.T @ differences, np.vander(np.linspace(-1, 1, size), order, increasing=True))


@dataclass(frozen=True, eq=False)
class PSpline:
    """B-splines of a given degree, with a penalty on differences of a given order."""

    knots: Floats
    degree: int
    order: int

    @classmethod
    def learn(cls, points: Floats, weights: Floats, size: int | None, order: int | tuple[int, ...] | None) -> "PSpline":
        """Place the knots. As in mgcv, ``m`` is (degree - 1, order of the differences), or one for both."""
        orders = order if isinstance(order, tuple) else (2 if order is None else order,) * 2
        if len(orders) != 2:
            raise InputError("m must be one number or two, as in m=(2, 1).")
        check_count("m", orders[0], 0)
        check_count("m", orders[1], 1)
        degree = orders[0] + 1
        size = choose_size(size, 10, max(degree, orders[1]) + 1, len(points))
        margin = 0.001 * np.ptp(points)
        step = (np.ptp(points) + 2 * margin) / (size - degree)
        return cls(points.min() - margin + step * np.arange(-degree, size + 1), degree, orders[1])

    def __len__(self) -> int:
        return len(self.knots) - self.degree - 1

    def __call__(self, points: Floats) -> Floats:
        spline = scipy.interpolate.BSpline(self.knots, np.eye(len(self)), self.degree)
        return extend_linearly(spline, points[:, 0], self.knots[self.degree], self.knots[len(self)])

    def spectrum(self) -> Spectrum:
        return difference_spectrum(len(self), self.order)
