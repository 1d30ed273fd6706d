"""What a joint binary model asks of its copula."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import ClassVar

import numpy as np

from bayesjoint.arrays import Floats, Mask
from bayesjoint.copulas.scales import TauScale
from bayesjoint.likelihoods.base import Likelihood, Rows
from bayesjoint.likelihoods.bernoulli import bernoulli_rows
from bayesjoint.numerics.jets import Jet
from bayesjoint.numerics.links import link_codes

#: A Cholesky entry this large is a correlation within 1e-5 of ±1.
LARGEST_ENTRY = 300.0


@dataclass(frozen=True)
class Copula(ABC):
    """A dependence structure whose parameters come from unconstrained predictors."""

    responses: int
    #: Whether the predictors are the Cholesky entries of a correlation matrix.
    elliptical: ClassVar[bool] = False

    @property
    @abstractmethod
    def label(self) -> str:
        """The name in reports."""

    @property
    def pairs(self) -> list[tuple[int, ...]]:
        """The pairs of responses."""
        return list(combinations(range(self.responses), 2))

    @property
    def slots(self) -> list[tuple[int, ...]]:
        """For each dependence predictor, the responses after which it is named."""
        return self.pairs

    @property
    def scales(self) -> list[tuple[float, float]]:
        """For each dependence predictor, the unit of its default priors and the bound on its coefficients."""
        return [(0.5, LARGEST_ENTRY)] * len(self.slots)

    @property
    def tau_scales(self) -> list[TauScale]:
        """For each dependence predictor, the scale on which to profile it."""
        return [TauScale()] * len(self.slots)

    def slot_of(self, pair: tuple[int, ...]) -> int:
        """Give the predictor that bears most directly on a pair's dependence."""
        return self.slots.index(pair) if pair in self.slots else 0

    @property
    def hub(self) -> int | None:
        """The response whose predictor matters even to events that leave it out, if there is one."""
        return None

    def needed(self, observed: Mask) -> Mask:
        """Tell for each predictor the rows in which it matters, from the responses that each row shows."""
        return np.array([observed[list(slot)].sum(axis=0) > 1 for slot in self.slots]).reshape(
            len(self.slots), observed.shape[1]
        )

    @abstractmethod
    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        """Give the likelihood of signs 2y - 1, with 0 for a response that is left out."""

    @abstractmethod
    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Give each pair's parameter and Kendall's tau. Predictors and pairs run along the first axis."""

    def boundary(self, predictors: Floats) -> list[str | None]:
        """Say for each predictor to which end of its range it has run, if any, and what to try instead."""
        return [None] * len(self.slots)


@dataclass(frozen=True)
class Independence(Copula):
    """No dependence: each equation is fitted as if alone."""

    @property
    def label(self) -> str:
        return "no copula"

    @property
    def slots(self) -> list[tuple[int, ...]]:
        return []

    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        return Likelihood(bernoulli_rows, np.array(link_codes(links)))

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        zeros = np.zeros((len(self.pairs), *predictors.shape[1:]))
        return zeros, zeros


@dataclass(frozen=True)
class Differentiated(Copula):
    """A copula that is written in jets, and so needs no derivatives of its own."""

    @abstractmethod
    def log_pattern(self, odds: Sequence[Jet], predictors: Sequence[Jet], signs: Floats, tolerance: float) -> Jet:
        """Give the log chance of the signs, from the margins' log odds and the dependence predictors."""

    def likelihood(self, links: Sequence[str], tolerance: float) -> Likelihood:
        return Likelihood(partial(_rows, self), np.array([*link_codes(links), tolerance]))


def _rows(copula: Differentiated, predictors: Floats, signs: Floats, settings: Floats, order: int) -> Rows:
    variables = Jet.variables(predictors, order)
    ones = np.ones((1, signs.shape[1]))
    with np.errstate(all="ignore"):  # Branches that are not taken may overflow.
        odds = []
        for margin, link in zip(variables[: len(signs)], settings[:-1], strict=True):
            one, zero = (bernoulli_rows(margin.value[None], s, np.array([link]), 2) for s in (ones, -ones))
            odds.append(margin.through(*((a - b).ravel() for a, b in zip(one, zero, strict=True))))
        found = copula.log_pattern(odds, variables[len(signs) :], signs, settings[-1])
    size = len(predictors)
    return (
        found.value,
        np.ascontiguousarray(found.gradient) if order > 0 else np.zeros((size, 0)),
        np.ascontiguousarray(found.hessian) if order > 1 else np.zeros((size, size, 0)),
    )
