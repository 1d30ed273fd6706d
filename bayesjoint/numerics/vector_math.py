"""Branch-free versions of exp and the normal CDF. Loops that call libm's do not vectorize; these do."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import inlined

_ROUNDER = 1.5 * 2.0**52  # Adding this rounds to a whole number, left in the low bits.
_LOG2_E = 1 / math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])
_TAIL_PIVOT = 5.0


def _tail_series() -> Floats:
    """Fit (x + pivot) exp(x²/2) Φ(-x) for x ≥ 0 by a polynomial in (x - pivot) / (x + pivot)."""
    t = chebyshev.chebpts1(400)
    x = _TAIL_PIVOT * (1 + t) / (1 - t)
    target = (x + _TAIL_PIVOT) * erfcx(x / math.sqrt(2)) / 2
    series = np.zeros(23)
    for _ in range(2):  # The second pass removes the rounding error of the first.
        series += chebyshev.chebfit(t, target - chebyshev.chebval(t, series), len(series) - 1)
    return np.ascontiguousarray(chebyshev.cheb2poly(series)[::-1], dtype=float)


_TAIL_SERIES = _tail_series()


@intrinsic  # type: ignore[untyped-decorator]
def _power_of_two(context: Any, rounded: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int64)
        exponent = builder.add(builder.bitcast(arguments[0], integer), integer(1023))
        return builder.bitcast(builder.shl(exponent, integer(52)), arguments[0].type)

    return types.float64(types.float64), generate


def at(values: float | Floats, row: int) -> float:
    """Give a row's value, or the one value of all rows. A loop over the latter computes its terms once."""
    return float(values[row] if isinstance(values, np.ndarray) else values)


@overload(at, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _compile_at(values, row):  # type: ignore[no-untyped-def]  # numba compares the two signatures.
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
    remainder = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    total = 0.0
    for term in range(len(_EXP_SERIES)):
        total = total * remainder + _EXP_SERIES[term]
    scale: float = _power_of_two(rounded)
    return total * scale


@inlined
def scaled_tail(x: float) -> float:
    """Give exp(x²/2) Φ(-x) for x ≥ 0, with a relative error near 1e-15."""
    reciprocal = 1 / (x + _TAIL_PIVOT)
    t = 1 - 2 * _TAIL_PIVOT * reciprocal
    total = 0.0
    for term in range(len(_TAIL_SERIES)):
        total = total * t + _TAIL_SERIES[term]
    return total * reciprocal


@inlined
def normal_cdf(x: float) -> float:
    """Give Φ(x), with an absolute error near 1e-16."""
    tail = exp(-x * x / 2) * scaled_tail(abs(x))
    return tail if x < 0 else 1 - tail
