"""Measurements with normal errors."""

import math

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.families.base import Family
from bayesjoint.families.links import IDENTITY
from bayesjoint.families.observations import Point, Terms
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI
from bayesjoint.numerics.scalar_jets import Jet


@internal
def log_density(point: Point, predictor: float) -> Terms:
    """Give the family's `LogDensity`."""
    precision = math.exp(-2 * point.second)
    error = point.y - predictor
    return -precision * error**2 / 2 - point.second - LOG_ROOT_TWO_PI, precision * error, -precision, 0.0


@internal
def second_terms(point: Point, predictor: float) -> Terms:
    """Give the family's `SecondTerms`."""
    error = point.y - predictor
    precision = math.exp(-2 * point.second)
    pull = precision * error
    return pull * error - 1, -2 * pull, -2 * pull * error, 2 * precision


@internal
def normal_score(point: Point, predictor: float, strict: bool) -> Jet:
    """Give the family's `NormalScore`."""
    inverse = math.exp(-point.second)
    z = (point.y - predictor) * inverse
    return z, -inverse, -z, 0.0, inverse, z


class Gaussian(Family):
    """y ~ N(η, σ²)."""

    links = (IDENTITY,)
    log_density = log_density
    second_terms = second_terms
    normal_score = normal_score
    dispersion = "sd"
    discrete = False
    normal = True
    support = (-math.inf, math.inf)

    def unit(self, variance: float) -> float:
        return math.sqrt(variance)

    def start_second(self, mean: float, variance: float) -> float:
        return math.log(variance) / 2

    def latent_variance(self, mean: Floats, second: Floats) -> Floats:
        return np.exp(2 * second)

    def quantile(self, score: Floats, predictor: Floats, second: Floats) -> Floats:
        return np.asarray(predictor + np.exp(second) * score)
