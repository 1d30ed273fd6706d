"""The Cholesky factor of a sparse matrix, and entries of its inverse."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.numerics.jit import compiled

#: A unit lower triangle without its diagonal: where each column begins, and its entries' rows and values.
type Triangle = tuple[Integers, Integers, Floats]


class SparseCholesky:
    """A = CC', where C is a triangle with its rows in an order that keeps it sparse."""

    def __init__(self, matrix: sparse.sparray) -> None:
        import qdldl

        try:
            lower, pivots, order = qdldl.Solver(sparse.csc_array(matrix)).factors()
        except RuntimeError as error:
            raise LinAlgError("the matrix is singular") from error
        if not (pivots > 0).all():
            raise LinAlgError("the matrix is not positive definite")
        self._matrix = matrix
        self._triangle: Triangle = lower.indptr.astype(np.intp), lower.indices.astype(np.intp), lower.data
        self._pivots: Floats = pivots
        self._order: Integers = order
        self._rank = np.empty_like(order)
        self._rank[order] = np.arange(len(order))
        self.log_determinant = float(np.log(pivots).sum())

    def whiten(self, columns: Floats) -> Floats:
        """Multiply a matrix by C⁻¹."""
        solved = columns.take(self._order, axis=0)
        _forward(self._triangle, solved)
        solved /= np.sqrt(self._pivots)[:, None]
        return solved

    def colour(self, columns: Floats) -> Floats:
        """Multiply a matrix by the transpose of C⁻¹, which is a square root of A⁻¹."""
        solved = np.divide(columns, np.sqrt(self._pivots)[:, None], order="C")
        _backward(self._triangle, solved)
        return np.asarray(solved.take(self._rank, axis=0))

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        return _selected_inverse(self._triangle, self._pivots)

    def inverse_at(self, rows: Integers, columns: Integers) -> Floats:
        """Give some entries of A⁻¹. Those where A has an entry cost together about as much as the factor."""
        entries, found = _look_up(self._triangle, *self._inverse, self._rank[rows], self._rank[columns])
        if found.all():
            return entries
        # Entries too small to matter make the factor's pattern include the others.
        extra = sparse.coo_array((np.full((~found).sum(), 1e-300), (rows[~found], columns[~found])), self._matrix.shape)
        return SparseCholesky(self._matrix + extra + extra.T).inverse_at(rows, columns)


@compiled
def _forward(triangle: Triangle, columns: Floats) -> None:
    starts, rows, values = triangle
    for j in range(len(columns)):
        for entry in range(starts[j], starts[j + 1]):
            row = rows[entry]
            value = values[entry]
            for k in range(columns.shape[1]):
                columns[row, k] -= value * columns[j, k]


@compiled
def _backward(triangle: Triangle, columns: Floats) -> None:
    starts, rows, values = triangle
    for j in range(len(columns) - 1, -1, -1):
        for entry in range(starts[j], starts[j + 1]):
            row = rows[entry]
            value = values[entry]
            for k in range(columns.shape[1]):
                columns[j, k] -= value * columns[row, k]


@compiled
def _selected_inverse(triangle: Triangle, pivots: Floats) -> tuple[Floats, Floats]:
    """Give the inverse's diagonal, and its entries where the triangle has some (Takahashi, Fagan and Chen 1973)."""
    starts, rows, values = triangle
    diagonal = 1 / pivots
    below = np.zeros(len(values))
    column = np.zeros(len(pivots))  # The triangle's, in full.
    sums = np.zeros(len(pivots))
    for j in range(len(pivots) - 1, -1, -1):
        for entry in range(starts[j], starts[j + 1]):
            column[rows[entry]] = values[entry]
            sums[rows[entry]] = 0.0
        for entry in range(starts[j], starts[j + 1]):
            k = rows[entry]
            value = values[entry]
            total = diagonal[k] * value
            for other in range(np.uintp(starts[k]), np.uintp(starts[k + 1])):
                i = np.uintp(rows[other])
                total += below[other] * column[i]
                sums[i] += below[other] * value
            sums[k] += total
        for entry in range(starts[j], starts[j + 1]):
            below[entry] = -sums[rows[entry]]
            diagonal[j] -= below[entry] * values[entry]
            column[rows[entry]] = 0.0
    return diagonal, below


@compiled
def _look_up(
    triangle: Triangle, diagonal: Floats, below: Floats, first: Integers, second: Integers
) -> tuple[Floats, Mask]:
    starts, rows, _ = triangle
    entries = np.zeros(len(first))
    found = np.ones(len(first), np.bool_)
    for n in range(len(first)):
        column = min(first[n], second[n])
        row = max(first[n], second[n])
        low = starts[column]
        high = starts[column + 1]
        while low < high:
            middle = (low + high) // 2
            if rows[middle] < row:
                low = middle + 1
            else:
                high = middle
        if row == column:
            entries[n] = diagonal[row]
        elif low < starts[column + 1] and rows[low] == row:
            entries[n] = below[low]
        else:
            found[n] = False
    return entries, found
