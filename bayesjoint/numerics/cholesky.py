"""Correlations from the free entries (a, b, c) of a unit lower-triangular matrix.

The rows (1, 0, 0), (a, 1, 0) and (b, c, 1), scaled to unit length, have the correlations as their inner
products, so any entries give a positive definite matrix. Two variables need only ``a``.
"""

import math

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import compiled


def correlations(entries: Floats) -> Floats:
    """Map entries to correlations. Both run along the first axis, in the order (1,2), (1,3), (2,3)."""
    second = np.sqrt(1 + entries[0] ** 2)
    if len(entries) == 1:
        return np.asarray(entries / second)
    a, b, c = entries
    third = np.sqrt(1 + b**2 + c**2)
    return np.stack([a / second, b / third, (a * b + c) / (second * third)])


def entries(correlation: Floats) -> Floats:
    """Invert `correlations`. The result is not finite where the matrix is not positive definite."""
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.sqrt(1 - correlation[0] ** 2)
        if len(correlation) == 1:
            return np.asarray(correlation / spread)
        r12, r13, r23 = correlation
        middle = (r23 - r12 * r13) / spread
        last = np.sqrt(1 - r13**2 - middle**2)
        return np.stack([r12 / spread, r13 / last, middle / last])


def to_partial(entries: Floats) -> Floats:
    """Give atanh of ρ12, ρ13 and the partial correlation of 2 and 3, in which likelihoods are nearer normal."""
    if len(entries) == 1:
        return np.asarray(np.arcsinh(entries))
    a, b, c = entries
    return np.asarray(np.arcsinh(np.stack([a, b / np.sqrt(1 + c**2), c])))


def from_partial(partial: Floats) -> Floats:
    """Invert `to_partial`."""
    if len(partial) == 1:
        return np.asarray(np.sinh(partial))
    return np.stack([np.sinh(partial[0]), np.sinh(partial[1]) * np.cosh(partial[2]), np.sinh(partial[2])])


def log_determinant(entries: Floats) -> Floats:
    """Give the log determinant of the correlation matrix."""
    return np.asarray(-np.log(1 + entries[0] ** 2) - np.log(1 + (entries[1:] ** 2).sum(axis=0)))


@compiled
def differentiate(a: float, b: float, c: float, first: Floats, second: Floats) -> None:
    """Write the derivatives of correlation p into ``first[p, i]`` and ``second[p, i, j]``, given as zeros."""
    # ρ12 = u[0], ρ13 = v[0] and ρ23 = u·v, with u = (a, 1) / √(1 + a²) and v = (b, c) / √(1 + b² + c²).
    s = 1 / math.sqrt(1 + a * a)
    t = 1 / math.sqrt(1 + b * b + c * c)
    u = (a * s, s)
    du = (s**3, -a * s**3)
    ddu = (-3 * a * s**5, (2 * a * a - 1) * s**5)
    v = (b * t, c * t)
    first[0, 0] = du[0]
    second[0, 0, 0] = ddu[0]
    first[2, 0] = du[0] * v[0] + du[1] * v[1]
    second[2, 0, 0] = ddu[0] * v[0] + ddu[1] * v[1]
    for j in range(2):
        dv = (t * ((j == 0) - v[0] * v[j]), t * ((j == 1) - v[1] * v[j]))
        first[1, 1 + j] = dv[0]
        first[2, 1 + j] = u[0] * dv[0] + u[1] * dv[1]
        second[2, 0, 1 + j] = second[2, 1 + j, 0] = du[0] * dv[0] + du[1] * dv[1]
        for k in range(2):
            common = 3 * v[j] * v[k] - (j == k)
            ddv0 = t * t * (v[0] * common - (j == 0) * v[k] - (k == 0) * v[j])
            ddv1 = t * t * (v[1] * common - (j == 1) * v[k] - (k == 1) * v[j])
            second[1, 1 + j, 1 + k] = ddv0
            second[2, 1 + j, 1 + k] = u[0] * ddv0 + u[1] * ddv1
