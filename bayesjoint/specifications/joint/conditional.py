"""One response's distribution given some others, by way of its normal score. Arrays have draws and rows last."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.families.binomial import Bernoulli
from bayesjoint.families.gaussian import Gaussian
from bayesjoint.families.links import IDENTITY, PROBIT
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.likelihoods.mixed import mixed_likelihood
from bayesjoint.numerics.normal import LOG_ROOT_TWO_PI
from bayesjoint.numerics.quantile_residuals import within_jump
from bayesjoint.specifications.joint.equations import response_of
from bayesjoint.specifications.responses import Response

#: The relative error allowed in a tiny probability.
_TOLERANCE = 1e-5
_MOST_STEPS = 40
#: Means are integrated between these normal quantiles. The upper one allows for a long tail.
_REACH = np.array([-6.0, 7.0])
_NODES, _WEIGHTS = special.roots_legendre(28)
#: A count's mean adds up so many chances of exceeding a value, and integrates the rest.
_SUMMED = 16
_ZERO = np.zeros(1)
_SIGN = Response("", Bernoulli(PROBIT))
SCORE = Response("", Gaussian(IDENTITY))


@dataclass(frozen=True, eq=False)
class Margin:
    """A response's own distribution. ``second`` is the log of its dispersion, or has its cut points on a last axis."""

    response: Response
    predictor: Floats
    second: Floats

    def score(self, y: Floats) -> Floats:
        """Give Φ⁻¹(P(Y ≤ y)), before any censoring."""
        return self.response.family.score(y, self.predictor, self.second)

    def quantile(self, score: Floats) -> Floats:
        """Give the value, as it would be recorded, that has a score."""
        found = self.response.family.quantile(score, self.predictor, self.second)
        return found.clip(self.response.lower, self.response.upper)

    def interval(self, y: Floats) -> tuple[Floats, Floats]:
        """Give the least and the greatest score that a recorded value can have."""
        response = self.response
        lower = self.score(y - response.family.discrete)
        return np.where(y <= response.lower, -np.inf, lower), np.where(y >= response.upper, np.inf, self.score(y))


#: Some responses by their places in the copula, each with its values. NaN leaves one free.
type Known = Mapping[int, tuple[Margin, Floats]]


def log_likelihood(copula: Copula, entries: list[Floats], known: Known, order: int = 0) -> tuple[Floats, Floats]:
    """Give the log probability or density of some responses, and with ``order`` 1 its slope in the last predictor."""
    free = (Margin(_SIGN, _ZERO, _ZERO), np.full(1, np.nan))
    parts = [known.get(place, free) for place in range(copula.responses)]
    predictors = [margin.predictor for margin, _ in parts] + entries
    predictors += [margin.second for margin, _ in parts if margin.response.dispersion]
    for place, (margin, y) in enumerate(parts):
        if isinstance(family := margin.response.family, Ordinal):
            predictors[place], width = family.around(y, margin.predictor, margin.second)
            predictors.append(width)
    arrays = np.broadcast_arrays(*predictors, *(y for _, y in parts))
    flat = np.array(arrays).reshape(len(arrays), -1)
    margins = {str(place): margin.response for place, (margin, _) in enumerate(parts)}
    response = response_of(margins, dict(zip(margins, flat[len(predictors) :], strict=True)))
    likelihood = mixed_likelihood([margin.family for margin in margins.values()], copula, _TOLERANCE)
    value, gradient, _ = likelihood(flat[: len(predictors)], response, order)
    return value.reshape(arrays[0].shape), gradient[list(known)[-1]].reshape(arrays[0].shape) if order else _ZERO


@dataclass(frozen=True, eq=False)
class Score:
    """The distribution of the normal score at one place of a copula, given the ``known`` responses."""

    copula: Copula
    entries: list[Floats]
    known: Known
    place: int

    @property
    def is_standard(self) -> bool:
        """Whether nothing that is known bears on it."""
        return not self.known or isinstance(self.copula, Independence)

    @cached_property
    def log_condition(self) -> Floats:
        """The log probability or density of what is known."""
        return log_likelihood(self.copula, self.entries, self.known)[0] if self.known else _ZERO

    def _given(self, response: Response, z: Floats, y: Floats, order: int = 0) -> tuple[Floats, Floats]:
        """Give the log probability that a standard normal less z is y, or has its sign, and the slope in z."""
        own = Margin(response, -z, _ZERO), y
        value, slope = log_likelihood(self.copula, self.entries, {**self.known, self.place: own}, order)
        return value - self.log_condition, -slope

    def log_tail(self, z: Floats, sign: float) -> Floats:
        """Give the log probability of lying below z (``sign`` 1), or above it (-1)."""
        if self.is_standard:
            return np.asarray(special.log_ndtr(sign * z))
        infinite = np.isinf(z)
        found = self._given(_SIGN, np.where(infinite, 0, z), np.where(infinite, np.nan, sign < 0))[0]
        return np.where(sign * z == -np.inf, -np.inf, np.minimum(found, 0))

    def density(self, z: Floats) -> Floats:
        """Give the density."""
        return np.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI if self.is_standard else self._given(SCORE, z, _ZERO)[0])

    @np.errstate(all="ignore")
    def quantile(self, wanted: Floats, tolerance: float = 1e-9) -> Floats:
        """Give the score below which lies Φ(wanted), by Newton's method on the normal scale within a bracket."""
        if self.is_standard:
            return wanted
        z = wanted + 0 * self.log_condition
        signs = np.where(z > 0, -1.0, 1.0)
        low = np.full(z.shape, -np.inf)
        high = np.full(z.shape, np.inf)
        for _ in range(_MOST_STEPS):
            log_tail, slope = self._given(_SIGN, z, (1 - signs) / 2, 1)
            reached = signs * special.ndtri_exp(np.minimum(log_tail, 0))
            gap = reached - wanted
            if not (np.minimum(abs(gap), high - low) > tolerance).any():
                break
            low = np.where(gap < 0, z, low)
            high = np.where(gap > 0, z, high)
            newton = z - gap * signs * np.exp(-(reached**2) / 2 - LOG_ROOT_TWO_PI - log_tail) / slope
            fallback = np.where(np.isinf(high - low), z - 4 * np.sign(gap), (low + high) / 2)
            z = np.where((newton >= low) & (newton <= high) & (abs(newton - z) < 50), newton, fallback)
        return np.asarray(z + 0 * gap.clip(-1, 1))


@dataclass(frozen=True, eq=False)
class Conditional:
    """A recorded response, given others."""

    margin: Margin
    score: Score

    def probability(self, y: Floats) -> Floats:
        """Give P(Y ≤ y)."""
        response = self.margin.response
        z = self.margin.score(np.floor(y) if response.family.discrete else y)
        return np.exp(
            self.score.log_tail(z + np.select([y < response.lower, y >= response.upper], [-np.inf, np.inf]), 1)
        )

    def quantile(self, wanted: Floats) -> Floats:
        """Give the value at the probability Φ(wanted)."""
        return self.margin.quantile(self.score.quantile(wanted))

    def residual(self, y: Floats, shares: Floats) -> Floats:
        """Give Φ⁻¹ of the distribution function, at these ``shares`` of the way up any jump (Dunn and Smyth 1996)."""
        ends = self.margin.interval(y)
        below, above = (np.array([self.score.log_tail(end, sign) for end in ends]) for sign in (1, -1))
        return within_jump(below, above, shares)

    def mean(self) -> Floats:
        """Give the mean, as censored."""
        margin = self.margin
        family = margin.response.family
        if family.binary:
            return np.exp(self.score.log_tail(margin.score(_ZERO), -1))
        if self.score.is_standard and not margin.response.is_censored:
            return family.expectation(margin.predictor, margin.second)
        ends = self.score.quantile(_REACH[:, None, None], tolerance=0.25)
        return self._count_mean(*margin.quantile(ends)) if family.discrete else self._continuous_mean(ends)

    def _continuous_mean(self, ends: Floats) -> Floats:
        response = self.margin.response
        limits = np.array([response.lower, response.upper])
        low, high = ends.clip(*self.margin.score(limits[:, None, None]))
        z = (low + high) / 2 + (high - low) / 2 * _NODES[:, None, None]
        masses = self.score.density(z) * (high - low) / 2 * _WEIGHTS[:, None, None]
        below = np.exp(self.score.log_tail(low, 1))
        above = np.exp(self.score.log_tail(high, -1))
        inside = (masses * self.margin.quantile(z)).sum(axis=0)
        outside = below * self.margin.quantile(low) + above * self.margin.quantile(high)
        return np.asarray((inside + outside) / (masses.sum(axis=0) + below + above))

    def _count_mean(self, low: Floats, high: Floats) -> Floats:
        """Add up the chances of exceeding each count, and beyond the first few use Euler and Maclaurin's formula."""

        def exceeding(y: Floats) -> Floats:
            return np.exp(self.score.log_tail(self.margin.score(np.where(y < high + 0.5, y, np.inf)), -1))

        counts = low + np.arange(_SUMMED + 1)[:, None, None]
        chances = exceeding(counts)
        total = low + (chances * (counts < high))[:-1].sum(axis=0)
        longer = high > counts[-1]
        if not longer.any():
            return np.asarray(total)
        start = counts[-1] - 0.5
        span = np.log((np.maximum(high, counts[-1]) - 0.5) / start)
        y = start * np.exp(span * (1 + _NODES[:, None, None]) / 2)
        integral = (exceeding(y) * y * _WEIGHTS[:, None, None]).sum(axis=0) * span / 2
        ends = exceeding(high - np.array([0, 1])[:, None, None])
        return np.asarray(total + longer * (integral + (chances[-1] - chances[-2] - ends[0] + ends[1]) / 24))
