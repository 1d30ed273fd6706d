"""Factoring a bordered matrix: the levels by a sparse Cholesky factor, which leaves a small Schur complement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, block_diag, lapack

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.linear_algebra import reflected
from bayesjoint.numerics.sparse.bordered import Bordered, Matrix
from bayesjoint.numerics.sparse.cholesky import SparseCholesky


class LevelRoot:
    """A root F of the effects' covariance given the dense coefficients, under the terms' constraints.

    Whitening by the sparse part leaves the identity but for a few directions: those of the constraints and of the
    roughness's dense vectors. A rotation Q makes them the first coordinates, where the former are dropped and the
    latter whitened in turn.
    """

    def __init__(self, matrix: Bordered) -> None:
        roughness = matrix.sparsity.roughness(matrix.ridge)
        constraints = matrix.sparsity.constraints
        self._sparse = SparseCholesky(matrix.data + roughness.matrix)
        self._dropped = dropped = constraints.shape[1]
        directions = self._sparse.whiten(np.hstack([constraints, roughness.vectors]))
        self._reflectors, self._mixing, triangle = _householder(directions)
        rest = triangle[dropped:, dropped:]
        factor = np.linalg.cholesky(np.eye(len(rest)) + rest * roughness.weights @ rest.T)
        self._whitening = np.linalg.inv(factor)
        pivots = np.abs(np.append(triangle.diagonal()[:dropped], factor.diagonal()))
        #: That of the precision, up to a constant.
        self.log_determinant = self._sparse.log_determinant + 2 * float(np.log(pivots).sum())

    def _rotated(self, columns: Floats, mixing: Floats) -> Floats:
        return columns - self._reflectors @ (mixing @ (self._reflectors.T @ columns)) if len(mixing) else columns

    def whiten(self, columns: Floats) -> Floats:
        """Multiply a matrix by F'."""
        white = self._rotated(self._sparse.whiten(columns), self._mixing.T)[self._dropped :]
        white[: len(self._whitening)] = self._whitening @ white[: len(self._whitening)]
        return white

    def colour(self, white: Floats) -> Floats:
        """Multiply a matrix by F."""
        first, rest = np.split(white, [len(self._whitening)])
        columns = np.vstack([np.zeros((self._dropped, white.shape[1])), self._whitening.T @ first, rest])
        return self._sparse.colour(self._rotated(columns, self._mixing))

    def solve(self, vectors: Floats) -> Floats:
        """Multiply a vector or a matrix by FF'."""
        return self.colour(self.whiten(vectors.reshape(len(vectors), -1))).reshape(vectors.shape)

    @cached_property
    def _correction(self) -> tuple[Floats, Floats]:
        """Two thin matrices, of which the one times the other's transpose is what FF' lacks of the sparse inverse."""
        directions = self._sparse.colour(self._rotated(np.eye(*self._reflectors.shape), self._mixing))
        kept = block_diag(np.zeros((self._dropped,) * 2), self._whitening.T @ self._whitening)
        return directions, directions - directions @ kept

    def covariance_at(self, rows: Integers, columns: Integers) -> Floats:
        """Give some entries of FF'."""
        left, right = self._correction
        return np.asarray(self._sparse.inverse_at(rows, columns) - np.vecdot(left[rows], right[columns]))

    def trace(self, matrix: sparse.csr_array) -> float:
        """Give tr(FF'M)."""
        entries = matrix.tocoo()
        left, right = self._correction
        return float(entries.data @ self._sparse.inverse_at(*entries.coords) - np.vdot(left, matrix @ right))


def _householder(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """Give V, T and R, where a thin matrix is (I - VTV') times R above zeros."""
    count = columns.shape[1]
    if not count:
        return columns, np.empty((0, 0)), np.empty((0, 0))
    packed, mixing, _ = lapack.dgeqrt(count, columns)
    return np.tril(packed, -1) + np.eye(*packed.shape), np.triu(mixing), np.triu(packed[:count])


@dataclass(frozen=True, eq=False)
class Elimination:
    """A quadratic form with its levels' effects at their best for each value of the dense coefficients."""

    matrix: Bordered
    root: LevelRoot
    #: How far the best effects fall for a unit of each dense coefficient.
    regression: Floats
    schur: Floats
    #: Whether the levels' part is positive definite. If not, all of this is of the `Bordered.dominant` matrix.
    definite: bool = True

    @classmethod
    def of(cls, matrix: Bordered) -> Self:
        """Eliminate the levels, or raise `LinAlgError`."""
        root = LevelRoot(matrix)
        white = root.whiten(matrix.border)
        return cls(matrix, root, root.colour(white), matrix.corner - white.T @ white)

    @classmethod
    def forced(cls, matrix: Bordered) -> Self:
        """Eliminate the levels, whether or not their part is positive definite."""
        try:
            return cls.of(matrix)
        except LinAlgError:
            return replace(cls.of(matrix.dominant()), definite=False)

    def split(self, gradient: Floats) -> tuple[Floats, Floats]:
        """Give the gradient of the dense coefficients as the effects follow them, and the effects' own Newton step."""
        sparsity = self.matrix.sparsity
        by_level = sparsity.level_gradient(gradient)
        return gradient[sparsity.dense] - self.regression.T @ by_level, self.root.solve(by_level)

    def joined(self, dense: Floats, effects: Floats) -> Floats:
        """Give the whole step, from that of the dense coefficients and the effects' own."""
        return self.matrix.sparsity.coefficients(dense, effects - self.regression @ dense)


def log_determinant(matrix: Matrix) -> float:
    """Give that of a matrix's absolute value; for a bordered one, up to a constant of its sparsity."""
    if not isinstance(matrix, Bordered):
        return float(np.linalg.slogdet(matrix)[1])
    parts = Elimination.forced(matrix)
    return parts.root.log_determinant + log_determinant(parts.schur)


def reflected_by_parts(information: Bordered, penalty: Floats) -> Bordered:
    """Give `reflected` information, by mending first the levels' part and then its Schur complement.

    ``penalty`` is that of the dense coefficients.
    """
    diagonal = np.abs(information.data.diagonal())
    nudged = information.data + sparse.diags_array(1e-9 * diagonal + 1e-12)
    parts = Elimination.forced(replace(information, data=nudged))
    corner = information.corner + reflected(parts.schur, penalty + np.diag(np.abs(information.corner.diagonal())))
    return replace(information if parts.definite else parts.matrix, corner=corner - parts.schur)
