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
class Family(ABC):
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
    #: What to say if that parameter runs to `largest_second`.
    at_limit: ClassVar[str] = ""
    #: Whether it is of whole numbers; of 0 and 1 alone; of successes in a column of trials.
    discrete: ClassVar[bool] = True
    binary: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False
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

    def expectation(self, predictor: Floats, second: Floats) -> Floats:
        """Give the mean."""
        return self.link.inverse(predictor)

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


class ExponentialFamily(Family):
    """A family with one parameter, whose log density is concave in the predictor. A multilevel model takes these."""

    #: A compiled loop that vectorizes, to speed up importance sampling.
    add_log_densities: ClassVar[AddLogDensities | None] = None

    @abstractmethod
    def variance(self, mean: Numbers) -> Numbers:
        """Give the variance function, for one trial."""

    @abstractmethod
    def draw(self, mean: Floats, trials: Floats, rng: np.random.Generator) -> Numbers:
        """Simulate a response for each row."""

    def observations(self, values: pd.Series, trials: pd.Series | None = None) -> Observations:
        """Read a response, and refuse one that no finite intercept fits."""
        y = self.read(values)
        if not y.any():
            raise InputError("the response is 0 in every row. Check its coding.")
        return Observations(y, np.ones(len(y)))

    def sample_space(self, seen: Observations) -> dict[str, Floats]:
        """Give what must agree, beside the response, for two fits' likelihoods to be comparable."""
        return {"failures" if self.discrete else "density": np.zeros(len(seen.y))}

    def mean(self, predictor: Floats, variance: Floats | None = None) -> Floats:
        """Give the mean for one trial, averaged over any normal noise of this variance in the predictor."""
        if variance is None or not variance.any():
            return self.link.inverse(predictor)
        return self.link.averaged(predictor, variance)

    def start(self, seen: Observations, offset: Floats, weights: Floats) -> float:
        """Give the intercept that matches the mean response."""
        return self.link.intercept(weights @ seen.y / (weights @ seen.trials), offset, weights)

    def prior_location(self, level: float) -> float:
        """Give the centre of the intercept's default prior, where the data put the mean predictor at ``level``."""
        return level

    def latent_variance(self, mean: Floats) -> float:
        """Give a row's own variance on the predictor's scale (Nakagawa, Johnson and Schielzeth 2017).

        A link without a latent error is taken to be the logarithm.
        """
        return self.link.latent_variance or float(np.log1p(self.variance(mean) / mean**2))

    def pulls(self, seen: Observations) -> tuple[Mask, Mask] | None:
        """Mark the rows that pull the predictor up, and those that pull it down, if groups can separate them."""
        return None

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
