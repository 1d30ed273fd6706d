"""Branch-free versions of exp, log and the normal CDF. Loops that call libm's do not vectorize; these do."""

import math
from collections.abc import Callable

import numpy as np
from numba import types
from numba.extending import overload
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import inlined

_ROUNDER = 1.5 * 2.0**52  # Adding this rounds to a whole number, left in the low bits.
_LOG2_E = 1 / math.log(2)
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
_TAIL_PIVOT = 5.0
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


def _fitted(
    points: Floats, target: Floats, terms: int, weights: Floats | None = None, stretch: float = 1.0
) -> Callable[[float], float]:
    """Compile the least-squares polynomial on [-1, 1], stretched to [-stretch, stretch]."""
    series = np.zeros(terms)
    for _ in range(2):  # The second pass removes the rounding error of the first.
        series += chebyshev.chebfit(points, target - chebyshev.chebval(points, series), terms - 1, w=weights)
    pairs = (chebyshev.cheb2poly(series) / stretch ** np.arange(terms)).reshape(-1, 2)[::-1].copy()

    @inlined
    def polynomial(x: float) -> float:
        # Horner's rule on the even and the odd terms, which the processor can overlap.
        square = x * x
        even = pairs[0, 0]
        odd = pairs[0, 1]
        for term in range(1, terms // 2):
            even = even * square + pairs[term, 0]
            odd = odd * square + pairs[term, 1]
        return float(even + x * odd)

    return polynomial


_T = chebyshev.chebpts1(400)
_small_exp = _fitted(_T, np.exp(0.35 * _T), 12, stretch=0.35)
_atanh_ratio = _fitted(_T, np.arctanh(0.172 * np.sqrt((1 + _T) / 2)) / (0.172 * np.sqrt((1 + _T) / 2)), 8)
# (x + pivot) exp(x²/2) Φ(-x) is smooth in t = (x - pivot) / (x + pivot). Φ itself needs it only for small x.
_X = _TAIL_PIVOT * (1 + _T) / (1 - _T)
_SCALED = (_X + _TAIL_PIVOT) * erfcx(_X / math.sqrt(2)) / 2
_whole_tail = _fitted(_T, _SCALED, 24)
_near_tail = _fitted(_T, _SCALED, 16, np.maximum(np.exp(-(np.minimum(_X, 30) ** 2) / 2), 1e-9))


def at(values: float | Floats, row: int) -> float:
    """Give a row's value, or the one value of all rows. A loop over the latter computes its terms once."""
    return float(values[row] if isinstance(values, np.ndarray) else values)


@overload(at, jit_options={"forceinline": True})
def _compile_at(values, row):  # type: ignore[no-untyped-def]
    if isinstance(values, types.Array):
        return lambda values, row: values[row]
    return lambda values, row: values


@inlined
def exp(x: float) -> float:
    """Give exp(x) to rounding error for |x| ≤ 300. It is constant outside, which avoids slow subnormals."""
    x = -300.0 if x < -300.0 else x
    x = 300.0 if x > 300.0 else x
    rounded = x * _LOG2_E + _ROUNDER
    power = rounded - _ROUNDER
    scale_bits = (np.float64(rounded).view(np.int64) + 1023) << 52  # Those of 2^power.
    scale = float(np.int64(scale_bits).view(np.float64))
    return _small_exp(x - power * _LOG_2_HIGH - power * _LOG_2_LOW) * scale


@inlined
def log(x: float) -> float:
    """Give log(x) to rounding error for a finite x that is positive and not subnormal."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52  # So that x = 2^exponent · mantissa, with √½ ≤ mantissa < √2.
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return float(exponent / _LOG2_E + 2 * ratio * _atanh_ratio(ratio * ratio * (2 / 0.172**2) - 1))


@inlined
def scaled_tail(x: float) -> float:
    """Give exp(x²/2) Φ(-x) for x ≥ 0, with a relative error near 1e-15."""
    reciprocal = 1 / (x + _TAIL_PIVOT)
    return _whole_tail(1 - 2 * _TAIL_PIVOT * reciprocal) * reciprocal


@inlined
def normal_cdf(x: float) -> float:
    """Give Φ(x), with an absolute error of a few times 1e-16."""
    reciprocal = 1 / (abs(x) + _TAIL_PIVOT)
    tail = exp(-x * x / 2) * _near_tail(1 - 2 * _TAIL_PIVOT * reciprocal) * reciprocal
    return tail if x < 0 else 1 - tail
