"""Steps on a tape that make a normal vector's correlations, and condition it on one of its variables."""

import math

from bayesjoint.arrays import Floats
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.boxes import Places, pair_place
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.tape import NONE, Tape, put, record


@internal
def correlate(tape: Tape, places: Places) -> None:
    """Turn the entries of `cholesky` into correlations, by way of the partial ones."""
    size = len(places.lower)
    for k in range(1, size):
        for j in range(k - 1, -1, -1):
            for i in range(j + 1):
                _shorten(tape, pair_place(places, i, k), pair_place(places, j, k))
    for i in range(size - 3, -1, -1):
        for j in range(i + 1, size):
            for k in range(j + 1, size):
                _restore(tape, pair_place(places, j, k), pair_place(places, i, j), pair_place(places, i, k))


@internal
def _shorten(tape: Tape, target: int, by: int) -> None:
    """Divide by √(1 + t²)."""
    values = tape.values
    partials = record(tape, target, target, by, NONE)
    for row in range(len(tape.total)):
        t = values[by, row]
        c = 1 / math.sqrt(1 + t * t)
        factor = (c, 0.0, -t * c**3, 0.0, 0.0, (2 * t * t - 1) * c**5)
        values[target, row] = put(partials, row, jets.multiply(jets.first(values[target, row]), factor))


@internal
def _restore(tape: Tape, target: int, first: int, second: int) -> None:
    """Undo `condition` for a correlation: x √(1 - a²) √(1 - b²) + a b."""
    values = tape.values
    d = record(tape, target, target, first, second)
    for row in range(len(tape.total)):
        x = values[target, row]
        a = values[first, row]
        b = values[second, row]
        s = math.sqrt(1 - a * a)
        t = math.sqrt(1 - b * b)
        values[target, row] = x * s * t + a * b
        d[0, row] = s * t
        d[1, row] = b - x * a * t / s
        d[2, row] = a - x * b * s / t
        d[3, row] = 0.0
        d[4, row] = -a * t / s
        d[5, row] = -x * t / s**3
        d[6, row] = -b * s / t
        d[7, row] = 1 + x * a * b / (s * t)
        d[8, row] = -x * s / t**3


@internal
def condition(tape: Tape, target: int, first: int, second: int, is_correlation: bool, chosen: Floats) -> None:
    """Standardize a limit x given a value b with correlation a, or make x a partial correlation given a and b.

    These are (x - a b) / √(1 - a²), and that over √(1 - b²). Only the rows where ``chosen`` is 1 change.
    """
    values = tape.values
    d = record(tape, target, target, first, second)
    for row in range(len(tape.total)):
        on = chosen[row]
        x = values[target, row]
        a = values[first, row] if on else 0.0
        b = values[second, row] if on else 0.0
        c = b if is_correlation else 0.0
        s = 1 / (1 - a * a)
        t = 1 / (1 - c * c)
        scale = math.sqrt(s * t)
        by_a = on * scale * s * (a * x - b)
        by_b = on * scale * t * (c * x - a)
        values[target, row] = (x - a * b) * scale
        d[0, row] = scale
        d[1, row] = by_a
        d[2, row] = by_b
        d[3, row] = 0.0
        d[4, row] = a * s * scale
        d[5, row] = s * (on * scale * x + 3 * a * by_a)
        d[6, row] = c * t * scale
        d[7, row] = on * scale * s * t * (a * c * x - 1)
        d[8, row] = t * (on * scale * x + 3 * c * by_b) if is_correlation else 0.0
