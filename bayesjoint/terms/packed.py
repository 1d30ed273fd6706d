"""A design in flat arrays, so that a sampler applies it in one call that releases the GIL."""

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.jit import compiled
from bayesjoint.terms.blocks import Dense, Indexed
from bayesjoint.terms.design import Design

#: Pieces, integers and numbers. The pieces have a row for each block: its predictor, its levels, and where its
#: positions, index, transposed table and scale start and stop in the other two.
type _Blocks = tuple[Integers, Integers, Floats]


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
        self.blocks: _Blocks = (bounds, np.concatenate(integers), np.concatenate(numbers))

    def __call__(self, coefficients: Floats) -> Floats:
        """Give the predictors."""
        return _apply(self.offsets, self.blocks, coefficients)

    def totals(self, values: Floats, gradients: Floats, weights: Floats, size: int) -> tuple[float, Floats]:
        """Sum weighted values, and turn weighted gradients into one with respect to the coefficients."""
        return _totals(self.blocks, values, gradients, weights, size)


@compiled
def _apply(offsets: Floats, blocks: _Blocks, coefficients: Floats) -> Floats:
    pieces, integers, numbers = blocks
    predictors = offsets.copy()
    for piece in range(len(pieces)):
        k, levels, a, b, c, d, e, f = pieces[piece]
        index = integers[b:c]
        scale = numbers[e:f]
        by_level = coefficients[integers[a:b]]
        if e > d:
            by_level = by_level @ numbers[d:e].reshape(b - a, levels)
        for row in range(predictors.shape[1]):
            value = by_level[index[row] if c > b else row]
            predictors[k, row] += value * scale[row] if f > e else value
    return predictors


@compiled
def _totals(blocks: _Blocks, values: Floats, gradients: Floats, weights: Floats, size: int) -> tuple[float, Floats]:
    pieces, integers, numbers = blocks
    gradient = np.zeros(size)
    for piece in range(len(pieces)):
        k, levels, a, b, c, d, e, f = pieces[piece]
        index = integers[b:c]
        scale = numbers[e:f]
        sums = np.zeros(levels)
        for row in range(len(weights)):
            value = gradients[k, row] * weights[row]
            sums[index[row] if c > b else row] += value * scale[row] if f > e else value
        if e > d:
            sums = numbers[d:e].reshape(b - a, levels) @ sums
        for column in range(b - a):
            gradient[integers[a + column]] += sums[column]
    return float(values @ weights), gradient
