"""The Gaussian copula of any number of variables, each of which is a point, an interval or not seen.

A row's likelihood is the copula's density of its points, times the probability of its intervals' box given them.
"""

import math

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics import cubature
from bayesjoint.numerics.boxes import BETWEEN, FREE, POINT, Places, add_box, is_interval, pair_place
from bayesjoint.numerics.conditioning import condition, correlate
from bayesjoint.numerics.jit import internal, spliced
from bayesjoint.numerics.separation import add_separated_box
from bayesjoint.numerics.tape import NONE, TOTAL, Adjoint, Tape, put, record

#: So many intervals are integrated exactly, unless their box has less than this volume and its orthants would cancel.
EXACT_SIDES = 3
_LEAST_VOLUME = 1e-5


def packed_rules(intervals: int, fineness: cubature.Fineness) -> Floats:
    """Give the rules that rows with so many intervals may need, each after its number of nodes."""
    rules = [cubature.rule(dimension, fineness) for dimension in range(1, max(intervals - EXACT_SIDES, 1) + 1)]
    return np.concatenate([np.append(rule.shape[1], rule) for rule in rules])


@internal
def _rule(rules: Floats, dimension: int) -> Floats:
    start = 0
    for earlier in range(1, dimension):
        start += 1 + int(rules[start]) * (earlier + 1)
    nodes = int(rules[start])
    return rules[start + 1 : start + 1 + nodes * (dimension + 1)].reshape(dimension + 1, nodes)


@internal
def most_steps(size: int) -> int:
    """Bound the steps that `add_gaussian_copula` records for so many variables."""
    return 2 * size**3 + 4 * size**2


@spliced
def add_gaussian_copula(
    tape: Tape, kinds: Integers, places: Places, tolerance: float, rules: Floats, adjoint: Adjoint
) -> None:
    """Add the copula's share to the total. The tape has normal scores, and Cholesky entries for the correlations."""
    size, rows = kinds.shape
    left = kinds.copy()
    correlate(tape, places)
    for j in range(size):
        _add_square(tape, j, _marked(left[j] == POINT), 0.5)
    for j in range(size):
        chosen = _marked(left[j] == POINT)
        _add_square(tape, j, chosen, -0.5)
        _eliminate(tape, left, places, j, chosen, np.True_)
    intervals = left.copy()
    counts = np.array([_separated(tape.values, left, places, row) for row in range(rows)])
    waiting = counts.copy()
    for j in range(size if counts.any() else 0):
        chosen = _marked((left[j] != FREE) & (waiting > 0))
        for row in range(rows):
            waiting[row] -= int(chosen[row])
        _eliminate(tape, left, places, j, chosen, np.False_)
    for row in range(rows):
        if counts[row]:
            add_separated_box(tape, row, intervals[:, row].copy(), places, _rule(rules, counts[row]), adjoint)
            for j in range(size):
                left[j, row] = FREE
    add_box(tape, left, places, tolerance, adjoint)


@internal
def _marked(rows: np.typing.NDArray[np.bool_]) -> Floats:
    return rows.astype(np.float64)


@internal
def _separated(values: Floats, kinds: Integers, places: Places, row: int) -> int:
    """Count the intervals of a row that are integrated by a rule."""
    count = 0
    volume = 1.0
    for j in range(len(kinds)):
        count += is_interval(kinds[j, row])
        if kinds[j, row] == BETWEEN:
            volume *= values[j, row] - values[places.lower[j], row]
    return 1 if count == EXACT_SIDES and volume < _LEAST_VOLUME else max(count - EXACT_SIDES, 0)


@internal
def _add_square(tape: Tape, j: int, chosen: Floats, factor: float) -> None:
    if chosen.any():
        values = tape.values
        total = tape.total
        partials = record(tape, TOTAL, j, NONE, NONE)
        for row in range(len(chosen)):
            z = values[j, row] if chosen[row] else 0.0
            square = (factor * z * z, 2 * factor * z, 0.0, 2 * factor * chosen[row], 0.0, 0.0)
            total[row] += put(partials, row, square)


@internal
def _eliminate(tape: Tape, kinds: Integers, places: Places, i: int, chosen: Floats, with_limits: np.bool_) -> None:
    """Condition the other variables on variable i in the chosen rows, and free it there."""
    if not chosen.any():
        return
    size, rows = kinds.shape
    affected = np.zeros((size, rows))
    for row in range(rows):
        if chosen[row]:
            kinds[i, row] = FREE
            for j in range(size):
                affected[j, row] = kinds[j, row] != FREE
    for j in range(size):
        if not affected[j].any():
            continue
        own = pair_place(places, i, j)
        if with_limits:
            condition(tape, j, own, i, False, affected[j])
            if places.lower[j] != NONE:
                condition(tape, places.lower[j], own, i, False, affected[j])
            _add_jacobian(tape, own, affected[j] * _marked(kinds[j] == POINT))
        for k in range(j + 1, size):
            both = affected[j] * affected[k]
            if both.any():
                condition(tape, pair_place(places, j, k), own, pair_place(places, i, k), True, both)


@internal
def _add_jacobian(tape: Tape, place: int, chosen: Floats) -> None:
    """Add -log √(1 - ρ²), since a point has been standardized."""
    if chosen.any():
        values = tape.values
        total = tape.total
        partials = record(tape, TOTAL, place, NONE, NONE)
        for row in range(len(chosen)):
            r = values[place, row] if chosen[row] else 0.0
            precision = 1 / (1 - r * r)
            curvature = chosen[row] * (1 + r * r) * precision**2
            total[row] += put(partials, row, (math.log(precision) / 2, r * precision, 0.0, curvature, 0.0, 0.0))
