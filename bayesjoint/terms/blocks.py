"""Blocks of design columns, each stored in the form that makes its products cheap."""

from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.numerics.jit import compiled

#: A term with an effect for each of so many levels is never stored in full.
MANY_LEVELS = 40


@dataclass(frozen=True, eq=False)
class Dense:
    """Columns stored in full."""

    matrix: Floats

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.matrix.shape[1])

    def take(self, rows: slice | Integers) -> "Dense":
        return Dense(taken(self.matrix, rows))

    def spread(self, present: Mask) -> "Dense":
        return Dense(spread(self.matrix, present))

    def multiplied(self, factor: float) -> "Dense":
        return Dense(self.matrix * factor)

    def dense(self) -> Floats:
        """Give X."""
        return self.matrix

    def times(self, coefficients: Floats) -> Floats:
        """Give Xβ. ``coefficients`` may have a row for each draw, and then so has the result."""
        return coefficients @ self.matrix.T

    def transpose_times(self, values: Floats) -> Floats:
        """Give X'v."""
        return values @ self.matrix


@dataclass(frozen=True, eq=False)
class Indexed:
    """Columns whose rows are multiples of the rows of a table: ``scale * table[index]``.

    No table means the identity, and no scale means one. The methods mean what those of `Dense` do.
    """

    table: Floats | None
    levels: int
    index: Integers
    scale: Floats | None = None

    @property
    def width(self) -> int:
        return self.levels if self.table is None else int(self.table.shape[1])

    def take(self, rows: slice | Integers) -> "Indexed":
        return replace(self, index=self.index[rows], scale=None if self.scale is None else self.scale[rows])

    def spread(self, present: Mask) -> "Indexed":
        scale = spread(self.scaled(np.ones(len(self.index))), present)
        return replace(self, index=spread(self.index, present), scale=scale)

    def multiplied(self, factor: float) -> "Indexed":
        return replace(self, scale=self.scaled(np.full(len(self.index), factor)))

    def dense(self) -> Floats:
        rows = self.index[:, None] == np.arange(self.levels) if self.table is None else self.table[self.index]
        return np.asarray(rows if self.scale is None else rows * self.scale[:, None], dtype=float)

    def times(self, coefficients: Floats) -> Floats:
        if self.table is not None and len(self.index) < self.levels:
            return coefficients @ self.dense().T
        by_level = coefficients if self.table is None else coefficients @ self.table.T
        return self.scaled(by_level.take(self.index, axis=-1))

    def transpose_times(self, values: Floats) -> Floats:
        return self.from_levels(np.bincount(self.index, self.scaled(values), self.levels).astype(float))

    def scaled(self, values: Floats) -> Floats:
        """Multiply values by the rows' scale."""
        return values if self.scale is None else values * self.scale

    def from_levels(self, sums: Floats) -> Floats:
        """Turn sums by level, along the first axis, into sums by column."""
        return sums if self.table is None else self.table.T @ sums


type Block = Dense | Indexed


def taken[T: np.generic](values: np.typing.NDArray[T], rows: slice | Integers, axis: int = 0) -> np.typing.NDArray[T]:
    """Keep some rows, which run along an axis. Indexing a matrix by an array takes several times as long."""
    if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
        return values.take(rows, axis)
    return values[(slice(None),) * axis + (rows,)]


def spread[T: np.generic](values: np.typing.NDArray[T], present: Mask) -> np.typing.NDArray[T]:
    """Put the rows of ``values`` where ``present`` is true, and zeros elsewhere."""
    full = np.zeros((len(present), *values.shape[1:]), values.dtype)
    full[present] = values
    return full


def cheapest(block: Indexed) -> Block:
    """Store a block in full if it is small or its rows are mostly distinct, unless it may be eliminated."""
    rows = len(block.index)
    if block.width >= MANY_LEVELS and block.levels <= block.width + 1:
        return block
    if rows * block.width <= 50_000 or (block.table is not None and block.levels > rows / 4):
        return Dense(block.dense())
    return block


def cross(left: Block, weights: Floats, right: Block) -> Floats:
    """Give X'WZ for a diagonal W, summing the weights by level where it can (Li and Wood 2020)."""
    if isinstance(left, Dense):
        if isinstance(right, Indexed) or right.width < left.width:
            return cross(right, weights, left).T
        if left.width == 1:
            return ((left.matrix[:, 0] * weights) @ right.matrix)[None]
        return (left.matrix * weights[:, None]).T @ right.matrix
    weights = left.scaled(weights)
    if isinstance(right, Dense):
        every_row = np.arange(len(weights))
        return left.from_levels(_add_table_rows(weights, left.index, left.levels, every_row, right.matrix))
    weights = right.scaled(weights)
    if right.table is not None and left.levels * right.levels > 2 * len(weights):
        return left.from_levels(_add_table_rows(weights, left.index, left.levels, right.index, right.table))
    table = _cross_tabulate(weights, left.index, left.levels, right.index, right.levels)
    return left.from_levels(right.from_levels(table.T).T)


def cross_levels(left: Indexed, weights: Floats, right: Indexed) -> tuple[Floats, Integers, Integers]:
    """Give the entries of X'WZ for two sets of indicators, with their rows and columns. An entry may come in parts."""
    weights = right.scaled(left.scaled(weights))
    if np.array_equal(left.index, right.index):
        sums = np.bincount(left.index, weights)
        return sums.astype(float), np.arange(len(sums)), np.arange(len(sums))
    used = weights != 0
    return weights[used], left.index[used], right.index[used]


@compiled
def _cross_tabulate(weights: Floats, first: Integers, height: int, second: Integers, width: int) -> Floats:
    """Add each row's weight to cell (``first``, ``second``)."""
    out = np.zeros((height, width))
    for row in range(len(weights)):
        out[first[row], second[row]] += weights[row]
    return out


@compiled
def _add_table_rows(weights: Floats, first: Integers, height: int, second: Integers, table: Floats) -> Floats:
    """Add each row's weight times ``table[second]`` to line ``first``."""
    out = np.zeros((height, table.shape[1]))
    for row in range(len(weights)):
        target = first[row]
        source = second[row]
        weight = weights[row]
        for column in range(table.shape[1]):
            out[target, column] += weight * table[source, column]
    return out
