"""Log normal probabilities of one row in up to three dimensions, accurate however far into a tail.

Those of two and three variables come from integrands that are positive, so that nothing cancels.
"""

import math

import numpy as np

from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.log_concave import integrator
from bayesjoint.numerics.vector_math import exp, scaled_tail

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


@inlined
def _density_along_correlation(x: float, limits: tuple[float, float]) -> tuple[float, float]:
    """Give π φ2(w1, w2; ρ) dρ/dx at ρ = tanh(x)."""
    w1, w2 = limits
    up = exp(2 * x)
    down = 1 / up
    exponent = -((w1 + w2) ** 2 * (1 + down) + (w1 - w2) ** 2 * (1 + up)) / 8
    return exponent - abs(x), 1 / (1 + (up if x < 0 else down))


_integrate_correlation = integrator(_density_along_correlation)


@internal
def log_pair(w1: float, w2: float, r: float, tolerance: float) -> float:
    """Give log Φ2(w1, w2; r), adding to its value at a correlation of -1."""
    grown = _integrate_correlation((w1, w2), math.atanh(r), tolerance) - math.log(math.pi)
    inner = log_cdf(-max(w1, w2))
    outer = log_cdf(min(w1, w2))
    if not inner < outer:
        return grown
    return float(np.logaddexp(grown, outer + math.log(-math.expm1(inner - outer))))


@internal
def given_first(w1: float, w2: float, w3: float, r12: float, r13: float, r23: float, tolerance: float) -> float:
    """Give the log derivative of Φ3 with respect to ``w1``."""
    spread2 = math.sqrt(1 - r12 * r12)
    spread3 = math.sqrt(1 - r13 * r13)
    partial = (r23 - r12 * r13) / (spread2 * spread3)
    others = log_pair((w2 - r12 * w1) / spread2, (w3 - r13 * w1) / spread3, partial, tolerance)
    return others - w1 * w1 / 2 - LOG_ROOT_TWO_PI


@internal
def _density_along_first(x: float, rest: tuple[float, float, float, float, float, float]) -> tuple[float, float]:
    return given_first(x, *rest), 1.0


_integrate_first = integrator(_density_along_first)


@internal
def log_triple(w1: float, w2: float, w3: float, r12: float, r13: float, r23: float, tolerance: float) -> float:
    """Give log Φ3(w; R) by integrating over the variable with the lowest limit."""
    if w2 < w1 and w2 <= w3:
        w1, w2, r13, r23 = w2, w1, r23, r13
    elif w3 < w1:
        w1, w3, r12, r23 = w3, w1, r23, r12
    return _integrate_first((w2, w3, r12, r13, r23, tolerance), w1, tolerance)
