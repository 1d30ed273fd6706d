"""The covariance of two predictors in each row, without forming either one's matrix."""

from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.sparse.inverse import CovarianceMatrix, Inverse
from bayesjoint.numerics.sparse.levels import Sparsity
from bayesjoint.terms.blocks import Block, Dense, Indexed
from bayesjoint.terms.design import Columns, Piece


def row_covariances(left: Columns, right: Columns, covariance: CovarianceMatrix) -> Floats:
    """Give the diagonal of X V Z'."""
    if not isinstance(covariance, Inverse):
        return _by_blocks(left.pieces, right.pieces, covariance, len(left))
    sparsity = covariance.precision.sparsity
    left, left_rest = _by_term(left, sparsity)
    right, right_rest = _by_term(right, sparsity)
    total = _by_blocks(left_rest, (*right.pieces, *right_rest), covariance, len(left))
    total += _by_blocks(left.pieces, right_rest, covariance, len(left))

    left, left_levels = left.split(sparsity)
    right, right_levels = right.split(sparsity)
    total += _by_blocks(left.pieces, right.pieces, covariance.corner, len(left))
    for levels, dense in ((left_levels, right), (right_levels, left)):
        for first, span in levels:
            for second, columns in dense.pieces:
                total += _by_row(first, covariance.border[span, columns], second)
    for first, span in left_levels:
        for other, other_span in right_levels:
            among = covariance.among_levels(span.start + first.index, other_span.start + other.index)
            total += first.scaled(other.scaled(among))
    return total


def _by_term(columns: Columns, sparsity: Sparsity) -> tuple[Columns, list[Piece]]:
    """Set aside the pieces that have eliminated coefficients and are no whole term."""
    pieces: dict[bool, list[Piece]] = {True: [], False: []}
    for block, positions in columns.pieces:
        is_term = isinstance(block, Indexed) and sparsity.span_of(positions) is not None
        pieces[is_term or bool(sparsity.is_dense[positions].all())].append((block, positions))
    return Columns(tuple(pieces[True]), columns.offset), pieces[False]


def _by_blocks(left: Sequence[Piece], right: Sequence[Piece], covariance: CovarianceMatrix, count: int) -> Floats:
    total = np.zeros(count)
    for first, rows in left:
        for second, columns in right:
            total += _by_row(first, covariance[np.ix_(rows, columns)], second)
    return total


def _by_row(left: Block, middle: Floats, right: Block) -> Floats:
    if right.width > left.width:
        return _by_row(right, middle.T, left)
    if isinstance(left, Dense):
        return np.asarray(np.vecdot(left.matrix @ middle, right.dense()))
    by_level, index = _levels_in_use(left, middle)
    if isinstance(right, Indexed) and right.levels <= right.width + 1:
        table, columns = _levels_in_use(right, by_level.T)
        return left.scaled(right.scaled(table[columns, index]))
    return left.scaled(np.vecdot(by_level[index], right.dense()))


def _levels_in_use(block: Indexed, matrix: Floats) -> tuple[Floats, Integers]:
    """Multiply a matrix by the rows of a block's table that are used, and give each row's place among those."""
    used, index = np.unique(block.index, return_inverse=True)
    return matrix[used] if block.table is None else block.table[used] @ matrix, index
