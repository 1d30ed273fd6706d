"""The log probability that a link's latent variable lies between x and x + width, with its derivatives."""

import math

from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.links import log_density, log_tail

type Four = tuple[float, float, float, float]


@internal
def _at_ends(link: int, x: float, width: float) -> tuple[Four, Four, float, float]:
    """Give the log tails beyond the two ends, on the interval's nearer side, with that side's sign and some odds.

    The odds are those of the smaller tail against the interval.
    """
    sign = 1.0 if width < -2 * x else -1.0
    lower = log_tail(link, sign, x)
    upper = log_tail(link, sign, x + width)
    return lower, upper, sign, 1 / math.expm1(sign * (upper[0] - lower[0]))


@internal
def log_interval(link: int, x: float, width: float) -> Four:
    """Give it with its first three derivatives in x."""
    lower, upper, sign, odds = _at_ends(link, x, width)
    whole, part = (upper, lower) if sign > 0 else (lower, upper)
    gap = whole[1] - part[1]
    bend = whole[2] - part[2]
    spread = odds * (1 + odds)
    third = whole[3] + odds * (whole[3] - part[3]) + spread * gap * ((1 + 2 * odds) * gap**2 - 3 * bend)
    return whole[0] - math.log1p(odds), whole[1] + odds * gap, whole[2] + odds * bend - spread * gap**2, third


@internal
def width_terms(link: int, x: float, width: float) -> Four:
    """Give its derivatives in the width w: ∂w, ∂x∂w, ∂w² and ∂x²∂w."""
    lower, upper, sign, odds = _at_ends(link, x, width)
    weight = 1 + odds if sign > 0 else -odds
    spread = odds * (1 + odds)
    twice = weight * upper[2] - spread * upper[1] ** 2
    by_width = weight * upper[1]  # The density at the upper end over the interval's probability.
    _, first, second, _ = log_interval(link, x, width)
    _, slope, curvature = log_density(link, x + width)
    third = by_width * (curvature - second + (slope - first) ** 2)
    return by_width, twice + spread * upper[1] * lower[1], twice, third
