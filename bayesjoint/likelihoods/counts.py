"""Binomial and Poisson responses, with the third derivative that the Laplace approximation needs."""

import math

import numpy as np
from scipy.special import gammaln

from bayesjoint.arrays import Floats
from bayesjoint.likelihoods.base import Likelihood, Rows, zero_rows
from bayesjoint.numerics import links
from bayesjoint.numerics.jit import compiled, inlined, internal
from bayesjoint.numerics.links import LINKS, LOGIT, PROBIT, log_tail
from bayesjoint.numerics.vector_math import exp, log, scaled_tail

POISSON = len(LINKS)
#: From this count on, the terms of the usual log-likelihood cancel to fewer digits than a search needs.
_LARGE = 1000.0


def count_likelihood(link: str) -> Likelihood:
    """Give the Poisson likelihood for the log link, and the binomial one for the others."""
    return Likelihood(count_rows, np.array([float((*LINKS, "log").index(link))]))


def count_response(counts: Floats, trials: Floats | None) -> Floats:
    """Stack the successes, the failures, and the part of the log-likelihood that is constant."""
    if trials is None:
        return np.array([counts, 0 * counts, -gammaln(counts + 1)])
    failures = trials - counts
    return np.array([counts, failures, gammaln(trials + 1) - gammaln(counts + 1) - gammaln(failures + 1)])


def mean_of(link: str, predictor: Floats) -> Floats:
    """Give the chance of a success, or the Poisson mean."""
    return np.exp(predictor) if link == "log" else links.probability(link, predictor)


@internal
def _log_poisson(count: float, log_mean: float) -> float:
    """Give a Poisson log probability, for a large count as its deviance plus Stirling's series (Loader 2000)."""
    if count == 0:
        return -math.exp(log_mean)
    if count < _LARGE:
        return count * log_mean - math.exp(log_mean) - math.lgamma(count + 1)
    gap = log_mean - math.log(count)
    peak = -math.log(2 * math.pi * count) / 2 - 1 / (12 * count) + 1 / (360 * count**3)
    return peak + count * (gap - math.expm1(gap))


@internal
def _log_binomial(link: int, successes: float, failures: float, predictor: float) -> float:
    """Give a binomial log probability as that of two Poisson counts given their sum."""
    log_trials = math.log(successes + failures)
    value = -_log_poisson(successes + failures, log_trials)
    for sign, count in ((1.0, successes), (-1.0, failures)):
        value += _log_poisson(count, log_trials + log_tail(link, sign, predictor)[0])
    return value


@internal
def _terms(
    link: int, successes: float, failures: float, constant: float, predictor: float
) -> tuple[float, float, float, float]:
    if link == POISSON:
        mean = math.exp(predictor)
        value = successes * predictor - mean + constant if successes < _LARGE else _log_poisson(successes, predictor)
        return value, successes - mean, -mean, -mean
    value = constant
    first = second = third = 0.0
    for sign, count in ((1.0, successes), (-1.0, failures)):
        if count > 0:
            a, b, c, d = log_tail(link, sign, predictor)
            value = value + count * a
            first = first + count * b
            second = second + count * c
            third = third + count * d
    if successes + failures >= _LARGE:
        value = _log_binomial(link, successes, failures, predictor)
    return value, first, second, third


@compiled
def count_rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    """Evaluate each row of a `count_response`. ``settings`` has the link."""
    value, gradient, hessian = zero_rows(predictors, order)
    link = int(settings[0])
    for n in range(len(value)):
        value[n], first, second, _ = _terms(link, response[0, n], response[1, n], response[2, n], predictors[0, n])
        if order > 0:
            gradient[0, n] = first
        if order > 1:
            hessian[0, 0, n] = second
    return value, gradient, hessian


@compiled
def count_derivatives(link: int, response: Floats, weights: Floats, predictors: Floats) -> Floats:
    """Give the weighted log-likelihood and its first three derivatives (4, n, k) at predictors (n, k)."""
    out = np.empty((4, *predictors.shape))
    for n in range(len(weights)):
        for k in range(predictors.shape[1]):
            value, first, second, third = _terms(link, response[0, n], response[1, n], response[2, n], predictors[n, k])
            out[0, n, k] = weights[n] * value
            out[1, n, k] = weights[n] * first
            out[2, n, k] = weights[n] * second
            out[3, n, k] = weights[n] * third
    return out


@inlined
def add_values(link: int, successes: float, failures: float, weight: float, predictors: Floats, out: Floats) -> None:
    """Add one row's log-likelihood, without its constant, at many predictors, in loops that vectorize."""
    if link == POISSON:
        for k in range(len(out)):
            out[k] += weight * (successes * predictors[k] - exp(predictors[k]))
    elif link == LOGIT:
        for k in range(len(out)):
            x = predictors[k]
            against = failures * x if x > 0 else -successes * x
            out[k] -= weight * (against + (successes + failures) * log(1 + exp(-abs(x))))
    elif link == PROBIT:
        for k in range(len(out)):
            x = predictors[k]
            tail = scaled_tail(abs(x))
            near = log(tail) - x * x / 2
            far = log(1 - tail * exp(-x * x / 2))
            out[k] += weight * (successes * near + failures * far if x < 0 else successes * far + failures * near)
    else:
        for k in range(len(out)):
            rate = exp(predictors[k])
            chance = 1 - exp(-rate) if rate > 1e-6 else rate
            out[k] += weight * (successes * log(chance) - failures * rate)
