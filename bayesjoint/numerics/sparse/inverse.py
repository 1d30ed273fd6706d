"""A covariance that is kept as its bordered precision, since in full it may not fit in memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.numerics.linear_algebra import forced_inverse, square_root
from bayesjoint.numerics.sparse.bordered import Bordered, Matrix, congruent, require_dense, restricted
from bayesjoint.numerics.sparse.elimination import Elimination
from bayesjoint.numerics.threads import slices

_MOST_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class Inverse:
    """The `forced_inverse` of a matrix among its ``free`` coefficients, with zeros for the others, which are dense."""

    precision: Bordered
    free: Mask

    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.free)

    @cached_property
    def _parts(self) -> Elimination:
        return Elimination.forced(self.precision)

    @cached_property
    def corner(self) -> Floats:
        """The covariance of the dense coefficients."""
        return np.asarray(inverse_among(self._parts.schur, self.free[self.precision.sparsity.dense]))

    @cached_property
    def border(self) -> Floats:
        """The covariance of the levels' effects with those."""
        return -self._parts.regression @ self.corner

    def among_levels(self, rows: Integers, columns: Integers) -> Floats:
        """Give the covariances of some pairs of the levels' effects."""
        through_dense = np.vecdot(self.border[rows], self._parts.regression[columns])
        return np.asarray(self._parts.root.covariance_at(rows, columns) - through_dense)

    def __matmul__(self, vectors: Floats) -> Floats:
        dense, effects = self._parts.split(vectors)
        return self._parts.joined(self.corner @ dense, effects)

    def __rmatmul__(self, vectors: Floats) -> Floats:
        return (self @ vectors.T).T

    def __getitem__(self, block: tuple[Integers, ...]) -> Floats:
        """Give the block that `np.ix_` describes."""
        rows, columns = (np.ravel(each) for each in block)
        sparsity = self.precision.sparsity
        if sparsity.is_dense[rows].all() and sparsity.is_dense[columns].all():
            return self.corner[np.ix_(sparsity.place[rows], sparsity.place[columns])]
        if len(columns) > len(rows):
            return self[columns, rows].T
        require_dense(len(columns), "this", "Merge levels, or lower a map's k.")
        parts = slices(len(columns), _MOST_CELLS // len(self))
        return np.hstack([(self @ unit_columns(len(self), columns[part]))[rows] for part in parts])

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        every = np.arange(len(self))
        return self[np.ix_(every, every)]

    def diagonal(self) -> Floats:
        """Give the variances."""
        return self._variances

    @cached_property
    def _variances(self) -> Floats:
        sparsity = self.precision.sparsity
        variances = np.empty(len(self))
        variances[sparsity.dense] = self.corner.diagonal()
        for own, span, basis in zip(sparsity.positions, sparsity.spans, sparsity.bases, strict=True):
            levels = np.arange(span.start, span.stop)
            if (inverse := basis.left_inverse) is None:
                variances[own] = self.among_levels(levels, levels)
                continue
            variances[own] = -np.vecdot(inverse @ self.border[span], inverse @ self._parts.regression[span])
            for part in slices(len(own), _MOST_CELLS // 16 // sparsity.levels):
                columns = np.zeros((sparsity.levels, len(own[part])))
                columns[span] = inverse[part].T
                variances[own[part]] += (self._parts.root.whiten(columns) ** 2).sum(axis=0)
        return variances

    def draws(self, standard: Floats) -> Floats:
        """Multiply each row by a square root, in which the dense coefficients depend on their own columns alone."""
        sparsity = self.precision.sparsity
        dense = square_root(self.corner) @ standard[:, sparsity.dense].T
        return self._parts.joined(dense, self._parts.root.colour(standard[:, ~sparsity.is_dense].T)).T


type CovarianceMatrix = Floats | Inverse


def unit_columns(size: int, positions: Integers) -> Floats:
    """Give some columns of the identity."""
    columns = np.zeros((size, len(positions)))
    columns[positions, np.arange(len(positions))] = 1
    return columns


def inverse_among(matrix: Matrix, free: Mask) -> CovarianceMatrix:
    """Give the `forced_inverse` among some coefficients, and zeros for the others."""
    if isinstance(matrix, Bordered) and matrix.sparsity.is_dense[~free].all():
        return Inverse(matrix, free)
    inverse = np.zeros((len(free),) * 2)
    inverse[np.ix_(free, free)] = forced_inverse(np.asarray(restricted(matrix, free)))
    return inverse


def propagated(covariance: CovarianceMatrix, positions: Integers, jacobian: Floats) -> CovarianceMatrix:
    """Give the covariance after a linear map of the coefficients at some positions."""
    if isinstance(covariance, Inverse) and covariance.free[positions].all():
        return inverse_among(congruent(covariance.precision, positions, np.linalg.inv(jacobian)), covariance.free)
    return np.asarray(congruent(np.asarray(covariance), positions, jacobian.T))
