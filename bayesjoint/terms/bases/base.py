"""What a basis provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Combinations of basis functions in which every penalty is diagonal."""

    #: A combination in each column. The first is the constant function, if the basis has it.
    vectors: Floats
    #: Each penalty's diagonal, in a row.
    penalties: Floats

    @classmethod
    def of(cls, penalty: Floats, unpenalized: Floats) -> "Spectrum":
        """Diagonalize a penalty, given columns that span its null space and start with any constant."""
        null = unpenalized.shape[1]
        orthonormal = np.linalg.qr(unpenalized, mode="complete")[0]
        rest = orthonormal[:, null:]
        # Singular values, since rounding can push the least eigenvalue of a penalty below zero.
        directions, values, _ = np.linalg.svd(rest.T @ penalty @ rest, hermitian=True)
        values = np.maximum(values, 1e-18 * values[0])
        return cls(np.hstack([orthonormal[:, :null], rest @ directions]), np.r_[np.zeros(null), values][None])


class Basis(Protocol):
    """A space of functions with quadratic roughness penalties."""

    def __call__(self, points: Floats) -> Floats:
        """Evaluate each function (column) at each point (row of ``points``)."""

    def spectrum(self) -> Spectrum:
        """Diagonalize the penalties."""


def tabulate(basis: Callable[[Floats], Floats], points: Floats, transform: Floats | None) -> Floats:
    """Give ``basis(points) @ transform``, in parts so as to bound the memory."""
    parts = map(basis, np.array_split(points, len(points) // 50_000 + 1))
    return np.vstack([part if transform is None else part @ transform for part in parts])


def natural_form(functions: Floats, penalties: Floats, gram: Floats, at_end: Floats) -> tuple[Floats, Floats]:
    """Recombine functions (columns) with diagonal penalties, without changing what is penalized.

    Unpenalized functions come first, orthonormal under ``gram``. Penalized ones are made orthogonal to them,
    and under a single penalty to each other (Demmler and Reinsch 1975), which suits NUTS. At smoothing
    parameters of 1, their prior mean square is 1. Signs, which eigensolvers leave to chance, are set by the
    values ``at_end @ functions``.
    """
    null = ~penalties.any(axis=0)
    free = functions[:, null]
    penalized = functions[:, ~null]
    penalties = penalties[:, ~null]
    free = np.linalg.solve(np.linalg.cholesky(free.T @ gram @ free), free.T).T
    penalized = penalized - free @ (free.T @ gram @ penalized)
    if len(penalties) == 1:
        penalized = penalized / np.sqrt(penalties[0])
        variances, rotation = np.linalg.eigh(penalized.T @ gram @ penalized)
        penalized = penalized @ rotation[:, ::-1] / np.sqrt(variances.sum())
        penalties = np.ones_like(penalties)
    else:
        penalties = penalties / penalties.mean(axis=1, keepdims=True)
        penalized = penalized / np.sqrt(np.sum(np.diag(penalized.T @ gram @ penalized) / penalties.sum(axis=0)))
    functions = np.hstack([free, penalized])
    return functions * np.where(at_end @ functions < 0, -1, 1), np.pad(penalties, ((0, 0), (free.shape[1], 0)))


def choose_size(asked: int | None, default: int, least: int, distinct: int) -> int:
    """Give the number of basis functions: a default shrinks to the data, and a stated one must fit them."""
    if distinct < least:
        raise InputError(f"it needs {least} distinct values and has {distinct}. Use a linear term or a factor.")
    if asked is None:
        return max(least, min(default, distinct))
    if asked > distinct:
        raise InputError(f"k={asked} is above the {distinct:,} distinct values. Lower k or leave it out.")
    if asked < least:
        raise InputError(f"k={asked} is too small for this basis. Use {least} or more.")
    return asked
