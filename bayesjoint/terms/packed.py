"""A design in flat arrays, so that a sampler applies it in one call that releases the GIL."""

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.jit import compiled, internal
from bayesjoint.terms.blocks import Dense, Indexed
from bayesjoint.terms.design import Design

#: Pieces, integers and numbers. The pieces have a row for each block: its predictor, its levels, and where its
#: positions, index, transposed table and scale start and stop in the other two.
type PackedBlocks = tuple[Integers, Integers, Floats]


class Packed:
    """Every block as a table, an index and a scale, any of which may be empty."""

    def __init__(self, design: Design) -> None:
        pieces = []
        no_index = np.empty(0, np.intp)
        integers = [no_index]
        numbers = [np.empty(0)]
        for k, predictor in enumerate(design.predictors):
            for stored, positions in predictor.pieces:
                block = Indexed(stored.matrix, len(design), no_index) if isinstance(stored, Dense) else stored
                integers += [positions, block.index]
                numbers += [np.empty(0) if part is None else part.T.ravel() for part in (block.table, block.scale)]
                ends = [np.cumsum([len(part) for part in parts])[-3:] for parts in (integers, numbers)]
                pieces.append([k, block.levels, *ends[0], *ends[1]])
        self.offsets = np.array([predictor.offset for predictor in design.predictors])
        bounds = np.array(pieces, dtype=np.intp).reshape(-1, 8)
        self.blocks: PackedBlocks = (bounds, np.concatenate(integers), np.concatenate(numbers))

    def __call__(self, coefficients: Floats) -> Floats:
        return apply(self.offsets, self.blocks, coefficients)

    def totals(self, values: Floats, gradients: Floats, weights: Floats, size: int) -> tuple[float, Floats]:
        return totals(self.blocks, values, gradients, weights, size)


@compiled
def apply(offsets: Floats, blocks: PackedBlocks, coefficients: Floats) -> Floats:
    """Give the predictors of a `Packed` design."""
    pieces, integers, numbers = blocks
    predictors = offsets.copy()
    for piece in range(len(pieces)):
        k, levels, a, b, c, d, e, f = pieces[piece]
        index = integers[b:c]
        scale = numbers[e:f]
        by_level = coefficients[integers[a:b]]
        if e > d:
            by_level = by_level @ numbers[d:e].reshape(b - a, levels)
        target = predictors[k]
        if c == b:
            for row in range(len(target)):
                target[row] += by_level[row]
        else:
            for row in range(len(target)):
                value = by_level[np.uintp(index[row])]  # An unsigned index needs no test for wrapping round.
                target[row] += value * scale[row] if f > e else value
    return predictors


@internal
def _sums_by_level(values: Floats, index: Integers, scale: Floats, levels: int) -> Floats:
    """Add up each run of a level in a register, since additions to one place in memory wait for each other."""
    sums = np.zeros(levels)
    run = 0.0
    for row in range(len(values)):
        run += values[row] * scale[row] if len(scale) else values[row]
        if row + 1 == len(values) or index[row + 1] != index[row]:
            sums[np.uintp(index[row])] += run
            run = 0.0
    return sums


@compiled
def totals(blocks: PackedBlocks, values: Floats, gradients: Floats, weights: Floats, size: int) -> tuple[float, Floats]:
    """Sum weighted values, and turn weighted gradients into one with respect to the coefficients."""
    pieces, integers, numbers = blocks
    gradient = np.zeros(size)
    for piece in range(len(pieces)):
        k, levels, a, b, c, d, e, f = pieces[piece]
        index = integers[b:c]
        scale = numbers[e:f]
        sums = gradients[k] * weights
        if c > b:
            sums = _sums_by_level(sums, index, scale, levels)
        if e > d:
            sums = numbers[d:e].reshape(b - a, levels) @ sums
        for column in range(b - a):
            gradient[integers[a + column]] += sums[column]
    return float(values @ weights), gradient
