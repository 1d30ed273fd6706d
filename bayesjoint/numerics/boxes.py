"""The log probability of a box of up to three normal variables on a tape, as a signed sum of orthants."""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.orthants import log_orthant, log_orthant_hessian
from bayesjoint.numerics.tape import Adjoint, Tape, fill

#: What is known of a normal variable: nothing; that it is below its limit, or above it; that it is between its lower
#: limit and its limit; or that it is at its limit.
FREE, BELOW, ABOVE, BETWEEN, POINT = 0, 1, -1, 2, 3


class Places(NamedTuple):
    """Where a tape has each variable's lower limit, if it can have one, and the first of the pairs' correlations.

    Variable j's limit is at place j.
    """

    lower: Integers
    first_pair: int


@inlined
def _pair(size: int, j: int, k: int) -> int:
    low = min(j, k)
    return low * size - low * (low + 3) // 2 + max(j, k) - 1


@inlined
def pair_place(places: Places, j: int, k: int) -> int:
    """Give the place of two variables' correlation."""
    return places.first_pair + _pair(len(places.lower), j, k)


@inlined
def is_interval(kind: int) -> bool:
    """Tell whether a variable is one side of a box."""
    return kind != FREE and kind != POINT


@internal
def _locate(kinds: Integers, places: Places) -> tuple[Integers, Integers]:
    """Give the places of each row's three limits, correlations and lower limits, or -1, and where its corners start."""
    lower, first_pair = places
    local = np.full((kinds.shape[1], 9), -1)
    starts = np.zeros(len(local) + 1, np.intp)
    for row in range(len(local)):
        size = 0
        corners = 1
        for j in range(len(kinds)):
            if is_interval(kinds[j, row]):
                local[row, size] = j
                for earlier in range(size):
                    local[row, 2 + earlier + size] = first_pair + _pair(len(kinds), local[row, earlier], j)
                if kinds[j, row] == BETWEEN:
                    local[row, 6 + size] = lower[j]
                    corners *= 2
                size += 1
        starts[row + 1] = starts[row] + (corners if size else 0)
    return local, starts


@internal
def _orient(values: Floats, kinds: Integers, row: int, local: Integers, signs: Floats, point: Floats) -> None:
    """Choose each side's orthants so that they face away from the density, and their sum cancels little.

    The side is that of the variable's conditional mean, at about the highest point of the box.
    """
    r12 = values[local[3], row] if local[3] >= 0 else 0.0
    r13 = values[local[4], row] if local[4] >= 0 else 0.0
    r23 = values[local[5], row] if local[5] >= 0 else 0.0
    cofactors = (r13 * r23 - r12, r12 * r23 - r13, r12 * r13 - r23)
    diagonal = (1 - r23 * r23, 1 - r13 * r13, 1 - r12 * r12)
    point.fill(0.0)
    for _ in range(4):
        for m in range(3):
            if local[m] < 0:
                continue
            mean = 0.0
            for other in range(3):
                if other != m:
                    mean -= cofactors[m + other - 1] * point[other] / diagonal[m]
            limit = values[local[m], row]
            point[m] = max(mean, limit) if kinds[local[m], row] == ABOVE else min(mean, limit)
            if local[6 + m] >= 0:
                point[m] = max(point[m], values[local[6 + m], row])
                signs[m] = 1.0 if 2 * mean > limit + values[local[6 + m], row] else -1.0


@internal
def add_box(tape: Tape, kinds: Integers, places: Places, tolerance: float, adjoint: Adjoint) -> None:
    """Add each row's log probability to the total, and its derivatives to the adjoint."""
    rows = len(tape.total)
    values = tape.values
    local, starts = _locate(kinds, places)
    if not starts[rows]:
        return
    z = np.zeros((3, starts[rows]))
    signs = np.zeros((3, starts[rows]))
    r = np.zeros((3, starts[rows]))
    used = np.empty((starts[rows], 6), np.intp)  # Which of the row's local variables each of an orthant's is.
    parities = np.ones(starts[rows])
    sides = np.zeros(3)
    point = np.zeros(3)
    for row in range(rows):
        for m in range(3):
            sides[m] = 0.0 if local[row, m] < 0 else -1.0 if kinds[local[row, m], row] == ABOVE else 1.0
        if starts[row + 1] - starts[row] > 1:
            _orient(values, kinds, row, local[row], sides, point)
        for corner in range(starts[row], starts[row + 1]):
            bits = corner - starts[row]  # The first corner holds the whole box.
            for m in range(3):
                used[corner, m] = m
                used[corner, 3 + m] = 3 + m
                if local[row, 6 + m] >= 0:
                    inner = bits & 1 == 1
                    bits >>= 1
                    used[corner, m] = 6 + m if inner == (sides[m] > 0) else m
                    parities[corner] *= -1.0 if inner else 1.0
                if local[row, m] >= 0:
                    signs[m, corner] = sides[m]
                    z[m, corner] = values[local[row, used[corner, m]], row]
                if local[row, 3 + m] >= 0:
                    r[m, corner] = values[local[row, 3 + m], row]
    found = log_orthant(z, signs, r, adjoint.order, tolerance)
    _add_corners(tape, local, starts, used, parities, (z, signs, r, found), adjoint)


@internal
def _add_corners(
    tape: Tape,
    local: Integers,
    starts: Integers,
    used: Integers,
    parities: Floats,
    orthants: tuple[Floats, Floats, Floats, Floats],
    adjoint: Adjoint,
) -> None:
    z, signs, r, found = orthants
    order, slopes, curvatures, filled = adjoint
    total = tape.total
    gradient = np.empty(9)
    hessian = np.zeros((9, 9))
    own = np.empty((6, 6))
    for row in range(len(local)):
        start = starts[row]
        stop = starts[row + 1]
        if start == stop:
            continue
        share = 1.0
        for corner in range(start + 1, stop):
            parities[corner] *= math.exp(found[0, corner] - found[0, start])
            share += parities[corner]
        if found[0, start] == -np.inf or share <= 0:
            total[row] = -np.inf
            continue
        total[row] += found[0, start] + (math.log(share) if share != 1 else 0.0)
        if order == 0:
            continue
        gradient.fill(0.0)
        count = 1 if local[row, 1] < 0 else 6
        for corner in range(start, stop):
            weight = parities[corner] / share
            for i in range(count if weight != 0 else 0):
                gradient[used[corner, i]] += weight * found[1 + i, corner]
            if order > 1 and weight != 0 and count == 1:
                hessian[used[corner, 0], used[corner, 0]] -= weight * z[0, corner] * found[1, corner]
            elif order > 1 and weight != 0:
                log_orthant_hessian(z, signs, r, found, corner, own)
                for i in range(6):
                    for j in range(i + 1):
                        product = found[1 + i, corner] * found[1 + j, corner]
                        high = max(used[corner, i], used[corner, j])
                        hessian[high, used[corner, i] + used[corner, j] - high] += weight * (own[i, j] + product)
        for i in range(9 if stop - start > 1 else count):
            j = local[row, i]
            if j < 0:
                continue
            slopes[j, row] += gradient[i]
            for other in range(i + 1 if order > 1 else 0):
                k = local[row, other]
                if k >= 0:
                    fill(curvatures, filled, min(j, k), max(j, k))
                    curvatures[min(j, k), max(j, k), row] += hessian[i, other] - gradient[i] * gradient[other]
                    hessian[i, other] = 0.0
