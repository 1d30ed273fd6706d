"""Fewer rows with the same likelihood, for a normal response of constant variance.

Rows that share all their groups matter only through their cross products. So each such cell is rotated into as many
rows as it has effects, and what is left of all cells, which no effect reaches, into as many as there are coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.laplace import GroupedRows
from bayesjoint.families.base import Family
from bayesjoint.numerics.linear_algebra import unit_diagonal_eigh
from bayesjoint.terms.blocks import Dense, Indexed, cross
from bayesjoint.terms.design import Columns, Design

_FEWEST_ROWS = 2000
_MOST_CELLS = 2**25
#: A direction with this share of a cell's largest sum of squares is rounding error.
_ROUNDING = 1e-13


def compressed(rows: GroupedRows, family: Family, centre: Floats, scalings: Sequence[Floats]) -> GroupedRows | None:
    """Give rows whose log-likelihood differs by a constant, if they are much fewer.

    ``centre`` is near the fit, and ``scalings`` standardize each bracket's columns. Both keep digits.
    """
    mean, dispersion = rows.design.predictors
    size = len(rows.weights)
    width = sum(block.width for block, _ in mean.pieces)
    if size < _FEWEST_ROWS or size * width > _MOST_CELLS or rows.survey_weights is not None:
        return None
    cells = np.zeros(size, np.intp)
    for codes in rows.codes:
        cells = pd.factorize(cells * (codes.max() + 1) + codes)[0]
    count = int(cells.max()) + 1
    effects = np.hstack([matrix @ scaling for matrix, scaling in zip(rows.matrices, scalings, strict=True)])
    if count * effects.shape[1] + width > size / 2:
        return None

    matrix, positions = mean.dense()
    table = np.column_stack([matrix, family.modelled(rows.response[0]) - mean(centre)])
    rotated_effects, rotated, rest = _rotated(cells, count, effects, table, rows.weights)
    scale, values, vectors = unit_diagonal_eigh(rest.T * rows.weights @ rest)
    # A last row of zeros stands for all that are gone, each of which has its share of the log variance.
    table = np.vstack([rotated, np.sqrt(values.clip(0))[:, None] * vectors.T * scale, np.zeros(width + 1)])
    weights = np.append(np.ones(len(table) - 1), rows.weights.sum() - (len(table) - 1))
    members = np.zeros(len(table), np.intp)
    members[: len(rotated)] = np.unique(cells, return_index=True)[1].repeat(effects.shape[1])
    effects = np.pad(rotated_effects, ((0, len(table) - len(rotated)), (0, 0)))
    brackets = np.split(effects, np.cumsum([len(scaling) for scaling in scalings])[:-1], axis=1)

    matrix = np.ascontiguousarray(table[:, :-1])
    columns = Columns.of([(Dense(matrix), positions)], -table[:, -1] - matrix @ centre[positions])
    zero = family.quantile(*np.zeros((3, len(table))))  # The response whose `modelled` value is 0.
    return replace(
        rows,
        design=Design([columns, dispersion.take(members)]),
        response=np.array([zero, np.ones(len(table))]),
        weights=weights,
        codes=[codes[members] for codes in rows.codes],
        matrices=[matrix @ np.linalg.inv(scaling) for matrix, scaling in zip(brackets, scalings, strict=True)],
    )


def _rotated(
    cells: Integers, count: int, effects: Floats, table: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Give each cell's new rows of Z and of the table, and what the table's own rows have beyond the span of Z."""
    both = Dense(np.hstack([effects, table]))
    width = effects.shape[1]
    sums = np.stack([cross(Indexed(None, count, cells, x.copy()), weights, both) for x in effects.T], axis=1)
    values, vectors = np.linalg.eigh(sums[..., :width])
    lengths = np.sqrt(np.where(values > _ROUNDING * values[:, -1:], values, 0))[..., None]
    inverse = np.divide(vectors.mT, lengths, out=np.zeros_like(vectors), where=lengths > 0)
    rotated = inverse @ sums[..., width:]
    slopes = inverse.mT @ rotated
    rest = table - sum(x[:, None] * slopes[cells, k] for k, x in enumerate(effects.T))
    return (lengths * vectors.mT).reshape(-1, width), rotated.reshape(-1, table.shape[1]), rest
