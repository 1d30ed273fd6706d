"""One of the `pairs`, where each variable is a point or an interval on the scale of normal scores."""

import math

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.copulas.pairs import conditional_odds, log_density, log_quadrant
from bayesjoint.numerics.boxes import ABOVE, BETWEEN, FREE, POINT, Places, is_interval
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.links import PROBIT, log_odds
from bayesjoint.numerics.tape import NONE, Adjoint, Tape, fill
from bayesjoint.numerics.triple_jets import Jet, chained, softplus

#: A score's log odds, with their slope and curvature.
type Odds = tuple[float, tuple[float, float]]
#: What a row says of a variable: its kind, and the log odds of its limit and of its lower limit.
type Side = tuple[int, Odds, Odds]


@internal
def _log_odds(z: float) -> Odds:
    odds, slope, curvature = log_odds(PROBIT, z)
    return odds, (slope, curvature)


@internal
def _side(kind: int, values: Floats, limit: int, lower: int, row: int) -> Side:
    odds = _log_odds(values[limit, row])
    return kind, odds, _log_odds(values[lower, row]) if kind == BETWEEN else odds


@internal
def _sign(form: Floats, given: int, own: Side, other: Side, dependence: float) -> float:
    """Say which way a variable's tails face. Those of a two-sided interval face away from its conditional median."""
    if own[0] != BETWEEN:
        return float(own[0])
    kind, (upper, _), (lower, _) = other
    # The other variable is taken at its point that is nearest to its median.
    nearest = upper if kind == POINT else max(upper, 0.0) if kind == ABOVE else min(upper, 0.0)
    nearest = max(nearest, lower) if kind == BETWEEN else nearest
    middle = (own[1][0] + own[2][0]) / 2
    a, b = (middle, nearest) if given else (nearest, middle)
    return 1.0 if conditional_odds(form, given, a, b, dependence).value < 0 else -1.0


@internal
def _corner(
    form: Floats, first: Odds, second: Odds, c: float, signs: tuple[float, float], order: int, tolerance: float
) -> Jet:
    """Give the log density or probability at two limits. The sign of a point is `POINT`."""
    if signs[0] == POINT and signs[1] == POINT:
        found = log_density(form, first[0], second[0], c)
    elif signs[0] == POINT or signs[1] == POINT:
        given = int(signs[1] == POINT)
        found = -softplus(conditional_odds(form, given, first[0], second[0], c) * -signs[1 - given])
    else:
        found = log_quadrant(form, first[0], second[0], c, signs[0], signs[1], order, tolerance)
    return chained(found, first[1], second[1])


@internal
def _add_moments(term: Jet, weight: float, places: tuple[int, int, int], first: Floats, second: Floats) -> None:
    """Add a weight times the derivatives of e^term, over that, to those of the sum."""
    for j in range(3):
        first[places[j]] += weight * term[1 + j]
        for k in range(j + 1):
            moment = term[4 + j * (j + 1) // 2 + k] + term[1 + j] * term[1 + k]
            second[min(places[j], places[k]), max(places[j], places[k])] += weight * moment


@internal
def add_pair_copula(tape: Tape, kinds: Integers, places: Places, tolerance: float, form: Floats, out: Adjoint) -> None:
    """Add the copula's density of each row's points, times the probability of its intervals given them."""
    values = tape.values
    used = (0, 1, places.first_pair, places.lower[0], places.lower[1])
    for j in range(5 if out.order > 1 else 0):
        for k in range(j, 5):
            if used[j] != NONE and used[k] != NONE:
                fill(out.hessian, out.filled, used[j], used[k])
    slopes = np.empty(5)
    moments = np.empty((5, 5))
    for row in range(kinds.shape[1]):
        if (kinds[0, row] == FREE and not is_interval(kinds[1, row])) or (
            kinds[1, row] == FREE and kinds[0, row] == POINT
        ):
            continue
        first = _side(kinds[0, row], values, 0, used[3], row)
        second = _side(kinds[1, row], values, 1, used[4], row)
        c = values[used[2], row]
        signs = _sign(form, 1, first, second, c), _sign(form, 0, second, first, c)
        slopes.fill(0.0)
        moments.fill(0.0)
        whole = total = 0.0
        for j in range(1 + (first[0] == BETWEEN)):  # The outer corner, and then the inner ones with their signs.
            for k in range(1 + (second[0] == BETWEEN)):
                low = first[0] == BETWEEN and j == (signs[0] > 0), second[0] == BETWEEN and k == (signs[1] > 0)
                ends = first[2] if low[0] else first[1], second[2] if low[1] else second[1]
                term = _corner(form, ends[0], ends[1], c, signs, out.order, tolerance)
                whole = whole if j + k else term.value
                weight = (1 if j == k else -1) * math.exp(term.value - whole) if j + k else 1.0
                if weight != 0:
                    total += weight
                    _add_moments(term, weight, (3 * low[0], 1 + 3 * low[1], 2), slopes, moments)
        tape.total[row] += whole + math.log(total) if whole != -math.inf else whole
        for j in range(5 if out.order > 0 else 0):
            if used[j] != NONE:
                out.gradient[used[j], row] += slopes[j] / total
                for k in range(j, 5 if out.order > 1 else 0):
                    if used[k] != NONE:
                        out.hessian[used[j], used[k], row] += (moments[j, k] - slopes[j] * slopes[k] / total) / total
