"""A symmetric matrix that is sparse but for a dense border, and the operations that it shares with a dense one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.errors import InputError
from bayesjoint.numerics.sparse.levels import Sparsity

#: The order of the largest matrix that is ever stored in full. A fit factors it many times.
MOST_DENSE = 5000


def require_dense(size: int, request: str, cure: str) -> None:
    """Raise if a matrix of this order is too large to store in full."""
    if size > MOST_DENSE:
        raise InputError(f"{request} takes up to {MOST_DENSE:,} coefficients, and there are {size:,}. {cure}")


@dataclass(frozen=True, eq=False)
class Bordered:
    """The quadratic form γ'Cγ + 2f'Bγ + f'Df + Σ r θ'θ, of the dense coefficients γ and the others' effects f."""

    sparsity: Sparsity
    corner: Floats
    border: Floats
    data: sparse.csr_array
    #: Each term's r.
    ridge: Floats

    __array_ufunc__ = None  # NumPy then leaves its operators to the methods below.

    @classmethod
    def of_corner(cls, sparsity: Sparsity, corner: Floats) -> Self:
        """Make a form of the dense coefficients alone."""
        levels = sparsity.levels
        data = sparse.csr_array((levels, levels))
        return cls(sparsity, corner, np.zeros((levels, len(corner))), data, np.zeros(len(sparsity.bases)))

    def __len__(self) -> int:
        return self.sparsity.size

    def __add__(self, other: "Matrix") -> "Matrix":
        if not isinstance(other, Bordered):
            return np.asarray(np.asarray(self) + other)
        parts = self.corner + other.corner, self.border + other.border, self.data + other.data, self.ridge + other.ridge
        return Bordered(self.sparsity, *parts)

    __radd__ = __add__

    def __neg__(self) -> "Bordered":
        return Bordered(self.sparsity, -self.corner, -self.border, -self.data, -self.ridge)

    def __matmul__(self, vectors: Floats) -> Floats:
        sparsity = self.sparsity
        dense = vectors[sparsity.dense]
        effects = sparsity.effects(vectors)
        by_dense = self.corner @ dense + self.border.T @ effects
        product = sparsity.gradient(by_dense, self.border @ dense + self.data @ effects)
        for own, ridge in zip(sparsity.positions, self.ridge, strict=True):
            product[own] += ridge * vectors[own]
        return product

    def __rmatmul__(self, vectors: Floats) -> Floats:
        return (self @ vectors.T).T

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        require_dense(len(self), "this", "Merge levels, or lower a map's k.")
        return self @ np.eye(len(self))

    def diagonal(self) -> Floats:
        """Give the diagonal. No row has two levels of one term, so a term's own part of D is diagonal."""
        sparsity = self.sparsity
        by_level = self.data.diagonal()
        diagonal = np.empty(len(self))
        diagonal[sparsity.dense] = self.corner.diagonal()
        for own, span, basis, ridge in zip(sparsity.positions, sparsity.spans, sparsity.bases, self.ridge, strict=True):
            table = basis.table
            diagonal[own] = by_level[span] if table is None else np.einsum("l,lj,lj->j", by_level[span], table, table)
            diagonal[own] += ridge
        return diagonal

    def with_diagonal(self, diagonal: Floats) -> Self:
        """Add a diagonal matrix, which is a multiple of the identity within each eliminated term."""
        ridge = self.ridge + [diagonal[own[0]] for own in self.sparsity.positions]
        return replace(self, corner=self.corner + np.diag(diagonal[self.sparsity.dense]), ridge=ridge)

    def dominant(self) -> "Bordered":
        """Add to the diagonal of D until it outweighs the rest of each row, which makes D positive definite."""
        diagonal = self.data.diagonal()
        lacking = np.maximum(abs(self.data).sum(axis=1) - np.abs(diagonal) - diagonal, 0)
        added = 2 * lacking + 1e-12 * (1 + np.abs(diagonal).max())
        return replace(self, data=self.data + sparse.diags_array(added))


type Matrix = Floats | Bordered


def is_finite(matrix: Matrix) -> bool:
    """Tell whether every entry is finite."""
    parts = (matrix.corner, matrix.border, matrix.data.data) if isinstance(matrix, Bordered) else (matrix,)
    return all(np.isfinite(part).all() for part in parts)


def with_diagonal(matrix: Matrix, diagonal: Floats) -> Matrix:
    """Add a diagonal matrix."""
    return matrix.with_diagonal(diagonal) if isinstance(matrix, Bordered) else matrix + np.diag(diagonal)


def restricted(matrix: Matrix, kept: Mask) -> Matrix:
    """Keep some rows and the same columns."""
    if kept.all():
        return matrix
    if not isinstance(matrix, Bordered) or not matrix.sparsity.is_dense[~kept].all():
        return np.asarray(matrix)[np.ix_(kept, kept)]
    own = kept[matrix.sparsity.dense]
    corner = matrix.corner[np.ix_(own, own)]
    return replace(matrix, sparsity=matrix.sparsity.restricted(kept), corner=corner, border=matrix.border[:, own])


def embedded(matrix: Matrix, kept: Mask) -> Matrix:
    """Give a `restricted` matrix its other rows and columns again, as zeros."""
    if not isinstance(matrix, Bordered):
        whole = np.zeros((len(kept),) * 2)
        whole[np.ix_(kept, kept)] = matrix
        return whole
    places = np.flatnonzero(kept)
    sparsity = replace(matrix.sparsity, size=len(kept), positions=[places[own] for own in matrix.sparsity.positions])
    own = kept[sparsity.dense]
    border = np.zeros((sparsity.levels, len(own)))
    border[:, own] = matrix.border
    return replace(matrix, sparsity=sparsity, corner=np.asarray(embedded(matrix.corner, own)), border=border)


def congruent(matrix: Matrix, positions: Integers, jacobian: Floats, added: Floats | float = 0.0) -> Matrix:
    """Give J'MJ + A, where J differs from the identity, and A from zero, only among some positions."""
    if isinstance(matrix, Bordered) and matrix.sparsity.is_dense[positions].all():
        at = matrix.sparsity.place[positions]
        border = matrix.border.copy()
        border[:, at] = border[:, at] @ jacobian
        return replace(matrix, corner=np.asarray(congruent(matrix.corner, at, jacobian, added)), border=border)
    changed = np.array(matrix)
    changed[positions] = jacobian.T @ changed[positions]
    changed[:, positions] = changed[:, positions] @ jacobian
    changed[np.ix_(positions, positions)] += added
    return changed
