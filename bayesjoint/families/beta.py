"""Proportions strictly between 0 and 1."""

import math

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.families.base import Family
from bayesjoint.families.links import CLOGLOG, LOGIT, PROBIT
from bayesjoint.families.observations import Point, Terms
from bayesjoint.numerics import links
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI
from bayesjoint.numerics.special import beta_score, stirling


@internal
def _side(point: Point, predictor: float, sign: float) -> tuple[Terms, Terms]:
    """Give the log of μ (``sign`` 1) or of 1 - μ, and one shape's share of the log density.

    The first is differentiated with respect to the predictor, and the second with respect to the shape's logarithm.
    Each side's share lacks the terms that the other cancels.
    """
    log_mean = links.log_tail(point.link, sign, predictor)
    shape = math.exp(log_mean[0] + point.second)
    gap = (math.log(point.y) if sign > 0 else math.log1p(-point.y)) - log_mean[0]
    value, first, second, third = stirling(shape)
    slope = shape * (gap - first)
    curvature = slope - shape - shape**2 * second
    bend = curvature - shape - 2 * shape**2 * second - shape**3 * third
    return log_mean, (shape * gap - value - gap - log_mean[0] / 2, slope + 0.5, curvature, bend)


@internal
def _log_density(point: Point, predictor: float) -> Terms:
    value = point.second / 2 - LOG_ROOT_TWO_PI + stirling(math.exp(point.second))[0]
    first = second = third = 0.0
    for sign in (1.0, -1.0):
        (_, a, b, c), (share, slope, curvature, bend) = _side(point, predictor, sign)
        value += share
        first += slope * a
        second += curvature * a * a + slope * b
        third += bend * a**3 + 3 * curvature * a * b + slope * c
    return value, first, second, third


@internal
def _second_terms(point: Point, predictor: float) -> Terms:
    precision = math.exp(point.second)
    _, first, second, _ = stirling(precision)
    by_second = precision * first - 0.5
    twice = precision * (1 + first + precision * second)
    mixed = third = 0.0
    for sign in (1.0, -1.0):
        (_, a, b, _), (_, slope, curvature, bend) = _side(point, predictor, sign)
        by_second += slope
        mixed += curvature * a
        twice += curvature
        third += bend * a * a + curvature * b
    return by_second, mixed, twice, third


@internal
def _shape(point: Point, predictor: float, sign: float) -> jets.Jet:
    value, first, second, _ = links.log_tail(point.link, sign, predictor)
    return jets.exp((value + point.second, first, 1.0, second, 0.0, 0.0))


@internal
def _normal_score(point: Point, predictor: float, strict: bool) -> jets.Jet:
    log_odds = jets.constant(math.log(point.y) - math.log1p(-point.y))
    return beta_score(log_odds, _shape(point, predictor, 1.0), _shape(point, predictor, -1.0))


class Beta(Family):
    """The beta distribution with shapes μφ and (1 - μ)φ, whose variance is μ(1 - μ)/(1 + φ)."""

    links = (LOGIT, PROBIT, CLOGLOG)
    log_density = _log_density
    second_terms = _second_terms
    normal_score = _normal_score
    dispersion = "precision"
    discrete = False
    support = (0.0, 1.0)

    def start_second(self, mean: float, variance: float) -> float:
        return math.log(max(mean * (1 - mean) / variance - 1, 0.1))

    def latent_variance(self, mean: Floats, second: Floats) -> Floats:
        """Give the variance of logit y, carried to another link by the two links' slopes at the mean."""
        of_logit = special.polygamma(1, mean * np.exp(second)) + special.polygamma(1, (1 - mean) * np.exp(second))
        step = 1e-6 * mean * (1 - mean)
        ratio = (self.link.function(mean + step) - self.link.function(mean - step)) / 2e-6
        return np.asarray(of_logit * ratio**2)

    def quantile(self, score: Floats, predictor: Floats, second: Floats) -> Floats:
        mean = self.link.inverse(predictor)
        return np.asarray(special.betaincinv(mean * np.exp(second), (1 - mean) * np.exp(second), special.ndtr(score)))
