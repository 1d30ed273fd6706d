"""Numbers that carry their first and second derivatives in two variables, for compiled code."""

import math

from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.normal import log_cdf_and_slope, lower_quantile

#: A value, and its derivatives with respect to a, b, aa, ab and bb.
type Jet = tuple[float, float, float, float, float, float]

ONE = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@internal
def constant(value: float) -> Jet:
    """Give a number that depends on neither variable."""
    return value, 0.0, 0.0, 0.0, 0.0, 0.0


@internal
def first(value: float) -> Jet:
    """Give the variable a."""
    return value, 1.0, 0.0, 0.0, 0.0, 0.0


@internal
def second(value: float) -> Jet:
    """Give the variable b."""
    return value, 0.0, 1.0, 0.0, 0.0, 0.0


@internal
def linear(x: Jet, factor: float, shift: float) -> Jet:
    """Give factor · x + shift."""
    return factor * x[0] + shift, factor * x[1], factor * x[2], factor * x[3], factor * x[4], factor * x[5]


@internal
def add(x: Jet, y: Jet) -> Jet:
    """Give x + y."""
    return x[0] + y[0], x[1] + y[1], x[2] + y[2], x[3] + y[3], x[4] + y[4], x[5] + y[5]


@internal
def subtract(x: Jet, y: Jet) -> Jet:
    """Give x - y."""
    return add(x, linear(y, -1.0, 0.0))


@internal
def multiply(x: Jet, y: Jet) -> Jet:
    """Give x y."""
    aa = x[0] * y[3] + 2 * x[1] * y[1] + x[3] * y[0]
    ab = x[0] * y[4] + x[1] * y[2] + x[2] * y[1] + x[4] * y[0]
    bb = x[0] * y[5] + 2 * x[2] * y[2] + x[5] * y[0]
    return x[0] * y[0], x[0] * y[1] + x[1] * y[0], x[0] * y[2] + x[2] * y[0], aa, ab, bb


@internal
def through(x: Jet, value: float, slope: float, curvature: float) -> Jet:
    """Apply a function, given its value and two derivatives here."""
    aa = slope * x[3] + curvature * x[1] * x[1]
    ab = slope * x[4] + curvature * x[1] * x[2]
    bb = slope * x[5] + curvature * x[2] * x[2]
    return value, slope * x[1], slope * x[2], aa, ab, bb


@internal
def divide(x: Jet, y: Jet) -> Jet:
    """Give x / y."""
    inverse = 1 / y[0]
    return multiply(x, through(y, inverse, -inverse * inverse, 2 * inverse * inverse * inverse))


@internal
def exp(x: Jet) -> Jet:
    """Give eˣ."""
    value = math.exp(x[0])
    return through(x, value, value, value)


@internal
def log(x: Jet) -> Jet:
    """Give log x."""
    return through(linear(x, 1 / x[0], 0.0), math.log(x[0]), 1.0, -1.0)


@internal
def softplus(x: Jet) -> Jet:
    """Give log(1 + eˣ), without overflow."""
    odds = math.exp(-abs(x[0]))
    slope = (1 if x[0] > 0 else odds) / (1 + odds)
    return through(x, max(x[0], 0.0) + math.log1p(odds), slope, odds / (1 + odds) ** 2)


@internal
def log_complement(x: Jet) -> Jet:
    """Give log(1 - eˣ)."""
    rest = -math.expm1(x[0])
    return through(linear(x, 1 / rest, 0.0), math.log(rest), rest - 1, rest - 1)


@internal
def log_normal_cdf(x: Jet) -> Jet:
    """Give log Φ(x)."""
    value, slope = log_cdf_and_slope(x[0])
    return through(x, value, slope, -slope * (x[0] + slope))


@internal
def score_of_tail(log_tail: Jet, sign: float) -> Jet:
    """Give the normal score that has this log probability below it (``sign`` 1) or above it (-1)."""
    if log_tail[0] > -math.log(2):
        log_tail = log_complement(log_tail)
        sign = -sign
    if log_tail[0] == -math.inf:
        return constant(-sign * math.inf)
    score = lower_quantile(log_tail[0])
    ratio = log_cdf_and_slope(score)[1]
    return through(log_tail, sign * score, sign / ratio, sign * (score + ratio) / ratio**2)
