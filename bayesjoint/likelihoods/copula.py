"""What a joint binary model asks of its copula, and the two that need only the normal distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

import numpy as np

from bayesjoint.arrays import Floats, Mask
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.bernoulli import bernoulli_rows
from bayesjoint.likelihoods.gaussian import gaussian_rows
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.links import LINKS


class Copula(Protocol):
    """A dependence structure whose parameters come from unconstrained predictors."""

    @property
    def label(self) -> str:
        """The name in reports."""

    @property
    def elliptical(self) -> bool:
        """Whether the predictors are the Cholesky entries of a correlation matrix."""

    @property
    def slots(self) -> Sequence[tuple[int, ...]]:
        """For each dependence predictor, the responses after which it is named."""

    def needed(self, observed: Mask) -> Mask:
        """Tell for each predictor the rows in which it matters, from the responses that each row shows."""

    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        """Give the likelihood of signs 2y - 1, with 0 for a response that is left out."""

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Give each pair's parameter and Kendall's tau. Predictors and pairs run along the first axis."""


def link_codes(links: Sequence[str]) -> list[float]:
    """Give the numbers by which kernels know the links."""
    return [float(LINKS.index(link)) for link in links]


@dataclass(frozen=True)
class Independence:
    """No dependence: each equation is fitted as if alone."""

    responses: int
    label = "no copula"
    elliptical = False
    slots = ()

    def needed(self, observed: Mask) -> Mask:
        return observed[:0]

    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        return Likelihood(bernoulli_rows, np.array(link_codes(links)))

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        zeros = np.zeros((self.responses * (self.responses - 1) // 2, *predictors.shape[1:]))
        return zeros, zeros


@dataclass(frozen=True)
class Gaussian:
    """The multivariate normal's dependence."""

    responses: int
    label = "Gaussian copula"
    elliptical = True

    @property
    def slots(self) -> list[tuple[int, ...]]:
        return list(combinations(range(self.responses), 2))

    def needed(self, observed: Mask) -> Mask:
        # An entry of row k of the Cholesky factor enters every correlation of response k.
        return np.array([observed[k] & (observed.sum(axis=0) > 1) for _, k in self.slots])

    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        return Likelihood(gaussian_rows, np.array([*link_codes(links), tolerance]))

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        correlations = cholesky.correlations(predictors)
        return correlations, 2 / np.pi * np.arcsin(correlations)
