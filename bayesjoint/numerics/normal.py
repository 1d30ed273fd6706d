"""The univariate normal distribution in log space, accurate however far into a tail."""

import math

from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.vector_math import scaled_tail

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
ROOT_TWO_PI = math.sqrt(2 * math.pi)


@internal
def log_cdf_and_slope(x: float) -> tuple[float, float]:
    """Give log Φ(x) and its derivative φ(x) / Φ(x)."""
    scaled = scaled_tail(abs(x))
    if x < 0:
        return math.log(scaled) - x * x / 2, 1 / (ROOT_TWO_PI * scaled)
    bell = math.exp(-x * x / 2)
    return math.log1p(-bell * scaled), bell / (ROOT_TWO_PI * (1 - bell * scaled))


@internal
def log_cdf(x: float) -> float:
    """Give log Φ(x)."""
    return log_cdf_and_slope(x)[0]


@internal
def lower_quantile(log_probability: float) -> float:
    """Give Φ⁻¹(p) from log p, for p up to about a half."""
    t = math.sqrt(-2 * log_probability)
    # Abramowitz and Stegun's 26.2.23 gives three digits, and each of Halley's steps triples them.
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    for _ in range(2):
        value, slope = log_cdf_and_slope(x)
        step = (log_probability - value) / slope
        x += step / (1 - step * (x + slope) / 2)
    return x
