"""A function's mean over many rows under many draws, from a sample of the rows."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.row_functions import COSTLY, RowFunction, Selection, at_one, averaged, row_slices
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.linearization import Traced, summed_gradient
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.blocks import Indexed

#: Of a cheap function's rows, so many are sampled in all and at least so many in each group.
_SAMPLED = 2000
_SAMPLED_IN_A_GROUP = 200
_FEW_VECTORS = 2


def mean_of(
    fitted: Fitted[Specification],
    function: RowFunction,
    weights: Floats,
    groups: Integers | None = None,
    sampled: int | None = None,
    width: int = 1,
) -> Callable[[Floats], Floats]:
    """Make a function's `averaged`, which is exact for a few vectors and, if the rows are many, quick for more.

    It is then the exact mean over a sample of each group's rows, and what all rows add to that is taken as linear in
    the coefficients. A costly function names a small number of ``sampled`` rows.
    """
    width = COSTLY if sampled else width
    whole = averaged(function, weights, groups, width)
    member = np.zeros(len(weights), np.intp) if groups is None else groups
    count = int(member.max()) + 1
    size = sampled or max(_SAMPLED // count, _SAMPLED_IN_A_GROUP)
    if len(weights) <= (2 if sampled else 5) * size * count:
        return whole

    @cache
    def quick() -> Callable[[Floats], Floats]:
        centre = fitted.draws.typical
        values = at_one(function, centre, len(weights))
        picks = _stratified(values.reshape(len(weights), -1).mean(axis=1), weights, member, size)

        def on_picks(coefficients: Floats, rows: Selection) -> Floats:
            return function(coefficients, picks[rows])

        part = averaged(on_picks, np.ones(len(picks)), member[picks], width)
        everywhere = _expansion(fitted, function, weights, member, width)
        gap = everywhere - _expansion(fitted, on_picks, np.ones(len(picks)), member[picks], width)
        exact = averaged(lambda _, rows: values[None, rows], weights, member)(centre[None])
        if not np.isfinite(gap).all() or not np.allclose(everywhere[0].ravel(), exact.ravel(), rtol=1e-3, atol=0):
            return whole
        level = exact - part(centre[None])
        slopes = gap[1:].reshape(len(centre), *exact.shape[1:])
        return lambda vectors: (
            part(vectors) + level + np.tensordot(vectors, slopes, 1) - np.tensordot(centre, slopes, 1)
        )

    return lambda coefficients: whole(coefficients) if len(coefficients) <= _FEW_VECTORS else quick()(coefficients)


def _stratified(values: Floats, weights: Floats, member: Integers, size: int) -> Integers:
    """Pick the rows at evenly spaced weighted quantiles of each group's values."""
    order = np.lexsort((values, member))
    totals = np.bincount(member, weights)
    marks = totals.cumsum()[:, None] - totals[:, None] * (np.arange(size) + 0.5) / size
    return order[np.searchsorted(weights[order].cumsum(), marks.ravel())]


def _expansion(
    fitted: Fitted[Specification], function: RowFunction, weights: Floats, member: Integers, width: int
) -> Floats:
    """Give `summed_gradient` for the groups' means."""
    layout = fitted.specification.layout
    probes = np.vstack([fitted.draws.typical, fitted.draws.vectors[0]])
    direct = np.setdiff1d(np.arange(len(layout)), np.concatenate(list(layout.positions.values())))
    members = Indexed(None, int(member.max()) + 1, member, weights / np.bincount(member, weights)[member])

    def part(rows: slice) -> Floats:
        return summed_gradient(Traced.of(function, rows, probes)[0], members.take(rows), direct)

    return np.asarray(sum(parallel_map(part, row_slices(len(weights), width * (16 + 2 * len(direct))))))
