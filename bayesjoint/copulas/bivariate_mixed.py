"""Any copula of two variables, each of which is a point or an interval on the scale of normal scores."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.special import log_ndtr

from bayesjoint.arrays import Floats, Integers
from bayesjoint.copulas.base import Copula
from bayesjoint.numerics.boxes import ABOVE, BETWEEN, FREE, POINT
from bayesjoint.numerics.jets import Jet, compose, exp, log, log_complement, softplus, where
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI


def log_likelihood(
    copula: Copula, kinds: Integers, limits: Sequence[Jet], lowers: Sequence[Jet], dependence: Jet, tolerance: float
) -> Jet:
    """Give the copula's density of a row's points, times the probability of its intervals given them."""
    found = (0 * dependence).map(np.array)
    for pattern in np.unique(kinds, axis=1).T.tolist():
        rows = (pattern == kinds.T).all(axis=1)
        ends = [[_log_odds(upper[rows]), _log_odds(lower[rows])] for upper, lower in zip(limits, lowers, strict=True)]
        if pattern == [POINT, POINT]:
            found[rows] = copula.log_density(ends[0][0], ends[1][0], dependence[rows])
        elif POINT in pattern and FREE not in pattern:
            given = pattern.index(POINT)
            other = pattern[1 - given]
            wanted = ends[1 - given][: 2 if other == BETWEEN else 1]
            odds = [copula.conditional_odds(given, ends[given][0], end, dependence[rows]) for end in wanted]
            found[rows] = _log_interval(other, odds)
        elif POINT not in pattern:
            found[rows] = _log_box(copula, pattern, ends, dependence[rows], tolerance)
    return found


def _log_normal_cdf(z: Jet) -> Jet:
    value = log_ndtr(z.value)
    slope = np.exp(-(z.value**2) / 2 - LOG_ROOT_TWO_PI - value)
    return z.through(value, slope, -slope * (z.value + slope))


def _log_odds(z: Jet) -> Jet:
    return _log_normal_cdf(z) - _log_normal_cdf(-z)


def _log_interval(kind: int, odds: Sequence[Jet]) -> Jet:
    """Give a log probability from the log odds of lying below the limit, and below any lower limit."""
    if kind != BETWEEN:
        return -softplus(odds[0] * -kind)
    upper, lower = odds
    return log_complement(upper - lower) - softplus(-upper) - softplus(lower)


def _log_box(
    copula: Copula, kinds: Sequence[int], ends: Sequence[Sequence[Jet]], dependence: Jet, tolerance: float
) -> Jet:
    """Add up orthants with their signs. Those of a two-sided interval face away from its conditional median."""
    order = (len(dependence.gradient) > 0) + (len(dependence.hessian) > 0)
    signs = np.array([_signs(copula, j, kinds, ends, dependence) for j in range(2)])
    terms = []
    for inner in product(*([False, True] if kind == BETWEEN else [False] for kind in kinds)):
        corner = [
            where(inside == (sign > 0), lower, upper) if kind == BETWEEN else upper
            for kind, inside, sign, (upper, lower) in zip(kinds, inner, signs, ends, strict=True)
        ]
        point = np.array([x.value for x in (*corner, dependence)])
        term = compose(copula.log_probability(point, signs, order, tolerance), [*corner, dependence])
        terms.append(((-1) ** sum(inner), term))
    (_, whole), *parts = terms
    if not parts:
        return whole
    return whole + log(sum((exp(term - whole) * parity for parity, term in parts), 0 * whole + 1))


def _signs(copula: Copula, j: int, kinds: Sequence[int], ends: Sequence[Sequence[Jet]], dependence: Jet) -> Floats:
    if kinds[j] != BETWEEN:
        return np.full(len(dependence.value), float(kinds[j]))
    upper, lower = (end.value for end in ends[1 - j])
    middle = (ends[j][0].value + ends[j][1].value) / 2
    # The other variable is taken at the point of its interval that is nearest to its median.
    nearest = np.maximum(upper, 0) if kinds[1 - j] == ABOVE else np.minimum(upper, 0)
    nearest = np.maximum(nearest, lower) if kinds[1 - j] == BETWEEN else nearest
    inputs = Jet.variables(np.array([nearest, middle, dependence.value]), 0)
    return np.where(copula.conditional_odds(1 - j, *inputs).value < 0, 1.0, -1.0)
