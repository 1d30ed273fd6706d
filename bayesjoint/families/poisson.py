"""Counts with no upper limit."""

import math

import numpy as np
from scipy.special import gammaln

from bayesjoint.arrays import Floats, Mask, Numbers
from bayesjoint.families.base import ExponentialFamily
from bayesjoint.families.links import LOG
from bayesjoint.families.observations import Observations, Point, Terms
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.special import gamma_score
from bayesjoint.numerics.vector_math import exp

#: From this count on, the terms of the usual log-likelihood cancel to fewer digits than a search needs.
LARGE = 1000
_LOG_FACTORIALS = gammaln(np.arange(LARGE) + 1.0)


@inlined
def log_factorial(count: float) -> float:
    """Give log(count!)."""
    return _LOG_FACTORIALS[int(count)] if 0 <= count < LARGE else math.lgamma(count + 1)


@internal
def log_poisson(count: float, log_mean: float) -> float:
    """Give a Poisson log probability, for a large count as its deviance plus Stirling's series (Loader 2000)."""
    if count < LARGE:
        return (count * log_mean if count else 0.0) - math.exp(log_mean) - log_factorial(count)
    gap = log_mean - math.log(count)
    peak = -math.log(2 * math.pi * count) / 2 - 1 / (12 * count) + 1 / (360 * count**3)
    return peak + count * (gap - math.expm1(gap))


@inlined
def _log_density(point: Point, predictor: float) -> Terms:
    y = point.y
    mean = math.exp(predictor)
    value = y * predictor - mean - log_factorial(y) if y < LARGE else log_poisson(y, predictor)
    return value, y - mean, -mean, -mean


@inlined
def _add_log_densities(point: Point, weight: float, predictors: Floats, out: Floats) -> None:
    constant = log_factorial(point.y)
    for k in range(len(out)):
        out[k] += weight * (point.y * predictors[k] - exp(predictors[k]) - constant)


@internal
def _normal_score(point: Point, predictor: float, strict: bool) -> jets.Jet:
    shape = point.y - strict + 1
    if shape <= 0:
        return jets.constant(-math.inf)
    return jets.linear(gamma_score(jets.first(predictor - math.log(shape)), jets.constant(shape)), -1.0, 0.0)


class Poisson(ExponentialFamily):
    """P(y) = exp(-μ) μ^y / y!."""

    links = (LOG,)
    log_density = _log_density
    normal_score = _normal_score
    add_log_densities = _add_log_densities

    def variance(self, mean: Numbers) -> Numbers:
        return mean

    def draw(self, mean: Floats, trials: Floats, rng: np.random.Generator) -> Numbers:
        return rng.poisson(np.minimum(mean, 1e18))  # A draw from the prior can exceed what the generator takes.

    def dispersion_rows(self, seen: Observations) -> Mask:
        return np.ones(len(seen.y), dtype=bool)
