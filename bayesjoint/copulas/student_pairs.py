"""The Student-t copula of two variables, compiled. Its functions take the log odds of u and v, and a Cholesky entry.

Compiled code cannot call SciPy and be cached, so the t distribution's quantiles and tails are interpolated in tables.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.numerics import vector_math
from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.log_concave import integrator
from bayesjoint.numerics.triple_jets import Jet, exp, log, log1p, softplus, through

_PANELS = 40
_TERMS = 14
#: A table has the end of its range, and then each panel's Chebyshev series. It is of a function of asinh(x).
_TABLE = 1 + _PANELS * _TERMS
#: The constants have the degrees of freedom ν, the log densities at zero for ν and for ν + 1, and the two tables.
_QUANTILES = 3
_TAILS = _QUANTILES + _TABLE
_LARGEST_ODDS = 660.0
#: Beyond this, a tail's ratio to its leading term has reached its limit.
_FAR = 1e8


def _tabulated(function: Callable[[Floats], Floats], end: float) -> Floats:
    nodes = chebyshev.chebpts1(_TERMS)
    points = (np.arange(_PANELS) + (nodes[:, None] + 1) / 2) * np.arcsinh(end) / _PANELS
    return np.append(np.arcsinh(end), chebyshev.chebfit(nodes, function(np.sinh(points)), _TERMS - 1).T)


def _log_peak(df: float) -> float:
    return float(-np.log(df) / 2 - special.betaln(df / 2, 0.5))


@cache
def constants(df: float) -> Floats:
    """Give what the functions below need to know of a copula."""

    def quantile(odds: Floats) -> Floats:
        log_wanted = special.log_expit(-odds)
        t = np.exp((_log_peak(df) + (df - 1) / 2 * np.log(df) - log_wanted) / df)  # The tail's power law.
        near = t < _FAR * df  # SciPy's quantile fails further out, and a Newton step repairs its last digits.
        rough = -special.stdtrit(df, np.exp(log_wanted[near]))
        log_tail = np.log(special.stdtr(df, -rough))
        log_density = _log_peak(df) - (df + 1) / 2 * np.log1p(rough * rough / df)
        t[near] = rough + np.exp(log_tail - log_density) * (log_tail - log_wanted[near])
        return np.asarray(np.arcsinh(t))

    def log_ratio(t: Floats) -> Floats:
        leading = -df / 2 * np.log1p(t * t / (df + 1)) - np.log1p(t * t) / 2
        return np.asarray(np.log(special.stdtr(df + 1, -t)) - leading)

    ends = np.geomspace(1, _FAR, 200)
    far = ends[special.stdtr(df + 1, -ends) > 1e-290][-1]
    tables = _tabulated(quantile, min(_LARGEST_ODDS, 330 * df)), _tabulated(log_ratio, far)
    return np.concatenate([[df, _log_peak(df), _log_peak(df + 1)], *tables])


@internal
def _interpolated(known: Floats, table: int, x: float) -> float:
    """Look up a value, which beyond the table's end is the last."""
    place = math.asinh(abs(x)) / known[table] * _PANELS
    if not place < _PANELS:
        place = _PANELS - 1e-12
    first = table + 1 + int(place) * _TERMS
    within = 2 * (place - int(place)) - 1
    ahead = behind = 0.0
    for term in range(first + _TERMS - 1, first, -1):  # Clenshaw's recurrence.
        ahead, behind = known[term] + 2 * within * ahead - behind, ahead
    return float(known[first] + within * ahead - behind)


@internal
def _quantile(known: Floats, odds: Jet) -> Jet:
    df = known[0]
    size = math.sinh(_interpolated(known, _QUANTILES, odds.value))
    t = math.copysign(size, odds.value) if math.asinh(abs(odds.value)) <= known[_QUANTILES] else math.nan
    small = math.exp(-abs(odds.value))
    slope = math.exp((df + 1) / 2 * math.log1p(t * t / df) - known[1] - abs(odds.value)) / (1 + small) ** 2
    tilt = math.copysign((1 - small) / (1 + small), odds.value)
    return through(odds, t, slope, slope * ((df + 1) * t / (df + t * t) * slope - tilt))


@internal
def _standardized(df: float, given: Jet, other: Jet, entry: Jet) -> tuple[Jet, Jet]:
    """Give the other quantile as a t variable of ν + 1 degrees given the first, and the log slope between them."""
    log_length = log1p(entry * entry) / 2.0
    log_spread = log((given * given + df) / (df + 1)) / 2.0
    return (other * exp(log_length) - entry * given) * exp(-log_spread), log_length - log_spread


@internal
def _odds_given(known: Floats, given: Jet, other: Jet, entry: Jet) -> Jet:
    df = known[0]
    standard = _standardized(df, given, other, entry)[0]
    t = standard.value
    spread = math.log1p(t * t / (df + 1))
    log_tail = _interpolated(known, _TAILS, t) - df / 2 * spread - math.log1p(t * t) / 2
    tail = math.exp(log_tail)
    slope = math.exp(known[2] - (df + 2) / 2 * spread - log_tail) / (1 - tail)
    side = math.copysign(1.0, t)
    bend = side * (1 - 2 * tail) * slope - (df + 2) * t / (df + 1 + t * t)
    return through(standard, side * (math.log1p(-tail) - log_tail), slope, slope * bend)


@internal
def conditional_odds(known: Floats, first: Jet, second: Jet, entry: Jet) -> Jet:
    """Give the log odds of P(V ≤ v | U = u)."""
    return _odds_given(known, _quantile(known, first), _quantile(known, second), entry)


@internal
def log_density(known: Floats, first: Jet, second: Jet, entry: Jet) -> Jet:
    """Give the log density."""
    df = float(known[0])
    y = _quantile(known, second)
    t, log_slope = _standardized(df, _quantile(known, first), y, entry)
    conditional = log1p(t * t / (df + 1)) * (-(df + 2) / 2) + log_slope
    return conditional + log1p(y * y / df) * ((df + 1) / 2) + float(known[2] - known[1])


@inlined
def _along_correlation(x: float, terms: tuple[float, float, float, float]) -> tuple[float, float]:
    """Give π ∂P/∂ρ dρ/dx at ρ = tanh(x), up to a factor (Genz 2004, equation 7)."""
    df, level, of_sum, of_difference = terms
    up = vector_math.exp(2 * x)
    down = 1 / up
    exponent = -df / 2 * vector_math.log(level + of_sum * down + of_difference * up)
    return exponent - abs(x), 1 / (1 + (up if x < 0 else down))


_integrate_correlation = integrator(_along_correlation)


@internal
def _log_probability(df: float, x: float, y: float, entry: float, tolerance: float) -> float:
    """Give the log of what P gains from a correlation of -1, by an integrand that is positive."""
    growth = (x * x + y * y) / df
    of_sum = (x + y) ** 2 / (4 * df * (1 + growth))
    of_difference = (x - y) ** 2 / (4 * df * (1 + growth))
    terms = (df, 1 / (1 + growth) + of_sum + of_difference, of_sum, of_difference)
    return _integrate_correlation(terms, math.asinh(entry), tolerance) - math.log(math.pi) - df / 2 * math.log1p(growth)


@internal
def log_quadrant(known: Floats, first: Jet, second: Jet, entry: Jet, tolerance: float) -> Jet:
    """Give log P(U ≤ u, V ≤ v), where each argument is its own variable or minus that.

    The value is an integral. Its first derivatives have closed forms, whose jets give the second.
    """
    df = known[0]
    x = _quantile(known, first)
    y = _quantile(known, second)
    value = _log_probability(df, x.value, y.value, entry.value, tolerance)
    minus_log_u = softplus(-first)
    minus_log_v = softplus(-second)
    overlap = first.value + second.value
    if overlap > 0:  # At a correlation of -1, P is u + v - 1.
        least = math.log(-math.expm1(-overlap)) - minus_log_u.value - minus_log_v.value
        value = max(value, least) + math.log1p(math.exp(-abs(value - least)))

    by_first = -first - minus_log_u * 2.0 - softplus(-_odds_given(known, x, y, entry))
    by_second = -second - minus_log_v * 2.0 - softplus(-_odds_given(known, y, x, entry))
    log_length = log1p(entry * entry)
    residual = y * exp(log_length / 2.0) - entry * x
    by_entry = log1p((x * x + residual * residual) / df) * (-df / 2) - log_length
    a = first.a * math.exp(by_first.value - value)
    b = second.b * math.exp(by_second.value - value)
    c = entry.c * math.exp(by_entry.value - value) / (2 * math.pi)
    with_entry = c * (by_entry.a - a), c * (by_entry.b - b), c * (by_entry.c - c)
    return Jet(value, a, b, c, a * (by_first.a - a), a * (by_first.b - b), b * (by_second.b - b), *with_entry)
