"""Successes in a known number of trials, and in one."""

import math

import numpy as np
import pandas as pd
from scipy import special

from bayesjoint.arrays import Floats, Mask, Numbers
from bayesjoint.data.columns import as_binary, refuse
from bayesjoint.errors import InputError
from bayesjoint.families.base import ExponentialFamily, as_counts
from bayesjoint.families.links import CLOGLOG, LOGIT, PROBIT
from bayesjoint.families.observations import Observations, Point, Terms
from bayesjoint.families.poisson import LARGE, log_factorial, log_poisson
from bayesjoint.numerics import links
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.jit import inlined, internal
from bayesjoint.numerics.vector_math import exp, log, scaled_tail


@inlined
def _log_choose(point: Point) -> float:
    return log_factorial(point.trials) - log_factorial(point.y) - log_factorial(point.trials - point.y)


@internal
def _log_density(point: Point, predictor: float) -> Terms:
    sides = ((1.0, point.y), (-1.0, point.trials - point.y))
    value = _log_choose(point)
    first = second = third = 0.0
    for sign, count in sides:
        if count > 0:
            a, b, c, d = links.log_tail(point.link, sign, predictor)
            value += count * a
            first += count * b
            second += count * c
            third += count * d
    if point.trials >= LARGE:  # The probability of two Poisson counts given their sum.
        log_trials = math.log(point.trials)
        value = -log_poisson(point.trials, log_trials)
        for sign, count in sides:
            value += log_poisson(count, log_trials + links.log_tail(point.link, sign, predictor)[0])
    return value, first, second, third


@inlined
def _log_bernoulli(point: Point, predictor: float) -> Terms:
    """Give the same for one trial, under the logit link without the calls and branches that stop vectorizing."""
    if point.link != links.LOGIT:
        return _log_density(point, predictor)
    odds = exp(-abs(predictor))
    larger = 1 / (1 + odds)
    sign = 2 * point.y - 1
    other = larger if sign * predictor < 0 else odds * larger
    variance = odds * larger * larger
    rounding = (odds - ((1 + odds) - 1)) * larger  # With it, this is log1p.
    value = min(sign * predictor, 0.0) - log(1 + odds) - rounding
    return value if point.y <= 1 else -np.inf, sign * other, -variance, sign * variance * (1 - 2 * other)


@inlined
def _add_log_densities(point: Point, weight: float, predictors: Floats, out: Floats) -> None:
    successes = point.y
    failures = point.trials - successes
    constant = _log_choose(point)
    if point.link == links.LOGIT:
        for k in range(len(out)):
            x = predictors[k]
            against = failures * x if x > 0 else -successes * x
            out[k] += weight * (constant - against - point.trials * log(1 + exp(-abs(x))))
    elif point.link == links.PROBIT:
        for k in range(len(out)):
            x = predictors[k]
            tail = scaled_tail(abs(x))
            near = log(tail) - x * x / 2
            far = log(1 - tail * exp(-x * x / 2))
            value = successes * near + failures * far if x < 0 else successes * far + failures * near
            out[k] += weight * (constant + value)
    else:
        for k in range(len(out)):
            rate = exp(predictors[k])
            probability = 1 - exp(-rate) if rate > 1e-6 else rate
            out[k] += weight * (constant + successes * log(probability) - failures * rate)


@internal
def _normal_score(point: Point, predictor: float, strict: bool) -> jets.Jet:
    if point.y - strict != 0:
        return jets.constant(math.copysign(math.inf, point.y - strict))
    score, slope, curvature = links.normal_score(point.link, predictor)
    return -score, -slope, 0.0, -curvature, 0.0, 0.0


class Binomial(ExponentialFamily):
    """P(y) = C(n, y) μ^y (1 - μ)^(n - y)."""

    links = (LOGIT, PROBIT, CLOGLOG)
    log_density = _log_density
    add_log_densities = _add_log_densities
    takes_trials = True

    def variance(self, mean: Numbers) -> Numbers:
        return np.asarray(mean * (1 - mean))

    def draw(self, mean: Floats, trials: Floats, rng: np.random.Generator) -> Numbers:
        return np.asarray(rng.binomial(trials.astype(np.int64), mean))

    def observations(self, values: pd.Series, trials: pd.Series | None = None) -> Observations:
        seen = super().observations(values)
        if trials is not None:
            seen = seen._replace(trials=as_counts(trials))
            refuse(values, seen.y > seen.trials, f"is above {trials.name!r}", "Successes cannot exceed the trials.")
        if (seen.y == seen.trials).all():
            raise InputError("the response is all successes in every row. Check its coding.")
        return seen

    def sample_space(self, seen: Observations) -> dict[str, Floats]:
        return {} if (seen.trials == 1).all() else {"failures": seen.trials - seen.y}

    def prior_location(self, level: float) -> float:
        return 0.0

    def pulls(self, seen: Observations) -> tuple[Mask, Mask]:
        return seen.y > 0, seen.y < seen.trials

    def score_limits(self, seen: Observations, predictor: Floats, second: Floats) -> tuple[Floats, Floats]:
        mean = self.link.inverse(predictor)
        counts = np.array(np.broadcast_arrays(seen.y - 1, seen.y, mean)[:2])
        inside = np.clip(counts, 0, np.maximum(seen.trials - 1, 0))
        above = special.betainc(inside + 1, seen.trials - inside, mean)
        below = special.betaincc(inside + 1, seen.trials - inside, mean)
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        lower, upper = np.select([counts < 0, counts >= seen.trials], [-np.inf, np.inf], scores)
        return lower, upper

    def dispersion_rows(self, seen: Observations) -> Mask:
        return seen.trials > 1

    def __str__(self) -> str:
        return "binomial"


class Bernoulli(Binomial):
    """P(1) = μ."""

    log_density = _log_bernoulli
    normal_score = _normal_score
    binary = True
    takes_trials = False

    def read(self, values: pd.Series) -> Floats:
        return as_binary(values)

    @property
    def categories(self) -> pd.Index:
        return pd.Index([0, 1])

    def score(self, y: Floats, predictor: Floats, second: Floats) -> Floats:
        return super().score(np.floor(y), predictor, second)

    def quantile(self, score: Floats, predictor: Floats, second: Floats) -> Floats:
        return np.asarray(np.heaviside(score - self.score(np.zeros(1), predictor, second), 0))
