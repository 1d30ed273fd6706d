"""What is seen of a response: a point, an interval or nothing. The probability of each follows from its family's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import internal, unbound


class Observations(NamedTuple):
    """The rows of a response. Each is the point ``y`` if ``upper`` equals it, and otherwise lies in (y, upper].

    A missing one lies between the infinities. ``trials`` is 1 for a family that has none.
    """

    y: Floats
    upper: Floats
    trials: Floats


class Point(NamedTuple):
    """One row for compiled code, with its link's code. A family reads what it needs, so fields can be added."""

    y: float
    upper: float
    trials: float
    link: int


#: A log probability, and its first three derivatives with respect to the predictor.
type Terms = tuple[float, float, float, float]
type LogDensity = Callable[[Point, float], Terms]
#: Gives log P(Y ≤ y) for a sign of 1, and log P(Y > y) for -1.
type LogTail = Callable[[Point, float, float], Terms]
#: Adds a weight times a point's log density at many predictors to an array.
type AddLogDensities = Callable[[Point, float, Floats, Floats], None]

# A family's own functions, to which the templates below are `bound`.
log_density: LogDensity = unbound
log_tail: LogTail = unbound

_CERTAIN = (0.0, 0.0, 0.0, 0.0)
_IMPOSSIBLE = (-np.inf, 0.0, 0.0, 0.0)
_NEGLIGIBLE = -40.0


def log_probability(point: Point, predictor: float) -> Terms:
    """Give the log density of a point, or the log probability of an interval, from the nearer tail."""
    if point.y == point.upper:
        return log_density(point, predictor)
    top = Point(point.upper, point.upper, point.trials, point.link)
    below = log_tail(point, 1.0, predictor) if point.y > -np.inf else _IMPOSSIBLE
    if below[0] < -math.log(2):
        return _log_sum(log_tail(top, 1.0, predictor) if top.y < np.inf else _CERTAIN, -1.0, below)
    above = log_tail(top, -1.0, predictor) if top.y < np.inf else _IMPOSSIBLE
    return _log_sum(log_tail(point, -1.0, predictor), -1.0, above)


def summed_tail(point: Point, sign: float, predictor: float) -> Terms:
    """Give a `LogTail` of a count with one mode, by adding up the probabilities that fall away from y."""

    def at(y: float) -> Terms:
        return log_density(Point(y, y, point.trials, point.link), predictor) if y >= 0 else _IMPOSSIBLE

    y = np.floor(point.y)
    step = -1.0 if y < 0 or at(y + 1)[0] > at(y)[0] else 1.0
    y += step > 0
    total = at(y)
    term = at(y + step)
    while term[0] > total[0] + _NEGLIGIBLE:
        total = _log_sum(total, 1.0, term)
        y += step
        term = at(y + step)
    return total if step != sign else _log_sum(_CERTAIN, -1.0, total)


@internal
def _log_sum(a: Terms, sign: float, b: Terms) -> Terms:
    """Give log(exp(a) ± exp(b)), for b up to about a."""
    if b[0] == -np.inf:
        return a
    ratio = sign * math.exp(b[0] - a[0])
    share = ratio / (1 + ratio)
    spread = share / (1 + ratio)
    gap = b[1] - a[1]
    bend = b[2] - a[2]
    third = a[3] + share * (b[3] - a[3]) + spread * gap * (3 * bend + (1 - 2 * share) * gap**2)
    return a[0] + math.log1p(ratio), a[1] + share * gap, a[2] + share * bend + spread * gap**2, third
