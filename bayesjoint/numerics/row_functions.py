"""Functions of many coefficient vectors on many rows, evaluated a few rows at a time."""

from collections.abc import Callable

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import InputError
from bayesjoint.numerics.threads import parallel_map

_MOST_CELLS = 2**19  # Rows times draws held at once by each thread.
#: The values that a function which integrates holds for each row and draw.
COSTLY = 64

type Selection = slice | Integers
#: Maps coefficient vectors (draws, p) and some rows to values (draws, rows) or (draws, rows, quantities).
type RowFunction = Callable[[Floats, Selection], Floats]


def row_slices(rows: int, draws: int) -> list[slice]:
    """Cut rows into parts whose values under all draws are small in memory."""
    step = 2 ** int(np.log2(max(_MOST_CELLS / draws, 1)))
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]


def difference(high: RowFunction, low: RowFunction) -> RowFunction:
    """Subtract one function from another."""
    return lambda coefficients, rows: high(coefficients, rows) - low(coefficients, rows)


def at_one(function: RowFunction, coefficients: Floats, rows: int) -> Floats:
    """Give each row's value under one vector."""
    return np.concatenate(
        list(parallel_map(lambda part: function(coefficients[None], part)[0], row_slices(rows, COSTLY)))
    )


def averaged(
    function: RowFunction, weights: Floats, groups: Integers | None = None, width: int = 1
) -> Callable[[Floats], Floats]:
    """Make the weighted mean of a function over the rows of each group, with values (draws, groups, ...)."""
    member = np.zeros(len(weights), np.intp) if groups is None else groups
    totals = np.bincount(member, weights)
    if not len(totals) or not totals.all():
        raise InputError("there are no rows with a positive weight to average over.")
    return summed(function, weights / totals[member], member, width)


def summed(function: RowFunction, weights: Floats, groups: Integers, width: int = 1) -> Callable[[Floats], Floats]:
    """Make the same for weighted sums."""
    numbers = np.arange(groups.max() + 1)[:, None]

    def total(coefficients: Floats) -> Floats:
        def part(rows: slice) -> Floats:
            adding = (groups[rows] == numbers) * weights[rows]
            return np.moveaxis(np.tensordot(function(coefficients, rows), adding, (1, 1)), -1, 1)

        return np.asarray(sum(parallel_map(part, row_slices(len(weights), len(coefficients) * width))))

    return total
