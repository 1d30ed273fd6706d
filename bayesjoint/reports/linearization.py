"""Quick uncertainty for a function of many rows, each of which depends on a few predictors.

The function is a black box of the coefficients. Watching it run shows which predictors it computes, and running it
with other values put in their place gives its derivatives with respect to them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.special import roots_hermitenorm

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.row_functions import RowFunction, Selection
from bayesjoint.numerics.sparse.inverse import CovarianceMatrix
from bayesjoint.terms.blocks import Indexed, cross
from bayesjoint.terms.design import Columns, intercepted
from bayesjoint.terms.row_covariances import row_covariances

#: Gauss-Hermite's rule of five points, in standard deviations.
_NODES, _WEIGHTS = roots_hermitenorm(5)
#: The range of the outer rise between those nodes over the inner one. Beyond it there may be a peak, or a long tail.
_RISES = (0.25, 6.0)
#: The step of a gradient's difference, as a share of a typical draw's distance.
_STEP = 0.02
#: Curvature across the gradient may move a quantile by so many standard deviations. Beyond that, take draws.
_MOST_BENT = 0.25


@dataclass(frozen=True, eq=False)
class Traced:
    """A function on some rows, with the distinct predictors that it computes."""

    function: RowFunction
    rows: Selection
    #: The coefficients around which it is expanded, and a draw. Predictors are told apart by their values under both.
    probes: Floats
    keys: Sequence[bytes]
    #: One that had a single row stands in each.
    predictors: Sequence[Columns]
    #: Their values (predictors, 2, rows).
    values: Floats

    @classmethod
    def of(cls, function: RowFunction, rows: Selection, probes: Floats) -> tuple[Self, Floats]:
        """Run a function at the first of the ``probes``, and give its value there too."""
        found: dict[bytes, Columns] = {}

        def record(columns: Columns, coefficients: Floats) -> Floats:
            found.setdefault(columns.at(probes).tobytes(), columns)
            return columns.at(coefficients)

        with intercepted(record):
            value = function(probes[:1], rows)[0]
        every = np.arange(len(value))
        own = {key: columns for key, columns in found.items() if len(columns) in (1, len(value))}
        predictors = [columns if len(columns) > 1 else columns.take(0 * every) for columns in own.values()]
        values = np.reshape([columns.at(probes) for columns in predictors], (len(own), 2, len(value)))
        return cls(function, rows, probes, list(own), predictors, values), value

    def shifted(self, shifts: Floats, vectors: Floats | None = None) -> Floats:
        """Evaluate with each of ``shifts`` (k, predictors, rows) added to the predictors.

        What the function reads of the coefficients otherwise comes from ``vectors``, and by default is NaN.
        """
        numbers = {key: number for number, key in enumerate(self.keys)}

        def substitute(columns: Columns, coefficients: Floats) -> Floats:
            number = numbers.get(columns.at(self.probes).tobytes())
            if number is None:
                return np.full((len(shifts), len(columns)), np.nan)
            return np.asarray(self.values[number, 0] + shifts[:, number])

        unknown = np.broadcast_to(np.nan, (len(shifts), self.probes.shape[1]))
        with intercepted(substitute), np.errstate(all="ignore"):
            return self.function(unknown if vectors is None else vectors, self.rows)


def row_statistics(traced: Traced, centre: Floats, covariance: CovarianceMatrix, quantiles: Floats) -> Floats:
    """Give the standard deviation and some normal quantiles (first axis) of a function of normal coefficients.

    A quantile is the value that far along the gradient, which is exact for a monotone function of one predictor. It is
    corrected for the curvature across the gradient (Breitung 1984), and is NaN where the function bends too much.
    """
    if not traced.predictors:
        return np.full((1 + len(quantiles), *centre.shape), np.nan)
    root = _row_roots(traced.predictors, covariance)
    value = centre.reshape(len(centre), -1)

    def at(shifts: Floats) -> Floats:
        return traced.shifted(shifts).reshape(len(shifts), *value.shape)

    def along_own(steps: Floats) -> Floats:
        """Move each quantity (k, rows, quantities) in its own direction."""
        each = (at(steps[:, None, :, j] * directions[..., j])[..., j] for j in range(value.shape[1]))
        return np.stack(list(each), axis=-1)

    step = _NODES[3]
    above, below = np.split(at(step * np.concatenate([root, -root])), 2)
    slopes = above - below
    directions = np.einsum("ajn,anq->jnq", root, slopes / (np.linalg.norm(slopes, axis=0) + 1e-300))
    curve = np.insert(along_own(np.multiply.outer(np.delete(_NODES, 2), np.ones(value.shape))), 2, value, axis=0)
    rises = np.diff(curve, axis=0)
    inner = rises[1:3]
    outer = rises[::3]
    across = ((above + below - 2 * value).sum(axis=0) - (inner[1] - inner[0])) / step**2
    bend = np.divide(across * step, inner.sum(axis=0), out=np.zeros(value.shape), where=across != 0)
    is_gentle = ((outer >= _RISES[0] * inner) & (outer <= _RISES[1] * inner) & (inner >= 0)).all(axis=0)
    bend[~(is_gentle & (np.abs(bend) < _MOST_BENT))] = np.nan
    ends = along_own(quantiles[:, None, None] + np.nan_to_num(bend))
    deviations = curve - np.average(curve, axis=0, weights=_WEIGHTS)
    spread = np.sqrt(np.average(deviations**2, axis=0, weights=_WEIGHTS) + across**2 / 2)
    return np.asarray((np.concatenate([spread[None], ends]) + 0 * bend).reshape(-1, *centre.shape))


def _row_roots(predictors: Sequence[Columns], covariance: CovarianceMatrix) -> Floats:
    """Give the columns (first axis) of the Cholesky factor of each row's covariance, which may be singular."""
    rest = np.empty((len(predictors), len(predictors), len(predictors[0])))
    for j, k in combinations_with_replacement(range(len(predictors)), 2):
        rest[j, k] = rest[k, j] = row_covariances(predictors[j], predictors[k], covariance)
    least = 1e-10 * rest.diagonal().T
    root = np.zeros_like(rest)
    for j, column in enumerate(root):
        column[:] = rest[j] / np.sqrt(np.where(rest[j, j] > least[j], rest[j, j], np.inf))
        rest -= column[:, None] * column
    used = root.any(axis=(1, 2))
    used[0] = True
    return np.asarray(root[used])


def summed_gradient(traced: Traced, members: Indexed, direct: Integers) -> Floats:
    """Give the value and gradient (1 + p, groups, quantities) of each group's weighted sum of a function.

    The function may read the coefficients at ``direct`` other than through predictors. If it reads more, this is NaN.
    """
    centre, draw = traced.probes
    count = len(traced.predictors)
    # A separated level's rows move by millions, and some rows lack a predictor, so neither may set the step.
    distances = [np.median(x[x > 0]) if x.any() else 0.0 for x in np.abs(traced.values[:, 1] - traced.values[:, 0])]
    steps = _STEP * np.append(distances, np.abs(draw - centre)[direct])
    moves = np.vstack([np.zeros(len(steps)), np.diag(steps), -np.diag(steps)])
    vectors = np.full((len(moves), len(centre)), np.nan)
    vectors[:, direct] = centre[direct] + moves[:, count:]
    values = traced.shifted(moves[:, :count, None], vectors).reshape(len(moves), len(members.index), -1)
    above, below = np.split(values[1:], 2)
    slopes = (above - below) / (2 * np.where(steps > 0, steps, 1))[:, None, None]

    total = np.zeros((1 + len(centre), members.levels, values.shape[-1]))
    for j in range(values.shape[-1]):
        total[0, :, j] = members.transpose_times(values[0, :, j])
        for position, own in zip(direct, slopes[count:, :, j], strict=True):
            total[1 + position, :, j] = members.transpose_times(own)
        for columns, own in zip(traced.predictors, slopes[:count, :, j], strict=True):
            for block, positions in columns.pieces:
                total[1 + positions, :, j] += cross(members, own.copy(), block).T
    return total
