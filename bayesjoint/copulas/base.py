"""What a likelihood and its reports ask of a copula."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

import numpy as np

from bayesjoint.arrays import Floats, Mask
from bayesjoint.numerics.jets import Jet, softplus
from bayesjoint.numerics.row_derivatives import Rows


@dataclass(frozen=True)
class Scale:
    """The scale of a dependence predictor. The defaults are those of a Cholesky entry."""

    #: The unit of its default priors.
    prior_unit: float = 0.5
    #: The bound on its coefficients. An entry this large is a correlation within 1e-5 of ±1.
    bound: float = 300.0
    #: It is exactly or nearly ``tau_unit`` tan(π tau / 2), or the log of that if only ``positive`` taus are possible.
    tau_unit: float = 1.0
    positive: bool = False


@dataclass(frozen=True)
class Copula(ABC):
    """A dependence structure whose parameters come from unconstrained predictors."""

    responses: int
    #: Whether the predictors are the Cholesky entries of a correlation matrix.
    elliptical: ClassVar[bool] = False
    parameter_name: ClassVar[str] = "copula parameter"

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
    def scales(self) -> list[Scale]:
        """The scale of each dependence predictor."""
        return [Scale()] * len(self.slots)

    def slot_of(self, pair: tuple[int, ...]) -> int:
        """Give the predictor that bears most directly on a pair's dependence."""
        return self.slots.index(pair) if pair in self.slots else 0

    @property
    def root(self) -> int | None:
        """The response whose predictor matters even to events that leave it out, if there is one."""
        return None

    def needed(self, observed: Mask) -> Mask:
        """Tell for each predictor the rows in which it matters, from the responses that each row shows."""
        needed = [observed[list(slot)].sum(axis=0) > 1 for slot in self.slots]
        return np.reshape(needed, (len(needed), observed.shape[1]))

    @abstractmethod
    def log_probability(self, point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
        """Give the log probability that each uniform variable is below its limit (sign 1) or above it (-1).

        A sign of 0 leaves a variable out. The ``point`` has the log odds of the limits and then the dependence
        predictors, and derivatives up to ``order`` are taken in it. ``tolerance`` is the relative error allowed.
        """

    @property
    def form(self) -> Floats | None:
        """What the kernels of `pairs` need to know of it, if it is one of theirs."""
        return None

    @abstractmethod
    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Give each pair's parameter and Kendall's tau. Predictors and pairs run along the first axis."""

    def boundary(self, predictors: Floats) -> list[str | None]:
        """Say for each predictor to which end of its range it has run, if any, and what to try instead."""
        return [None] * len(self.slots)


@dataclass(frozen=True)
class Differentiated(Copula):
    """A copula that is written in jets, and so needs no derivatives of its own."""

    @abstractmethod
    def log_pattern(self, odds: Sequence[Jet], predictors: Sequence[Jet], signs: Floats, tolerance: float) -> Jet:
        """Give `log_probability` as a jet."""

    def log_probability(self, point: Floats, signs: Floats, order: int, tolerance: float) -> Rows:
        variables = Jet.variables(point, order)
        found = self.log_pattern(variables[: len(signs)], variables[len(signs) :], signs, tolerance)
        size = len(point)
        gradient = found.gradient.copy() if order > 0 else np.zeros((size, 0))
        hessian = found.hessian.copy() if order > 1 else np.zeros((size, size, 0))
        return found.value, gradient, hessian


@dataclass(frozen=True)
class Independence(Differentiated):
    """No dependence: each equation is fitted as if alone."""

    label = "no copula"

    @property
    def slots(self) -> list[tuple[int, ...]]:
        return []

    def log_pattern(self, odds: Sequence[Jet], predictors: Sequence[Jet], signs: Floats, tolerance: float) -> Jet:
        return sum((softplus(x * -sign) * -abs(sign) for x, sign in zip(odds, signs, strict=True)), 0 * odds[0])

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        zeros = np.zeros((len(self.pairs), *predictors.shape[1:]))
        return zeros, zeros
