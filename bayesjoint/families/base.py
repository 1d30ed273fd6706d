"""What a model asks of a response's distribution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask, Numbers
from bayesjoint.data.columns import as_numbers, refuse
from bayesjoint.errors import InputError
from bayesjoint.families.links import Link
from bayesjoint.families.observations import AddLogDensities, LogDensity, LogTail, Observations


@dataclass(frozen=True)
class Family(ABC):
    """A distribution, with the link of its mean. docs/adding-a-family.md has the recipe for another."""

    link: Link

    #: Those allowed, the default first.
    links: ClassVar[tuple[Link, ...]]
    #: Compiled, and concave in the predictor.
    log_density: ClassVar[LogDensity]
    #: Compiled, for intervals. A count can do without it.
    log_tail: ClassVar[LogTail | None] = None
    #: A compiled loop that vectorizes, to speed up importance sampling.
    add_log_densities: ClassVar[AddLogDensities | None] = None
    #: Whether it is of whole numbers; of 0 and 1 alone; of successes in a column of trials.
    discrete: ClassVar[bool] = True
    binary: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False
    #: The open interval in which a response lies, which a family that is not discrete must state.
    support: ClassVar[tuple[float, float]]

    @abstractmethod
    def variance(self, mean: Numbers) -> Numbers:
        """Give the variance function, for one trial."""

    @abstractmethod
    def draw(self, mean: Floats, trials: Floats, rng: np.random.Generator) -> Numbers:
        """Simulate a response for each row."""

    def read(self, values: pd.Series) -> Floats:
        """Take a column's numbers, and refuse those outside the support."""
        if self.discrete:
            return as_counts(values)
        y = as_numbers(values)
        low, high = self.support
        refuse(values, (y <= low) | (y >= high), f"is not between {low:g} and {high:g}", "Choose another family.")
        return y

    def observations(self, values: pd.Series, trials: pd.Series | None = None) -> Observations:
        """Read a response, and refuse one that no finite intercept fits."""
        y = self.read(values)
        if not y.any():
            raise InputError("the response is 0 in every row. Check its coding.")
        return Observations(y, y, np.ones(len(y)))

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

    @property
    def prior_scale(self) -> float:
        """The natural size of an effect, which scales the default priors."""
        return self.link.scale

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
    refuse(values, numbers != numbers.round(), "has fractional counts", "Give whole numbers, not rates or proportions.")
    return numbers
