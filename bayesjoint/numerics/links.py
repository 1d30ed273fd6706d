"""The probit, logit and complementary log-log distributions F, in log space with their derivatives."""

import math

from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI, ROOT_TWO_PI, log_cdf_and_slope, lower_quantile
from bayesjoint.numerics.vector_math import scaled_tail

#: The numbers by which kernels know the links.
PROBIT, LOGIT, CLOGLOG = range(3)
_CLOGLOG_MEDIAN = math.log(math.log(2))


@internal
def log_tail(link: int, sign: float, predictor: float) -> tuple[float, float, float, float]:
    """Give log F (``sign`` 1) or log(1 - F) (``sign`` -1), and its first three derivatives."""
    signed = sign * predictor
    if link == PROBIT:
        value, slope = log_cdf_and_slope(signed)
        gap = signed + slope
        return value, sign * slope, -slope * gap, sign * slope * (gap * (gap + slope) - 1)
    if link == LOGIT:
        odds = math.exp(-abs(signed))
        other = (1 if signed < 0 else odds) / (1 + odds)
        variance = odds / (1 + odds) ** 2
        return min(signed, 0.0) - math.log1p(odds), sign * other, -variance, sign * variance * (1 - 2 * other)
    rate = math.exp(predictor)
    if sign < 0:
        return -rate, -rate, -rate, -rate
    if rate < 1e-8:
        return predictor - rate / 2, 1 - rate / 2, -rate / 2, -rate / 2
    if rate > 700:
        return 0.0, 0.0, 0.0, 0.0
    slope = rate / math.expm1(rate)
    second = slope * (1 - rate - slope)
    return -math.log1p(slope / rate), slope, second, second * (1 - rate - slope) - slope * (rate + second)


@internal
def log_odds(link: int, predictor: float) -> tuple[float, float, float]:
    """Give log(F / (1 - F)) and its first two derivatives."""
    if link == LOGIT:
        return predictor, 1.0, 0.0
    if link == PROBIT:  # One tail gives both.
        size = abs(predictor)
        scaled = scaled_tail(size)
        tail = scaled * math.exp(-size * size / 2)
        slope = 1 / (ROOT_TWO_PI * scaled * (1 - tail))
        side = math.copysign(1.0, predictor)
        odds = size * size / 2 + math.log((1 - tail) / scaled)
        return side * odds, slope, side * slope * (slope * (1 - 2 * tail) - size)
    one = log_tail(link, 1.0, predictor)
    zero = log_tail(link, -1.0, predictor)
    return one[0] - zero[0], one[1] - zero[1], one[2] - zero[2]


@internal
def normal_score(link: int, predictor: float) -> tuple[float, float, float]:
    """Give Φ⁻¹(F(predictor)) and its first two derivatives, working from the nearer tail."""
    if link == PROBIT:
        return predictor, 1.0, 0.0
    sign = 1.0 if predictor < (_CLOGLOG_MEDIAN if link == CLOGLOG else 0.0) else -1.0
    value, first, second, _ = log_tail(link, sign, predictor)
    score = lower_quantile(value)
    ratio = log_cdf_and_slope(score)[1]
    slope = first / ratio
    return sign * score, sign * slope, sign * (second / ratio + (score + ratio) * slope * slope)


@internal
def log_density(link: int, predictor: float) -> tuple[float, float, float]:
    """Give log F' and its first two derivatives."""
    if link == PROBIT:
        return -predictor * predictor / 2 - LOG_ROOT_TWO_PI, -predictor, -1.0
    if link == LOGIT:
        value, first, second, _ = log_tail(link, 1.0, predictor)
        return 2 * value - predictor, 2 * first - 1, 2 * second
    rate = math.exp(predictor)
    return predictor - rate, 1 - rate, -rate
