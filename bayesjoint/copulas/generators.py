"""The generators of Archimedean copulas, in forms that keep their digits in both tails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.copulas.archimedean_pairs import CLAYTON, FRANK, GUMBEL, JOE
from bayesjoint.numerics.jets import Jet, exp, expm1, log, log1p, log_add, log_complement, where


@dataclass(frozen=True)
class Generator:
    """A generator φ with one parameter, given by its copula C = φ⁻¹(φ(u) + φ(v))."""

    name: str
    code: int
    #: Gives -log C from -log u, -log v and the parameter, for three responses and in any number of digits.
    join: Callable[[Jet, Jet, Jet], Jet]
    tau: Callable[[Floats], Floats]
    #: The parameter that gives independence.
    independent: float


def _clayton(x: Jet, y: Jet, theta: Jet) -> Jet:
    larger = x.value > y.value
    high = where(larger, x, y)
    low = where(larger, y, x)
    return high + log1p(-exp(theta * (low - high)) * expm1(-theta * low)) / theta


def _gumbel(x: Jet, y: Jet, theta: Jet) -> Jet:
    return exp(log_add(theta * log(x), theta * log(y)) / theta)


def _joe(x: Jet, y: Jet, theta: Jet) -> Jet:
    a = -theta * log_complement(x)
    b = -theta * log_complement(y)
    # (1 - C)^θ is e⁻ᵃ + e⁻ᵇ (1 - e⁻ᵃ), and also 1 - (1 - e⁻ᵃ)(1 - e⁻ᵇ). Each form is accurate at one end.
    product = expm1(-a) * expm1(-b)
    small = product.value < 0.5
    power = where(small, log1p(-product * small), log_add(-a, log_complement(a) - b))
    return -log_complement(-power / theta)


def _frank(x: Jet, y: Jet, theta: Jet) -> Jet:
    u = exp(-x)
    v = exp(-y)
    not_u = -expm1(-x)
    not_v = -expm1(-y)
    weak = abs(theta.value) < 1e-3
    safe = theta + weak
    tilt = expm1(-safe * v)
    whole = expm1(-safe)
    ratio = expm1(-safe * u) * (tilt / whole)
    near = ratio.value < -0.5  # There 1 + ratio is taken as a sum of positive terms.
    one_more = (exp(-safe * u) * tilt + exp(-safe * v) * expm1(-safe * not_v)) / whole
    found = -log(-where(near, log(one_more), log1p(ratio * ~near)) / safe)
    if not weak.any():
        return found
    p = u * not_u
    q = v * not_v
    small = theta * weak  # The formula is 0 / 0 at independence: use its series.
    series = 6 + small * ((not_u - u) * (not_v - v) + small * (6 * p * q - p - q) / 2)
    return where(weak, x + y - log1p(small * not_u * not_v * series / 12), found)


def _joe_tau(theta: Floats) -> Floats:
    gap = 2 / theta - 1
    near = abs(gap) < 1e-5
    slope = (special.digamma(2 + gap) - special.digamma(2)) / np.where(near, 1, gap)
    return np.asarray(1 - 2 / theta * np.where(near, special.polygamma(1, 2 + gap / 2), slope))


def _frank_tau(theta: Floats) -> Floats:
    size = np.maximum(abs(theta), 0.05)
    rest = -np.expm1(-size)
    debye = np.pi**2 / 6 + size * np.log(rest) - special.spence(rest)
    return np.where(abs(theta) < 0.05, theta / 9 - theta**3 / 900, np.sign(theta) * (1 - 4 / size * (1 - debye / size)))


GENERATORS = {
    "clayton": Generator("clayton", CLAYTON, _clayton, lambda theta: theta / (theta + 2), 0.0),
    "frank": Generator("frank", FRANK, _frank, _frank_tau, 0.0),
    "gumbel": Generator("gumbel", GUMBEL, _gumbel, lambda theta: 1 - 1 / theta, 1.0),
    "joe": Generator("joe", JOE, _joe, _joe_tau, 1.0),
}
