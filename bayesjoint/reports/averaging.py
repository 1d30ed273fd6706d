"""A function's mean over many rows under many draws, from a sample of the rows."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.row_functions import COSTLY, RowFunction, Selection, at_one, averaged, row_slices, summed
from bayesjoint.numerics.threads import parallel_map
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.linearization import Traced, summed_gradient
from bayesjoint.specifications.base import Specification
from bayesjoint.terms.blocks import Indexed

#: Of a cheap function's rows, so many are sampled in all and at least so many in each group.
_SAMPLED = 2000
_SAMPLED_IN_A_GROUP = 200
_FEW_VECTORS = 2
#: Curvature is sought along so many draws, at this multiple of their distance.
_PROBES = 3
_REACH = 2.0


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
        shares = weights / np.bincount(member, weights)[member]
        values = at_one(function, centre, len(weights))
        bends = _bends(fitted, function, values, width)
        if not np.isfinite(bends).all():
            return whole
        picks, multiples = _sampled(values.reshape(len(weights), -1).mean(axis=1), shares, bends, member, size)

        def on_picks(coefficients: Floats, rows: Selection) -> Floats:
            return function(coefficients, picks[rows])

        part = summed(on_picks, multiples, member[picks], width)
        everywhere = _expansion(fitted, function, shares, member, width)
        gap = everywhere - _expansion(fitted, on_picks, multiples, member[picks], width)
        exact = summed(lambda _, rows: values[None, rows], shares, member)(centre[None])
        if not np.isfinite(gap).all() or not np.allclose(everywhere[0].ravel(), exact.ravel(), rtol=1e-3, atol=0):
            return whole
        level = exact - part(centre[None])
        slopes = gap[1:].reshape(len(centre), *exact.shape[1:])
        level -= np.tensordot(centre, slopes, 1)
        return lambda vectors: part(vectors) + level + np.tensordot(vectors, slopes, 1)

    return lambda coefficients: whole(coefficients) if len(coefficients) <= _FEW_VECTORS else quick()(coefficients)


def _bends(fitted: Fitted[Specification], function: RowFunction, values: Floats, width: int) -> Floats:
    """Measure how far from linear each row's quantities are, by second differences along a few draws."""
    centre = fitted.draws.typical
    steps = _REACH * (fitted.draws.vectors[:_PROBES] - centre)
    vectors = centre + np.vstack([steps, -steps])

    def part(rows: slice) -> Floats:
        with np.errstate(all="ignore"):
            above, below = np.split(function(vectors, rows), 2)
            return np.asarray(np.abs(above + below - 2 * values[rows]).max(axis=0))

    parts = row_slices(len(values), 4 * len(vectors) * width)
    return np.concatenate(list(parallel_map(part, parts))).reshape(len(values), -1)


def _sampled(values: Floats, shares: Floats, bends: Floats, member: Integers, size: int) -> tuple[Integers, Floats]:
    """Pick rows at even steps through each group's values, and give their weights (Horvitz and Thompson 1952).

    Half of a row's chance goes by its share of the weight, and half by its share of what is not linear.
    """
    chances = shares.copy()
    for column in bends.T:
        own = shares * (column + 1e-200)
        chances += own / np.bincount(member, own)[member] / bends.shape[1]
    chances /= np.bincount(member, chances)[member]
    order = np.lexsort((values, member))
    marks = (np.arange((member.max() + 1) * size) + 0.5) / size
    picks, counts = np.unique(order[np.searchsorted(chances[order].cumsum(), marks)], return_counts=True)
    return picks, counts * shares[picks] / chances[picks] / size


def _expansion(
    fitted: Fitted[Specification], function: RowFunction, shares: Floats, member: Integers, width: int
) -> Floats:
    """Give `summed_gradient` for the groups' weighted sums."""
    layout = fitted.specification.layout
    probes = np.vstack([fitted.draws.typical, fitted.draws.vectors[0]])
    direct = np.setdiff1d(np.arange(len(layout)), np.concatenate(list(layout.positions.values())))
    members = Indexed(None, int(member.max()) + 1, member, shares)

    def part(rows: slice) -> Floats:
        return summed_gradient(Traced.of(function, rows, probes)[0], members.take(rows), direct)

    return np.asarray(sum(parallel_map(part, row_slices(len(shares), width * (16 + 2 * len(direct))))))
