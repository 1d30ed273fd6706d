"""Derivatives of small analytic functions, by a step along the imaginary axis (Squire and Trapp 1998).

First derivatives are exact to rounding. Second ones are central differences of those, good to about 1e-10.
"""

from collections.abc import Callable

import numpy as np

from bayesjoint.arrays import Floats, Numbers

#: A function that accepts complex arrays, with its arguments along the first axis.
type Analytic = Callable[[Numbers], Numbers]

STEP = 1e-30
_GAP = 1e-5


def along(function: Analytic, point: Floats, directions: Floats) -> Floats:
    """Give the derivative along each column of ``directions``, on the last axis."""
    return np.asarray(function(point[:, None] + 1j * STEP * directions).imag / STEP)


def with_jacobian(function: Analytic, point: Floats) -> tuple[Floats, Floats]:
    """Give the value and the first derivatives, from one call."""
    found = function(point[:, None] + 1j * STEP * np.eye(len(point)))
    return found.real[..., 0], found.imag / STEP


def derivatives(function: Analytic, point: Floats) -> tuple[Floats, Floats, Floats]:
    """Give the value, and the first and second derivatives on trailing axes."""
    identity = np.eye(len(point))
    gaps = _GAP * (1 + np.abs(point))
    second = [
        (along(function, point + gap * unit, identity) - along(function, point - gap * unit, identity)) / (2 * gap)
        for gap, unit in zip(gaps, identity, strict=True)
    ]
    value = np.asarray(function(point[:, None]))[..., 0]
    return value, along(function, point, identity), np.stack(second, axis=-1)
