"""Counts with more scatter than Poisson's."""

import math

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.families.base import Family
from bayesjoint.families.links import LOG
from bayesjoint.families.observations import Point, Terms
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.jit import internal
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI
from bayesjoint.numerics.special import beta_score, stirling

#: Below this count the distribution function is a short sum, unless the upper tail is too small to be its complement.
_SHORT = 24
_SMALL_TAIL = 1e-4


@internal
def _log_ratio(numerator: float, denominator: float, difference: float) -> float:
    return math.log1p(difference / denominator) if difference > -denominator / 2 else math.log(numerator / denominator)


@internal
def _log_density(point: Point, predictor: float) -> Terms:
    y = point.y
    size = math.exp(point.second)
    mean = math.exp(predictor)
    if y == 0:
        value = -size * math.log1p(mean / size)
    else:  # About the peak in the mean, so that neither a huge count nor a huge size loses digits.
        value = y * _log_ratio(mean * (size + y), y * (size + mean), size * (mean - y))
        value -= size * _log_ratio(size + mean, size + y, mean - y) + math.log(y * (1 + y / size)) / 2
        value += stirling(size + y)[0] - stirling(size)[0] - stirling(y)[0] - LOG_ROOT_TWO_PI
    rest = size / (size + mean)
    second = -(size + y) * rest * mean / (size + mean)
    return value, rest * (y - mean), second, second * (2 * rest - 1)


@internal
def _second_terms(point: Point, predictor: float) -> Terms:
    y = point.y
    size = math.exp(point.second)
    mean = math.exp(predictor)
    gap = (y - mean) / (size + mean)
    low = stirling(size)
    high = stirling(size + y)
    share = y / (size + y)
    first = size * (_log_ratio(size + y, size + mean, y - mean) - gap + high[1] - low[1]) + share / 2
    second = size**2 * (gap**2 / (size + y) + high[2] - low[2]) - share * (2 - share) / 2
    rest = size / (size + mean)
    third = -(size + y) * rest * mean / (size + mean) * (2 * mean / (size + mean) - share)
    return first, gap * rest * mean, first + second, third


@internal
def _normal_score(point: Point, predictor: float, strict: bool) -> jets.Jet:
    y = point.y - strict
    if y <= -1:
        return jets.constant(-math.inf)
    size = jets.exp(jets.second(point.second))
    log_odds = (predictor - point.second, 1.0, -1.0, 0.0, 0.0, 0.0)
    if y < _SHORT and y % 1 == 0:
        log_rest = jets.linear(jets.softplus(log_odds), -1.0, 0.0)
        share = jets.exp(jets.add(log_odds, log_rest))
        term = total = jets.ONE
        for count in range(int(y)):
            term = jets.multiply(term, jets.multiply(share, jets.linear(size, 1 / (count + 1), count / (count + 1))))
            total = jets.add(total, term)
        log_below = jets.add(jets.multiply(size, log_rest), jets.log(total))
        if log_below[0] < -_SMALL_TAIL:
            return jets.score_of_tail(log_below, 1.0)
    return beta_score(jets.linear(log_odds, -1.0, 0.0), size, jets.constant(y + 1))


class NegativeBinomial(Family):
    """The count with mean μ and size θ, whose variance is μ + μ²/θ."""

    links = (LOG,)
    log_density = _log_density
    second_terms = _second_terms
    normal_score = _normal_score
    dispersion = "size"
    at_limit = "its counts have no more scatter than Poisson's. Use the 'poisson' family"

    def start_second(self, mean: float, variance: float) -> float:
        return math.log(mean**2 / max(variance - mean, mean / 10))

    def largest_second(self, mean: float) -> float:
        return math.log(1e4 * (1 + mean))

    def latent_variance(self, mean: Floats, second: Floats) -> Floats:
        return np.asarray(np.log1p(1 / mean + np.exp(-second)))

    def __str__(self) -> str:
        return "negative binomial"
