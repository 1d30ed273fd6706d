"""Positive amounts whose logarithm is normal."""

import math

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.families import gaussian
from bayesjoint.families.observations import Point, Terms
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.scalar_jets import Jet


@internal
def _logged(point: Point) -> Point:
    return Point(math.log(point.y), point.trials, point.link, point.second)


@internal
def _log_density(point: Point, predictor: float) -> Terms:
    logged = _logged(point)
    value, first, second, third = gaussian.log_density(logged, predictor)
    return value - logged.y, first, second, third


@internal
def _second_terms(point: Point, predictor: float) -> Terms:
    return gaussian.second_terms(_logged(point), predictor)


@internal
def _normal_score(point: Point, predictor: float, strict: bool) -> Jet:
    return gaussian.normal_score(_logged(point), predictor, strict)


class Lognormal(gaussian.Gaussian):
    """log y ~ N(η, σ²). The density is that of y, whose mean is exp(η + σ²/2)."""

    log_density = _log_density
    second_terms = _second_terms
    normal_score = _normal_score
    support = (0.0, math.inf)

    def modelled(self, y: Floats) -> Floats:
        return np.log(y)

    def expectation(self, predictor: Floats, second: Floats, variance: Floats | None = None) -> Floats:
        return np.exp(predictor + (np.exp(2 * second) + (0 if variance is None else variance)) / 2)

    def quantile(self, score: Floats, predictor: Floats, second: Floats) -> Floats:
        return np.exp(super().quantile(score, predictor, second))
