"""Log normal orthant probabilities in up to three dimensions, with closed-form derivatives.

A row asks for P(sign·Z ≤ sign·z), and a sign of zero drops its variable. Derivatives are with respect to
(z1, z2, z3, r12, r13, r23). Every one follows from lower-dimensional probabilities (Filippou 2017,
propositions 2.3.2 and 2.3.3).
"""

import math

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics import normal, plackett
from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI, ROOT_TWO_PI, log_cdf, log_cdf_and_slope
from bayesjoint.numerics.plackett import Correlation, Three, determinant, edge, pair_exponent, residual
from bayesjoint.numerics.vector_math import at, exp, log, normal_cdf

#: The relative error allowed in a probability that enters a likelihood.
EXACT = 1e-9
#: In place of a relative error: the probability is one of many in a sum, and counts as zero if it is negligible.
ABSOLUTE = math.inf
_PLACKETT_ERROR = 2e-15


@inlined
def _others(i: int) -> tuple[int, int]:
    return (1 if i == 0 else 0), (1 if i == 2 else 2)


@inlined
def _pair(i: int, j: int) -> int:
    return i + j - 1


@internal
def _bivariate(z: Floats, signs: Floats, r: Correlation, out: Floats) -> None:
    """Write P and its derivatives for variables 0 and 1 into rows 0, 1 + (0, 1) and 4 of ``out``."""
    probability = plackett.pair(z[0], z[1], signs[0], signs[1], r)
    for n in range(len(probability)):
        z1 = z[0, n]
        z2 = z[1, n]
        precision = 1 / math.sqrt(1 - at(r, n) ** 2)
        given1 = (z2 - at(r, n) * z1) * precision
        given2 = (z1 - at(r, n) * z2) * precision
        bell1 = signs[0, n] * exp(-z1 * z1 / 2)
        bell2 = signs[1, n] * exp(-z2 * z2 / 2)
        out[0, n] = probability[n]
        out[1, n] = bell1 * normal_cdf(signs[1, n] * given1) / ROOT_TWO_PI
        out[2, n] = bell2 * normal_cdf(signs[0, n] * given2) / ROOT_TWO_PI
        out[4, n] = bell1 * signs[1, n] * exp(-given1 * given1 / 2) * precision / (2 * math.pi)


@internal
def _trivariate(z: Floats, signs: Floats, r: Three[Correlation], order: int, out: Floats) -> None:
    """Write P into row 0 of ``out``, and its six derivatives below."""
    rows = z.shape[1]
    i = 0
    for other in (1, 2):
        if abs(at(r[2 - other], 0)) > abs(at(r[2 - i], 0)):
            i = other
    j, k = _others(i)
    rij = r[_pair(i, j)]
    rik = r[_pair(i, k)]
    rjk = r[_pair(j, k)]
    probability = plackett.triple((z[i], z[j], z[k]), (signs[i], signs[j], signs[k]), rij, rik, rjk)
    for n in range(rows):
        out[0, n] = probability[n]
    given_j = np.empty(rows)
    given_k = np.empty(rows)
    for i in range(3 if order > 0 else 0):
        j, k = _others(i)
        rij = r[_pair(i, j)]
        rik = r[_pair(i, k)]
        rjk = r[_pair(j, k)]
        for n in range(rows):
            given_j[n] = (z[j, n] - at(rij, n) * z[i, n]) * (1 / math.sqrt(1 - at(rij, n) ** 2))
            given_k[n] = (z[k, n] - at(rik, n) * z[i, n]) * (1 / math.sqrt(1 - at(rik, n) ** 2))
        partial = (rjk - rij * rik) / np.sqrt((1 - rij * rij) * (1 - rik * rik))
        others = plackett.pair(given_j, given_k, signs[j], signs[k], partial)
        by_score = out[1 + i]
        by_correlation = out[4 + _pair(j, k)]
        for n in range(rows):
            by_score[n] = signs[i, n] * exp(-(z[i, n] ** 2) / 2) * others[n] / ROOT_TWO_PI
        for n in range(rows):
            det = determinant(at(rij, n), at(rik, n), at(rjk, n))
            slope = edge(z[j, n], z[k, n], z[i, n], signs[i, n], at(rjk, n), at(rij, n), at(rik, n), det)
            by_correlation[n] = signs[j, n] * signs[k, n] * slope


@internal
def _in_tail(z: Floats, signs: Floats, r: Floats, n: int, order: int, tolerance: float, out: Floats) -> None:
    """Write log P and its derivatives into column ``n`` of ``out``, for a row where P is small."""
    s = (signs[0, n], signs[1, n], signs[2, n])
    w = (s[0] * z[0, n], s[1] * z[1, n], s[2] * z[2, n])
    q = (s[0] * s[1] * r[0, n], s[0] * s[2] * r[1, n], s[1] * s[2] * r[2, n])
    det = determinant(*q)
    if not (det > 0 and abs(q[0]) < 1 and abs(w[0]) + abs(w[1]) + abs(w[2]) < 1e100):
        for entry in range(7):
            out[entry, n] = math.nan
        return
    full = s[2] != 0
    value = normal.log_triple(*w, *q, tolerance) if full else normal.log_pair(w[0], w[1], q[0], tolerance)
    out[0, n] = value
    for i in range(3 if order > 0 else 0):
        j, k = _others(i)
        qij = q[_pair(i, j)]
        qik = q[_pair(i, k)]
        qjk = q[_pair(j, k)]
        density = pair_exponent(w[j], w[k], qjk) - math.log(1 - qjk * qjk) / 2 - 2 * LOG_ROOT_TWO_PI
        if full:
            slope = normal.given_first(w[i], w[j], w[k], qij, qik, qjk, tolerance)
            out[1 + i, n] = s[i] * math.exp(slope - value)
            density += log_cdf(residual(w[j], w[k], w[i], qjk, qij, qik, det))
        elif i < 2:
            slope = log_cdf((w[j] - qij * w[i]) / math.sqrt(1 - qij * qij)) - w[i] ** 2 / 2 - LOG_ROOT_TWO_PI
            out[1 + i, n] = s[i] * math.exp(slope - value)
            continue
        out[4 + _pair(j, k), n] = s[j] * s[k] * math.exp(density - value)


@internal
def _same_variables(z: Floats, signs: Floats, r: Floats, order: int, tolerance: float) -> Floats:
    """Give log P above its gradient, for rows that all use the same leading variables."""
    rows = z.shape[1]
    out = np.zeros((7, rows))
    if signs[1, 0] == 0:
        for n in range(rows):
            out[0, n], slope = log_cdf_and_slope(signs[0, n] * z[0, n])
            out[1, n] = signs[0, n] * slope
        return out
    constant = True
    for pair in range(3):
        for n in range(rows):
            constant &= r[pair, n] == r[pair, 0]
    if signs[2, 0] == 0 and constant:
        _bivariate(z, signs, r[0, 0], out)
    elif signs[2, 0] == 0:
        _bivariate(z, signs, r[0], out)
    elif constant:
        _trivariate(z, signs, (r[0, 0], r[1, 0], r[2, 0]), order, out)
    else:
        _trivariate(z, signs, (r[0], r[1], r[2]), order, out)
    probability = out[0].copy()
    for n in range(rows):
        out[0, n] = log(probability[n])
    for entry in range(1, 7 if order > 0 else 1):
        for n in range(rows):
            out[entry, n] /= probability[n]
    for n in range(rows):
        if tolerance == ABSOLUTE:
            out[0, n] = out[0, n] if probability[n] > 5 * _PLACKETT_ERROR else -np.inf
        elif not probability[n] * tolerance > _PLACKETT_ERROR:
            _in_tail(z, signs, r, n, order, tolerance, out)
    return out


@internal
def _gather(source: Floats, sources: Three[int], count: int, rows: Integers) -> Floats:
    gathered = np.zeros((3, len(rows)))
    for place in range(count):
        for n in range(len(rows)):
            gathered[place, n] = source[sources[place], rows[n]]
    return gathered


@internal
def log_orthant(z: Floats, signs: Floats, r: Floats, order: int, tolerance: float) -> Floats:
    """Give log P above its six derivatives (7, n), or with ``order`` 0 the value alone.

    The limits, their signs (1, -1, or 0 to drop a variable) and the correlations r12, r13, r23 are each (3, n).
    ``tolerance`` is the relative error allowed in P.
    """
    members = np.empty((8, z.shape[1]), np.intp)
    counts = np.zeros(8, np.intp)
    for n in range(z.shape[1]):
        used = (signs[0, n] != 0) + 2 * (signs[1, n] != 0) + 4 * (signs[2, n] != 0)
        members[used, counts[used]] = n
        counts[used] += 1
    if z.shape[1] > 0 and (counts[3] == z.shape[1] or counts[7] == z.shape[1]):
        return _same_variables(z, signs, r, order, tolerance)
    out = np.zeros((7, z.shape[1]))
    # For each set of variables in use, as a bit mask: its size and its members.
    sets = ((1, 0, 0, 0), (1, 1, 0, 0), (2, 0, 1, 0), (1, 2, 0, 0), (2, 0, 2, 0), (2, 1, 2, 0), (3, 0, 1, 2))
    for used in range(1, 8):
        if counts[used] == 0:
            continue
        size, i, j, k = sets[used - 1]
        rows = members[used, : counts[used]]
        variables = (i, j, k)
        pairs = (_pair(i, j), _pair(i, k), _pair(j, k))
        n_pairs = size * (size - 1) // 2
        own_z = _gather(z, variables, size, rows)
        own_signs = _gather(signs, variables, size, rows)
        part = _same_variables(own_z, own_signs, _gather(r, pairs, n_pairs, rows), order, tolerance)
        for n in range(len(rows)):
            out[0, rows[n]] = part[0, n]
            for place in range(size):
                out[1 + variables[place], rows[n]] = part[1 + place, n]
            for place in range(n_pairs):
                out[4 + pairs[place], rows[n]] = part[4 + place, n]
    return out


@internal
def log_orthant_hessian(z: Floats, signs: Floats, r: Floats, first: Floats, n: int, out: Floats) -> None:
    """Write row ``n``'s 6 x 6 Hessian of log P into ``out``. ``first`` is the result of `log_orthant`."""
    det = determinant(r[0, n], r[1, n], r[2, n])
    density = signs[0, n] * signs[1, n] * signs[2, n]  # Becomes ∂³P / ∂z1 ∂z2 ∂z3, over P.
    if density != 0:
        last = residual(z[0, n], z[1, n], z[2, n], r[0, n], r[1, n], r[2, n], det)
        exponent = pair_exponent(z[0, n], z[1, n], r[0, n]) - last * last / 2 - 3 * LOG_ROOT_TWO_PI
        density *= math.exp(exponent - first[0, n]) / math.sqrt(det)
    for i in range(3):
        j, k = _others(i)
        ij = _pair(i, j)
        ik = _pair(i, k)
        jk = _pair(j, k)
        zi = z[i, n]
        zj = z[j, n]
        zk = z[k, n]
        rij = r[ij, n]
        rik = r[ik, n]
        rjk = r[jk, n]
        precision = 1 / (1 - rjk * rjk)
        slope = first[4 + jk, n]
        pull_j = (zj - rjk * zk) * precision
        pull_k = (zk - rjk * zj) * precision
        on_j = (rij - rik * rjk) * precision
        on_k = (rik - rij * rjk) * precision
        pull_i = (zi - on_j * zj - on_k * zk) / (precision * det)  # Entry i of R⁻¹z.
        out[i, i] = -zi * first[1 + i, n] - rij * first[4 + ij, n] - rik * first[4 + ik, n]
        out[j, k] = out[k, j] = slope
        out[i, 3 + jk] = out[3 + jk, i] = density
        out[j, 3 + jk] = out[3 + jk, j] = -slope * pull_j - on_j * density
        out[k, 3 + jk] = out[3 + jk, k] = -slope * pull_k - on_k * density
        out[3 + ij, 3 + ik] = out[3 + ik, 3 + ij] = -density * pull_i
        cross = on_k * pull_j + on_j * (pull_k - on_k * pull_i)
        out[3 + jk, 3 + jk] = slope * (pull_j * pull_k + rjk * precision) + density * cross
    for i in range(6):
        for j in range(6):
            out[i, j] -= first[1 + i, n] * first[1 + j, n]
