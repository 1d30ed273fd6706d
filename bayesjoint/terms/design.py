"""The linear map from a model's coefficients to each row's predictors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.numerics.sparse.bordered import Bordered
from bayesjoint.numerics.sparse.levels import Sparsity
from bayesjoint.terms.blocks import Block, Dense, Indexed, cross, cross_levels, spread

_MOST_MERGED = 2_000_000  # Entries; larger blocks stay apart so that equations can share their memory.

#: A block, and where its coefficients stand in the model's vector.
type Piece = tuple[Block, Integers]


@dataclass(frozen=True, eq=False)
class Columns:
    """One predictor on some rows: offset + Xβ."""

    pieces: tuple[Piece, ...]
    offset: Floats

    @classmethod
    def of(cls, pieces: Iterable[Piece], offset: Floats) -> "Columns":
        """Join the dense pieces, since one large product is cheaper than many small ones."""
        pieces = [piece for piece in pieces if piece[0].width]
        dense = [(block.matrix, positions) for block, positions in pieces if isinstance(block, Dense)]
        if len(dense) > 1 and sum(matrix.size for matrix, _ in dense) <= _MOST_MERGED:
            matrices, places = zip(*dense, strict=True)
            rest = [piece for piece in pieces if not isinstance(piece[0], Dense)]
            pieces = [(Dense(np.hstack(matrices)), np.concatenate(places)), *rest]
        return cls(tuple(pieces), offset)

    @classmethod
    def side_by_side(cls, blocks: Sequence[Block], offset: Floats) -> "Columns":
        """Give the blocks' coefficients consecutive positions from zero."""
        ends = np.cumsum([block.width for block in blocks])
        return cls.of(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True), offset)

    def placed(self, positions: Integers) -> "Columns":
        """Move each coefficient j to ``positions[j]``."""
        return Columns(tuple((block, positions[own]) for block, own in self.pieces), self.offset)

    def __len__(self) -> int:
        return len(self.offset)

    def __add__(self, other: "Columns") -> "Columns":
        return Columns.of(self.pieces + other.pieces, self.offset + other.offset)

    def __call__(self, coefficients: Floats) -> Floats:
        """Give the predictor, with a row for each draw if ``coefficients`` has. It can be `intercepted`."""
        return _EVALUATE.get()(self, coefficients)

    def at(self, coefficients: Floats) -> Floats:
        """Give the predictor itself."""
        total = np.empty((*coefficients.shape[:-1], len(self)))
        total[:] = self.offset
        for block, positions in self.pieces:
            if isinstance(block, Indexed) and block.table is None:  # A few rows need few of very many levels.
                total += block.scaled(coefficients.take(positions[block.index], axis=-1))
            else:
                total += block.times(coefficients[..., positions])
        return total

    def split(self, sparsity: Sparsity) -> tuple["Columns", list[tuple[Indexed, slice]]]:
        """Give the dense part, numbered on its own, and the indicators and span of each eliminated term's levels."""
        dense = []
        levels = []
        for block, positions in self.pieces:
            if isinstance(block, Indexed) and (span := sparsity.span_of(positions)):
                levels.append((replace(block, table=None), span))
            else:
                assert sparsity.is_dense[positions].all()
                dense.append((block, sparsity.place[positions]))
        return Columns(tuple(dense), self.offset), levels

    def take(self, rows: slice | Integers) -> "Columns":
        return Columns(tuple((block.take(rows), positions) for block, positions in self.pieces), self.offset[rows])

    def spread(self, present: Mask) -> "Columns":
        if present.all():
            return self
        pieces = tuple((block.spread(present), positions) for block, positions in self.pieces)
        return Columns(pieces, spread(self.offset, present))

    def in_unit(self, unit: float) -> "Columns":
        """Let each coefficient count for this much."""
        if unit == 1:
            return self
        return Columns(tuple((block.multiplied(unit), positions) for block, positions in self.pieces), self.offset)

    def dense(self) -> tuple[Floats, Integers]:
        """Give X in full, and the positions of its coefficients."""
        matrices = [np.empty((len(self), 0)), *(block.dense() for block, _ in self.pieces)]
        places = [np.empty(0, np.intp), *(positions for _, positions in self.pieces)]
        return np.hstack(matrices), np.concatenate(places)


type Evaluate = Callable[[Columns, Floats], Floats]
_EVALUATE: ContextVar[Evaluate] = ContextVar("evaluate", default=Columns.at)


@contextmanager
def intercepted(evaluate: Evaluate) -> Iterator[None]:
    """Let another function compute every predictor in this thread."""
    token = _EVALUATE.set(evaluate)
    try:
        yield
    finally:
        _EVALUATE.reset(token)


@dataclass(frozen=True, eq=False)
class Design:
    """All of a model's predictors on the same rows."""

    predictors: Sequence[Columns]

    def __len__(self) -> int:
        return len(self.predictors[0])

    def __call__(self, coefficients: Floats) -> Floats:
        """Give the predictors along the first axis and the rows along the last."""
        return np.stack([predictor(coefficients) for predictor in self.predictors])

    def take(self, rows: slice | Integers) -> "Design":
        return Design([predictor.take(rows) for predictor in self.predictors])

    def gradient(self, by_row: Floats, size: int) -> Floats:
        """Turn gradients with respect to the predictors into one with respect to the coefficients."""
        total = np.zeros(size)
        for predictor, values in zip(self.predictors, by_row, strict=True):
            for block, positions in predictor.pieces:
                total[positions] += block.transpose_times(values)
        return total

    def hessian(self, by_row: Floats, size: int) -> Floats:
        """Turn Hessians with respect to the predictors into one with respect to the coefficients."""
        pieces = [(k, *piece) for k, predictor in enumerate(self.predictors) for piece in predictor.pieces]
        coupled = by_row.any(axis=2)
        half = np.zeros((size, size))
        for first, second in combinations_with_replacement(pieces, 2):
            j, left, rows = first
            k, right, columns = second
            if coupled[j, k]:
                product = cross(left, by_row[j, k], right)
                half[rows[:, None], columns] += product / 2 if first is second else product
        return half + half.T

    def bordered_hessian(self, by_row: Floats, sparsity: Sparsity) -> Bordered:
        """Give `hessian` with its eliminated terms by level."""
        parts = [predictor.split(sparsity) for predictor in self.predictors]
        dense = [columns for columns, _ in parts]
        terms = [(j, block, span) for j, (_, levels) in enumerate(parts) for block, span in levels]
        coupled = by_row.any(axis=2)
        border = np.zeros((sparsity.levels, len(sparsity.dense)))
        for j, left, span in terms:
            for k in np.flatnonzero(coupled[j]).tolist():
                for block, positions in dense[k].pieces:
                    border[span, positions] += cross(left, by_row[j, k], block)

        half = sparse.csr_array((sparsity.levels,) * 2)
        for first, second in combinations_with_replacement(terms, 2):
            j, left, rows = first
            k, right, columns = second
            if coupled[j, k]:
                sums, *cells = cross_levels(left, by_row[j, k] / (1 + (first is second)), right)
                half += sparse.csr_array((sums, (rows.start + cells[0], columns.start + cells[1])), half.shape)
        corner = Design(dense).hessian(by_row, len(sparsity.dense))
        return Bordered(sparsity, corner, border, half + half.T, np.zeros(len(sparsity.bases)))
