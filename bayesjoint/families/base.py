"""What a model asks of a response's distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask, Numbers
from bayesjoint.data.columns import as_numbers, refuse
from bayesjoint.errors import InputError
from bayesjoint.families import observations
from bayesjoint.families.links import Link
from bayesjoint.families.observations import AddLogDensities, LogDensity, NormalScore, Observations, SecondTerms
from bayesjoint.numerics.jit import bound, compiled


@dataclass(frozen=True)
class Family:
    """A distribution, with the link of its mean. docs/adding-a-family.md has the recipe for another.

    Methods that take ``predictor`` and ``second``, the log of the second parameter, broadcast their arrays.
    """

    link: Link

    #: Those allowed, the default first.
    links: ClassVar[tuple[Link, ...]]
    #: Compiled.
    log_density: ClassVar[LogDensity]
    #: Compiled. A margin of a joint model needs it.
    normal_score: ClassVar[NormalScore | None] = None
    #: The name of the second parameter, if a formula can describe one, and the compiled derivatives in it.
    dispersion: ClassVar[str | None] = None
    second_terms: ClassVar[SecondTerms] = observations.no_second_terms
    #: A compiled loop that vectorizes, to speed up importance sampling.
    add_log_densities: ClassVar[AddLogDensities | None] = None
    #: What to say if the second parameter runs to `largest_second`.
    at_limit: ClassVar[str] = ""
    #: Whether it is of whole numbers; of 0 and 1 alone; of successes in a column of trials.
    discrete: ClassVar[bool] = True
    binary: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False
    #: Whether `modelled` is normal about the predictor, so that group effects can be integrated out exactly.
    normal: ClassVar[bool] = False
    #: The open interval in which a response lies, which a family that is not discrete must state.
    support: ClassVar[tuple[float, float]]

    def read(self, values: pd.Series) -> Floats:
        """Take a column's numbers, and refuse those outside the support."""
        if self.discrete:
            return as_counts(values)
        y = as_numbers(values)
        low, high = self.support
        problem = f"is not above {low:g}" if np.isinf(high) else f"is not between {low:g} and {high:g}"
        refuse(values, (y <= low) | (y >= high), problem, f"The {self} family has no such values.")
        return y

    def observations(self, values: pd.Series, trials: pd.Series | None = None) -> Observations:
        """Read a response, and refuse one that no finite parameters fit."""
        y = self.read(values)
        if not y.any() or (self.dispersion and not np.ptp(y)):
            raise InputError(f"the response is {y[0]:g} in every row. Check its coding.")
        return Observations(y, np.ones(len(y)))

    def sample_space(self, seen: Observations) -> dict[str, Floats]:
        """Give what must agree, beside the response, for two fits' likelihoods to be comparable."""
        return {}

    def learned(self, values: pd.Series) -> Self:
        """Take on what the fitted responses decide."""
        return self

    @property
    def categories(self) -> pd.Index | None:
        """All the values that a response can take, if they are few. `read` numbers them from 0."""
        return None

    def modelled(self, y: Floats) -> Floats:
        """Give the function of a response whose mean the link takes."""
        return y

    def unit(self, variance: float) -> float:
        """Give the predictor's unit, from the variance of `modelled`. Priors and penalties are relative to it."""
        return 1.0

    def start_second(self, mean: float, variance: float) -> float:
        """Give the log of the second parameter at which `modelled` has about these moments."""
        return 0.0

    def largest_second(self, mean: float) -> float:
        """Give the value of that logarithm beyond which the family cannot be told from its limit."""
        return np.inf

    def prior_location(self, level: float) -> float:
        """Give the centre of the intercept's default prior, where the data put the mean predictor at ``level``."""
        return level if self.categories is None else 0.0

    def expectation(self, predictor: Floats, second: Floats, variance: Floats | None = None) -> Floats:
        """Give the mean for one trial, averaged over any normal noise of this variance in the predictor."""
        if variance is None or not variance.any():
            return self.link.inverse(predictor)
        return self.link.averaged(predictor, variance)

    def latent_variance(self, mean: Floats, second: Floats) -> Floats:
        """Give a row's own variance on the predictor's scale (Nakagawa, Johnson and Schielzeth 2017)."""
        return np.asarray(self.link.latent_variance, dtype=float)

    def pulls(self, seen: Observations) -> tuple[Mask, Mask] | None:
        """Mark the rows that pull the predictor up, and those that pull it down, if groups can separate them."""
        return None

    def simulate(self, predictor: Floats, second: Floats, trials: Floats, rng: np.random.Generator) -> Numbers:
        """Draw a response for each row."""
        return self.quantile(rng.normal(size=predictor.shape), predictor, second)

    def score_limits(self, seen: Observations, predictor: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Give Φ⁻¹ of P(Y < y) and of P(Y ≤ y)."""
        if type(self).normal_score is None:
            raise InputError(f"the {self} family has no distribution function. Give it a normal_score.")
        upper = self.score(seen.y, predictor, second)
        return self.score(seen.y - 1, predictor, second) if self.discrete else upper, upper

    def score(self, y: Floats, predictor: Floats, second: Floats) -> Floats:
        """Give Φ⁻¹(P(Y ≤ y)). Between whole numbers, a count's is a smooth interpolation."""
        low, high = (-1, np.inf) if self.discrete else self.support
        outside = (y <= low) | (y >= high)
        found = self._loop(observations.scores, np.where(outside, 0.5, y), predictor, second)
        return np.where(outside & ~np.isnan(found), np.where(y <= low, -np.inf, np.inf), found)

    def quantile(self, score: Floats, predictor: Floats, second: Floats) -> Floats:
        """Give the least y whose `score` reaches this one. A family that is not of counts overrides this."""
        return self._loop(observations.count_quantiles, score, predictor, second)

    def _loop(self, template: Callable[[int, Floats, Floats, Floats], Floats], *arrays: Floats) -> Floats:
        normal_score = type(self).normal_score
        assert normal_score is not None
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        flat = (np.broadcast_to(array, shape).astype(float).ravel() for array in arrays)
        return bound(compiled, template, normal_score=normal_score)(self.link.code, *flat).reshape(shape)

    @property
    def prior_scale(self) -> float:
        """The natural size of an effect, which scales the default priors."""
        return self.link.scale

    def __str__(self) -> str:
        return type(self).__name__.lower()


class ExponentialFamily(Family, ABC):
    """A family with one parameter, whose mean fixes its variance."""

    @abstractmethod
    def variance(self, mean: Numbers) -> Numbers:
        """Give the variance function, for one trial."""

    @abstractmethod
    def draw(self, mean: Floats, trials: Floats, rng: np.random.Generator) -> Numbers:
        """Draw a response for each mean."""

    def simulate(self, predictor: Floats, second: Floats, trials: Floats, rng: np.random.Generator) -> Numbers:
        return self.draw(self.link.inverse(predictor), trials, rng)

    def latent_variance(self, mean: Floats, second: Floats) -> Floats:
        """Take a link without a latent error to be the logarithm."""
        return np.asarray(self.link.latent_variance or np.log1p(self.variance(mean) / mean**2))

    def dispersion_rows(self, seen: Observations) -> Mask:
        """Mark the rows to test for more scatter than the variance function allows."""
        return np.zeros(len(seen.y), dtype=bool)

    def __str__(self) -> str:
        return type(self).__name__


def as_counts(values: pd.Series) -> Floats:
    """Read a column of counts."""
    numbers = as_numbers(values)
    refuse(values, numbers < 0, "has negative counts", "Counts must be 0 or more.")
    refuse(values, numbers % 1 > 0, "has fractional counts", "Give whole numbers, not rates or proportions.")
    return numbers
