"""Integrate a log-concave function over a half-line, in log space."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from bayesjoint.arrays import Floats
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.vector_math import exp

type Integrand[P] = Callable[[float, P], tuple[float, float]]

_GOLDEN = (math.sqrt(5) - 1) / 2


def _clenshaw_curtis(points: int) -> Floats:
    moments = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(points)]
    return np.asarray(np.linalg.solve(chebyshev.chebvander(chebyshev.chebpts2(points), points - 1).T, moments))


# Nested rules that include their end points, so that no cliff can hide between two panels.
_NODES = (chebyshev.chebpts2(33) + 1) / 2
_FINE = _clenshaw_curtis(33)
_COARSE = _clenshaw_curtis(17)


def integrator[P](integrand: Integrand[P]) -> Callable[[P, float, float], float]:
    """Compile ``(parameters, upper, tolerance)`` -> the log of the integral from -∞ to ``upper``.

    ``integrand(x, parameters)`` gives (e, f) for the value f·exp(e), with e concave in x and f near 1.
    """

    @internal
    def find_peak(parameters: P, upper: float) -> tuple[float, float, float]:
        """Give a point near the top, the exponent there, and a width over which it changes little."""
        high = upper
        at_high = integrand(upper, parameters)[0]
        low = upper - 1
        at_low = integrand(upper - 1, parameters)[0]
        middle = high
        at_middle = at_high
        while at_low > at_middle:
            high = middle
            at_high = at_middle
            middle = low
            at_middle = at_low
            low -= 2 * (high - middle) + 1
            at_low = integrand(low, parameters)[0]
        for _ in range(90):
            if not at_middle - min(at_low, at_high) > 2:
                break
            far = low if middle - low > high - middle else high
            probe = far + _GOLDEN * (middle - far)
            at_probe = integrand(probe, parameters)[0]
            if at_probe > at_middle:
                probe, at_probe, middle, at_middle = middle, at_middle, probe, at_probe
            if probe < middle:
                low = probe
                at_low = at_probe
            else:
                high = probe
                at_high = at_probe
        return middle, at_middle, high - low

    @internal
    def integrate(parameters: P, upper: float, tolerance: float) -> float:
        peak, top, scale = find_peak(parameters, upper)
        noise = 1e-14 * abs(top)  # The exponents' rounding error bounds what can be resolved.
        if not noise < 0.1:
            return top + math.log(scale + 1e-300)
        tolerance = max(tolerance, noise)
        values = np.empty(len(_NODES))
        total = 0.0
        for direction in (-1.0, 1.0):
            start = peak
            width = 6 * scale
            for _ in range(200):
                if direction > 0:
                    width = min(width, upper - start)
                if not width > 0:
                    break
                for node in range(len(_NODES)):
                    exponent, factor = integrand(start + direction * width * _NODES[node], parameters)
                    values[node] = factor * exp(exponent - top)
                fine = coarse = 0.0
                for node in range(len(_NODES)):
                    fine += _FINE[node] * values[node]
                for node in range(len(_COARSE)):
                    coarse += _COARSE[node] * values[2 * node]
                if width * abs(fine - coarse) > tolerance * (total + width * fine):
                    width /= 2
                    continue
                total += width * fine
                if values[-1] < 0.01 * tolerance:
                    break
                start += direction * width
                width *= 2
        return top + math.log(total)

    return integrate
