"""Positive amounts whose standard deviation is in proportion to their mean."""

import math

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.families.base import Family
from bayesjoint.families.links import LOG
from bayesjoint.families.observations import Point, Terms
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI
from bayesjoint.numerics.special import gamma_score, stirling


@internal
def _log_density(point: Point, predictor: float) -> Terms:
    shape = math.exp(point.second)
    log_y = math.log(point.y)
    excess = math.expm1(log_y - predictor)
    peak = point.second / 2 - LOG_ROOT_TWO_PI - stirling(shape)[0] - log_y
    return peak - shape * (excess - log_y + predictor), shape * excess, -shape * (1 + excess), shape * (1 + excess)


@internal
def _second_terms(point: Point, predictor: float) -> Terms:
    shape = math.exp(point.second)
    log_ratio = math.log(point.y) - predictor
    excess = math.expm1(log_ratio)
    _, first, second, _ = stirling(shape)
    slope = -shape * (first + excess - log_ratio)
    return 0.5 + slope, shape * excess, slope - shape**2 * second, -shape * (1 + excess)


@internal
def _normal_score(point: Point, predictor: float, strict: bool) -> jets.Jet:
    log_ratio = jets.linear(jets.first(predictor), -1.0, math.log(point.y))
    return gamma_score(log_ratio, jets.exp(jets.second(point.second)))


class Gamma(Family):
    """The gamma distribution with mean μ and shape k, whose variance is μ²/k."""

    links = (LOG,)
    log_density = _log_density
    second_terms = _second_terms
    normal_score = _normal_score
    dispersion = "shape"
    discrete = False
    support = (0.0, math.inf)

    def start_second(self, mean: float, variance: float) -> float:
        return math.log(mean**2 / variance)

    def latent_variance(self, mean: Floats, second: Floats) -> Floats:
        return np.asarray(special.polygamma(1, np.exp(second)))

    def quantile(self, score: Floats, predictor: Floats, second: Floats) -> Floats:
        score, predictor, shape = np.broadcast_arrays(score, predictor, np.exp(second))
        tail = special.ndtr(-abs(score))
        standard = special.gammaincinv(shape, tail, out=np.empty(tail.shape), where=score < 0)
        special.gammainccinv(shape, tail, out=standard, where=~(score < 0))
        return np.asarray(standard * np.exp(predictor) / shape)
