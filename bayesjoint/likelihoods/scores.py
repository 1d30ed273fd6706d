"""The margins of a joint model on a tape: each response's normal score, as a point, an interval or nothing.

A response array has a row of `sides` for each margin, and then the values of those that are not binary.
"""

from collections.abc import Sequence

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.families.base import Family
from bayesjoint.families.catalogue import MARGINS
from bayesjoint.families.observations import Point
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.numerics import links
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.boxes import ABOVE, BELOW, BETWEEN, FREE, POINT
from bayesjoint.numerics.jit import internal, switch
from bayesjoint.numerics.scalar_jets import Jet
from bayesjoint.numerics.tape import NONE, TOTAL, Tape, put, record

#: What a row says of a response. A binary one is at most 0 or at least 1. An ordinal margin that stands for a time
#: can be at an instant: on its first cut point, which moves at the rate of its second predictor.
UNSEEN, AT_MOST, AT_LEAST, EXACTLY, INSTANT = 0, -1, 1, 2, 3
#: The columns of a table of margins: the family's and the link's codes, the last category, the place of the second
#: predictor, the response's row of values, and the place of the score's lower limit.
FAMILY, LINK, TOP, SECOND, VALUES, LOWER = range(6)
COLUMNS = 6
#: A count whose scores are nearer than this is a point with its own probability. That errs by about the width squared
#: over 24, which is less than their difference would lose.
_NARROW = 1e-3

_KINDS = tuple(MARGINS.values())
_log_density = switch(*(kind.log_density for kind in _KINDS))
_second_terms = switch(*(kind.second_terms for kind in _KINDS))
_normal_score = switch(*(kind.normal_score for kind in _KINDS if kind.normal_score))


def table_of(families: Sequence[Family], pairs: int) -> Integers:
    """Describe margins whose predictors come before the copula's, the dispersions' and then the categories' widths."""
    table = np.full((len(families), COLUMNS), NONE)
    table[:, FAMILY] = [_KINDS.index(type(family)) for family in families]
    table[:, LINK] = [family.link.code for family in families]
    table[:, TOP] = [1 if family.categories is None else len(family.categories) - 1 for family in families]
    seconds = [j for j, family in enumerate(families) if family.dispersion]
    seconds += [j for j, family in enumerate(families) if isinstance(family, Ordinal)]
    valued = [j for j, family in enumerate(families) if not family.binary]
    two_sided = [j for j in valued if families[j].discrete]
    table[seconds, SECOND] = len(families) + pairs + np.arange(len(seconds))
    table[valued, VALUES] = len(families) + np.arange(len(valued))
    table[two_sided, LOWER] = len(families) + pairs + len(seconds) + np.arange(len(two_sided))
    return table


#: A row of that table. As an array, it would have its references counted in every call.
type Codes = tuple[int, int, int, int, int, int]


@internal
def _density(family: int, point: Point, predictor: float) -> Jet:
    value, first, second, _ = _log_density(family, (point, predictor))
    by_second, mixed, twice, _ = _second_terms(family, (point, predictor))
    return value, first, by_second, second, mixed, twice


@internal
def _score(family: int, point: Point, predictor: float, strict: np.bool_) -> Jet:
    found: Jet = _normal_score(family, (point, predictor, strict))
    return found


@internal
def _read(margin: Codes, side: int, point: Point, predictor: float, alone: bool) -> tuple[int, Jet, Jet, Jet]:
    """Give what is known of a score, the margin's own share of the log-likelihood, its limit and its lower limit."""
    family = margin[FAMILY]
    zero = jets.constant(0.0)
    if side == INSTANT:
        value, slope, curvature = links.log_density(point.link, -predictor)
        density = jets.add((value, -slope, 0.0, curvature, 0.0, 0.0), jets.log(jets.second(point.second)))
        return (
            (FREE, density, zero, zero)
            if alone
            else (POINT, density, _score(family, point, predictor, np.False_), zero)
        )
    if alone and (side == EXACTLY or margin[VALUES] == NONE):
        return FREE, _density(family, point, predictor), zero, zero
    upper = jets.constant(np.inf) if side == AT_LEAST else _score(family, point, predictor, np.False_)
    if side == EXACTLY and margin[LOWER] == NONE:
        return POINT, _density(family, point, predictor), upper, zero
    lower = jets.constant(-np.inf) if side == AT_MOST else _score(family, point, predictor, np.True_)
    if lower[0] == np.inf or upper[0] == -np.inf:
        return FREE, jets.constant(-np.inf), zero, zero
    if lower[0] == -np.inf and upper[0] == np.inf:
        return FREE, zero, zero, zero
    if lower[0] == -np.inf:
        return (FREE, jets.log_normal_cdf(upper), zero, zero) if alone else (BELOW, zero, upper, zero)
    if upper[0] == np.inf:
        reflected = jets.linear(lower, -1.0, 0.0)
        return (FREE, jets.log_normal_cdf(reflected), zero, zero) if alone else (ABOVE, zero, lower, zero)
    if upper[0] - lower[0] > _NARROW:
        return BETWEEN, zero, upper, lower
    return POINT, _density(family, point, predictor), jets.linear(jets.add(upper, lower), 0.5, 0.0), zero


@internal
def record_scores(tape: Tape, response: Floats, start: int, table: Integers, coupled: bool) -> Integers:
    """Replace each margin's predictor by its score, for the response's rows from ``start``. Give the scores' kinds.

    A response that no copula ties to another needs no score, and its whole log probability goes into the total.
    """
    size = len(table)
    values = tape.values
    total = tape.total
    rows = len(total)
    kinds = np.zeros((size, rows), np.intp)
    seen = np.zeros(rows, np.intp)
    for j in range(size if coupled else 0):
        for row in range(rows):
            seen[row] += response[j, start + row] != UNSEEN
    for j in range(size):
        margin = (table[j, 0], table[j, 1], table[j, 2], table[j, 3], table[j, 4], table[j, 5])
        of_share = record(tape, TOTAL, j, margin[SECOND], NONE)
        of_lower = record(tape, margin[LOWER], j, margin[SECOND], NONE) if margin[LOWER] != NONE else of_share
        of_limit = record(tape, j, j, margin[SECOND], NONE)
        for row in range(rows):
            share = limit = lower = jets.constant(0.0)
            side = int(response[j, start + row])
            if side != UNSEEN:
                y = 1.0 * (side > 0) if margin[VALUES] == NONE else response[margin[VALUES], start + row]
                second = 0.0 if margin[SECOND] == NONE else values[margin[SECOND], row]
                point = Point(y, float(margin[TOP]), margin[LINK], second)
                kinds[j, row], share, limit, lower = _read(margin, side, point, values[j, row], seen[row] < 2)
            total[row] += put(of_share, row, share)
            values[j, row] = put(of_limit, row, limit)
            if margin[LOWER] != NONE:
                values[margin[LOWER], row] = put(of_lower, row, lower)
    return kinds
