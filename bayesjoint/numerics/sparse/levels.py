"""Which coefficients are eliminated, and the map from them to their levels' effects, in which curvature is sparse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayesjoint.arrays import Floats, Integers, Mask


@dataclass(frozen=True, eq=False)
class Roughness:
    """A quadratic form in the levels' effects: a sparse matrix, plus ``vectors`` · diag(``weights``) · ``vectors``'."""

    matrix: sparse.csr_array
    vectors: Floats
    weights: Floats

    @classmethod
    def diagonal(cls, values: Floats) -> "Roughness":
        """Give a weighted sum of squares."""
        return cls(sparse.diags_array(values, format="csr"), np.empty((len(values), 0)), np.empty(0))


@dataclass(frozen=True, eq=False)
class LevelBasis:
    """The effects f = Tθ of a term's coefficients θ, and θ'θ as a ``roughness`` of f if the term is penalized.

    No ``table`` T means the identity. Otherwise the term is centred, so that T has a row more than it has columns.
    """

    table: Floats | None
    roughness: Roughness

    def __len__(self) -> int:
        return len(self.roughness.vectors)

    @cached_property
    def _inverse(self) -> Floats:
        assert self.table is not None
        return np.linalg.inv(np.column_stack([self.table, np.ones(len(self))]))

    @property
    def left_inverse(self) -> Floats | None:
        """The matrix that gives θ from f."""
        return None if self.table is None else self._inverse[:-1]

    @property
    def constraints(self) -> Floats:
        """The columns c for which c'f = 0."""
        return np.empty((len(self), 0)) if self.table is None else self._inverse[-1:].T


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Divides a vector into terms of many levels, and the `dense` rest.

    The maps below take vectors or matrices, and act along the first axis.
    """

    size: int
    positions: Sequence[Integers]
    bases: Sequence[LevelBasis]

    @cached_property
    def is_dense(self) -> Mask:
        """Marks the coefficients that are not eliminated."""
        marks = np.ones(self.size, dtype=bool)
        marks[np.concatenate(self.positions)] = False
        return marks

    @cached_property
    def dense(self) -> Integers:
        """Their positions."""
        return np.flatnonzero(self.is_dense)

    @cached_property
    def place(self) -> Integers:
        """The inverse of `dense`."""
        return self.is_dense.cumsum() - 1

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's levels stand among all."""
        ends = np.cumsum([len(basis) for basis in self.bases]).tolist()
        return [slice(end - len(basis), end) for end, basis in zip(ends, self.bases, strict=True)]

    @property
    def levels(self) -> int:
        """The number of all terms' levels."""
        return int(self.spans[-1].stop)

    def span_of(self, positions: Integers) -> slice | None:
        """Find the levels of the term that has these coefficients, if they are eliminated."""
        terms = zip(self.positions, self.spans, strict=True)
        return next((span for own, span in terms if np.array_equal(own, positions)), None)

    def restricted(self, kept: Mask) -> "Sparsity":
        """Leave out some dense coefficients."""
        renumbered = kept.cumsum() - 1
        return replace(self, size=int(kept.sum()), positions=[renumbered[own] for own in self.positions])

    def effects(self, coefficients: Floats) -> Floats:
        """Give the levels' effects."""
        return self._to_levels(coefficients, lambda basis: basis.table)

    def level_gradient(self, gradient: Floats) -> Floats:
        """Turn a gradient into one with respect to the effects."""
        return self._to_levels(gradient, lambda basis: None if basis.left_inverse is None else basis.left_inverse.T)

    def coefficients(self, dense: Floats, effects: Floats) -> Floats:
        """Join the dense coefficients with those that have these effects."""
        return self._from_levels(dense, effects, lambda basis: basis.left_inverse)

    def gradient(self, dense: Floats, by_level: Floats) -> Floats:
        """Join gradients with respect to the dense coefficients and to the effects."""
        return self._from_levels(dense, by_level, lambda basis: None if basis.table is None else basis.table.T)

    def _to_levels(self, whole: Floats, matrix_of: Callable[[LevelBasis], Floats | None]) -> Floats:
        terms = zip(self.positions, map(matrix_of, self.bases), strict=True)
        return np.concatenate([whole[own] if matrix is None else matrix @ whole[own] for own, matrix in terms])

    def _from_levels(self, dense: Floats, by_level: Floats, matrix_of: Callable[[LevelBasis], Floats | None]) -> Floats:
        whole = np.empty((self.size, *dense.shape[1:]))
        whole[self.dense] = dense
        for own, span, matrix in zip(self.positions, self.spans, map(matrix_of, self.bases), strict=True):
            whole[own] = by_level[span] if matrix is None else matrix @ by_level[span]
        return whole

    @cached_property
    def constraints(self) -> Floats:
        """Those of all terms."""
        return np.asarray(block_diag(*(basis.constraints for basis in self.bases)))

    @cached_property
    def _roughness(self) -> Roughness:
        own = [basis.roughness for basis in self.bases]
        matrix = sparse.block_diag([each.matrix for each in own], format="csr")
        return Roughness(matrix, block_diag(*(x.vectors for x in own)), np.concatenate([x.weights for x in own]))

    def roughness(self, strengths: Floats) -> Roughness:
        """Give the sum of the terms' roughnesses, each times its strength."""
        whole = self._roughness
        matrix = whole.matrix.copy()
        matrix.data *= strengths.repeat([basis.roughness.matrix.nnz for basis in self.bases])
        weights = whole.weights * strengths.repeat([len(basis.roughness.weights) for basis in self.bases])
        return Roughness(matrix, whole.vectors, weights)
