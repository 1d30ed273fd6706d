"""The Gaussian copula of two or three variables, compiled, on the scale of their normal scores."""

import math

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.orthants import log_orthant, log_orthant_hessian
from bayesjoint.numerics.row_derivatives import Rows, zero_rows

_BLOCK = 256  # Rows whose temporaries fit in the first-level cache.


@internal
def _entries(point: Floats, row: int) -> tuple[float, float, float]:
    if len(point) == 3:
        return point[2, row], 0.0, 0.0
    return point[3, row], point[4, row], point[5, row]


@internal
def _differentiate(a: float, b: float, c: float, order: int, first: Floats, second: Floats) -> None:
    """Write the derivatives of correlation p in the Cholesky entries into ``first[p, i]`` and ``second[p, i, j]``."""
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
        for k in range(2 if order > 1 else 0):
            common = 3 * v[j] * v[k] - (j == k)
            ddv0 = t * t * (v[0] * common - (j == 0) * v[k] - (k == 0) * v[j])
            ddv1 = t * t * (v[1] * common - (j == 1) * v[k] - (k == 1) * v[j])
            second[1, 1 + j, 1 + k] = ddv0
            second[2, 1 + j, 1 + k] = u[0] * ddv0 + u[1] * ddv1


@internal
def _chain_hessian(hessian: Floats, gradient: Floats, jacobian: Floats, curvature: Floats) -> None:
    """Carry a Hessian in (scores, correlations) over to (scores, Cholesky entries), in place."""
    for _ in range(2):  # From the right, and after transposing from the left.
        for i in range(6):
            h12 = hessian[i, 3]
            h13 = hessian[i, 4]
            h23 = hessian[i, 5]
            for j in range(3):
                hessian[i, 3 + j] = h12 * jacobian[0, j] + h13 * jacobian[1, j] + h23 * jacobian[2, j]
        for i in range(6):
            for j in range(i):
                hessian[i, j], hessian[j, i] = hessian[j, i], hessian[i, j]
    for i in range(3):
        for j in range(3):
            for pair in range(3):
                hessian[3 + i, 3 + j] += gradient[3 + pair] * curvature[pair, i, j]


@internal
def orthant_rows(point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
    """Give `Copula.log_probability`, where the ``point`` has normal scores and then Cholesky entries."""
    value, gradient, hessian = zero_rows(point, order)
    margins = len(signs)
    jacobian = np.zeros((3, 3))
    curvature = np.zeros((3, 3, 3))
    local = np.empty((6, 6))
    differentiated = (math.nan, math.nan, math.nan)
    for start in range(0, len(value), _BLOCK):
        rows = min(_BLOCK, len(value) - start)
        z = np.zeros((3, rows))
        s = np.zeros((3, rows))
        r = np.empty((3, rows))
        for m in range(margins):
            for n in range(rows):
                s[m, n] = signs[m, start + n]
                z[m, n] = point[m, start + n] if s[m, n] != 0 else 0.0
        for n in range(rows):
            a, b, c = _entries(point, start + n)
            second = 1 / math.sqrt(1 + a * a)
            third = 1 / math.sqrt(1 + b * b + c * c)
            r[0, n] = a * second
            r[1, n] = b * third
            r[2, n] = (a * b + c) * second * third
        first = log_orthant(z, s, r, order, tolerance)
        for n in range(rows):
            row = start + n
            value[row] = first[0, n]
            if order == 0:
                continue
            if _entries(point, row) != differentiated:
                differentiated = _entries(point, row)
                _differentiate(*differentiated, order, jacobian, curvature)
            for m in range(margins):
                gradient[m, row] = first[1 + m, n]
            for entry in range(len(point) - margins):
                for pair in range(3):
                    gradient[margins + entry, row] += first[4 + pair, n] * jacobian[pair, entry]
            if order == 1:
                continue
            log_orthant_hessian(z, s, r, first, n, local)
            _chain_hessian(local, first[1:, n], jacobian, curvature)
            for i in range(len(point)):
                for j in range(len(point)):
                    hessian[i, j, row] = local[i + (3 - margins) * (i >= margins), j + (3 - margins) * (j >= margins)]
    return value, gradient, hessian
