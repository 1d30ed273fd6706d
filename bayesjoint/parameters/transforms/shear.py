"""Coordinates that follow the ridge between a correlation and the coefficients that it confounds.

With a weak instrument that ridge is narrow and long. It is nearly straight in Kendall's tau, and so bent in the atanh
of the correlation, in which the sampler moves. A shear adds the bend back, and has a Jacobian of one.
"""

import math

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.jit import internal
from bayesjoint.parameters.steps import Kernels, Operands, Step


def shear(at: Integers, centre: Floats, factor: Floats) -> Step:
    """Bend the regression on the correlations' coordinates ``at``, in a normal with this centre and square root."""
    others = np.setdiff1d(np.flatnonzero(factor.any(axis=1)), at)
    slopes = np.linalg.lstsq(factor[at].T, factor[others].T)[0]
    return Step(KERNELS, np.r_[at, others], np.column_stack([centre[at], slopes]))


@internal
def _bend(value: float, centre: float) -> tuple[float, float]:
    """Give the excess of tau over its tangent, in units of the coordinate at the centre, and the derivative of that."""
    rise = math.atan(math.sinh(value)) - math.atan(math.sinh(centre))
    return rise * math.cosh(centre) - (value - centre), math.cosh(centre) / math.cosh(value) - 1


@internal
def _apply(state: Floats, step: Operands) -> float:
    others = step.positions[len(step.constants) :]
    for k, row in enumerate(step.constants):
        bend, _ = _bend(step.before[k], row[0])
        for i, position in enumerate(others):
            state[position] += row[1 + i] * bend
    return 0.0


@internal
def _pullback(gradient: Floats, state: Floats, step: Operands) -> None:
    others = step.positions[len(step.constants) :]
    for k, row in enumerate(step.constants):
        _, slope = _bend(step.before[k], row[0])
        for i, position in enumerate(others):
            gradient[step.positions[k]] += row[1 + i] * slope * gradient[position]


KERNELS = Kernels(_apply, _pullback)
