"""Bivariate and trivariate normal probabilities by Plackett's identity, a block of rows at a time.

The probability that sign·Z ≤ sign·z grows from its value under independence by an integral over the
correlation. Writing that correlation as tanh(x) moves the singularity at ±1 to infinity, so the number of
nodes grows only with its atanh. The signs factor out of the integrand, so all patterns share their nodes.
A correlation is one number or one for each row. The absolute error is about 1e-15: `normal` takes over
where that is too much.
"""

import math

import numpy as np
from scipy.special import roots_legendre

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.vector_math import at, exp, normal_cdf

type Correlation = float | Floats
type Three[T] = tuple[T, T, T]

_SIZES = np.array([*range(4, 19), 20, 22, 24, 28, 32, 40, 48, 64, 96, 160])
_STARTS = np.cumsum(_SIZES) - _SIZES
_NODES, _WEIGHTS = np.hstack([roots_legendre(size) for size in _SIZES]) / 2 + [[0.5], [0]]


@internal
def _rule(length: float | Floats, rows: int) -> tuple[int, int]:
    """Locate a Gauss-Legendre rule that is good to 1e-15 on every row's path."""
    longest = 0.0
    for i in range(rows):
        if abs(at(length, i)) > longest:
            longest = abs(at(length, i))
    needed = 3.2 + 9 * longest
    choice = 0
    while choice < len(_SIZES) - 1 and _SIZES[choice] < needed:
        choice += 1
    return _STARTS[choice], _STARTS[choice] + _SIZES[choice]


@internal
def pair(z1: Floats, z2: Floats, sign1: Floats, sign2: Floats, r: Correlation) -> Floats:
    """Give the bivariate probabilities."""
    rows = len(z1)
    length = np.arctanh(r)
    total = np.zeros(rows)
    start, stop = _rule(length, rows)
    for node in range(start, stop):
        position = _NODES[node]
        weight = _WEIGHTS[node] / math.pi
        for i in range(rows):
            up = exp(at(length, i) * position)
            down = 1 / up
            exponent = (z1[i] + z2[i]) ** 2 * (1 + down * down) + (z1[i] - z2[i]) ** 2 * (1 + up * up)
            total[i] += weight * at(length, i) / (up + down) * exp(-exponent / 8)
    for i in range(rows):
        independent = normal_cdf(sign1[i] * z1[i]) * normal_cdf(sign2[i] * z2[i])
        total[i] = independent + sign1[i] * sign2[i] * total[i]
    return total


@inlined
def determinant(r12: float, r13: float, r23: float) -> float:
    """Give the determinant of the correlation matrix, in a form that cancels little."""
    return (1 - r12 * r12) * (1 - r13 * r13) - (r23 - r12 * r13) ** 2


@inlined
def pair_exponent(z1: float, z2: float, r: float) -> float:
    """Give the exponent of the bivariate normal density."""
    return -((z1 + z2) ** 2 * (0.25 / (1 + r)) + (z1 - z2) ** 2 * (0.25 / (1 - r)))


@inlined
def residual(z1: float, z2: float, z3: float, r12: float, r13: float, r23: float, det: float) -> float:
    """Standardize ``z3`` by its distribution given the other two."""
    spread = 1 - r12 * r12
    return (z3 * spread - z1 * (r13 - r12 * r23) - z2 * (r23 - r12 * r13)) * (1 / math.sqrt(det * spread))


@inlined
def edge(z1: float, z2: float, z3: float, sign3: float, r12: float, r13: float, r23: float, det: float) -> float:
    """Give the derivative of the trivariate probability with respect to ``r12``, up to sign1·sign2."""
    density = exp(pair_exponent(z1, z2, r12)) * (1 / (2 * math.pi * math.sqrt(1 - r12 * r12)))
    return density * normal_cdf(sign3 * residual(z1, z2, z3, r12, r13, r23, det))


@internal
def triple(z: Three[Floats], signs: Three[Floats], r12: Correlation, r13: Correlation, r23: Correlation) -> Floats:
    """Give the trivariate probabilities, scaling r12 and r13 up from zero: best if r23 is the largest."""
    z1, z2, z3 = z
    sign1, sign2, sign3 = signs
    rows = len(z1)
    # The path ends at the multiple correlation of the first variable on the other two.
    reach = np.sqrt(r12 * r12 + (r13 - r12 * r23) ** 2 / (1 - r23 * r23)) + 1e-100
    length = np.arctanh(reach)
    total = pair(z2, z3, sign2, sign3, r23)
    for i in range(rows):
        total[i] *= normal_cdf(sign1[i] * z1[i])
    start, stop = _rule(length, rows)
    for node in range(start, stop):
        position = _NODES[node]
        weight = _WEIGHTS[node]
        for i in range(rows):
            gap = 2 / (1 + exp(2 * at(length, i) * position))  # 1 - tanh
            slope = gap * (2 - gap)
            rate12 = at(r12, i) / at(reach, i)
            rate13 = at(r13, i) / at(reach, i)
            r = at(r23, i)
            t12 = rate12 * (1 - gap)
            t13 = rate13 * (1 - gap)
            det = (1 - r * r) * slope
            along12 = rate12 * sign2[i] * edge(z1[i], z2[i], z3[i], sign3[i], t12, t13, r, det)
            along13 = rate13 * sign3[i] * edge(z1[i], z3[i], z2[i], sign2[i], t13, t12, r, det)
            total[i] += weight * at(length, i) * slope * sign1[i] * (along12 + along13)
    return total
