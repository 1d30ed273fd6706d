"""What a specification asks of an integrator, and the answer where there is nothing to integrate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.parameters.transforms.base import Transform, jacobian_of, transformed

type Blocks = Sequence[ParameterBlock]


class Parameters(NamedTuple):
    """The blocks, which hold any group covariances, and the maps to the vector in which the design is linear."""

    blocks: Blocks
    transforms: Sequence[Transform] = ()


class Integrator[L](ABC):
    """An immutable method with its options, for likelihoods of type L."""

    @abstractmethod
    def marginal(self, loglik: L, parameters: Parameters) -> Laplace | None:
        """Give the log-likelihood with the group effects integrated out, if there are any."""

    @abstractmethod
    def scores(self, loglik: L, parameters: Parameters, coefficients: Floats) -> UnitScores:
        """Give each independent unit's value and score."""

    @abstractmethod
    def maximize(
        self, loglik: L, parameters: Parameters, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        """Solve a problem whose objective is the likelihood without the group effects."""


@dataclass(frozen=True)
class NoIntegrator(Integrator[LogLikelihood]):
    """There are no group effects: the likelihood is a product over its units as it stands."""

    def marginal(self, loglik: LogLikelihood, parameters: Parameters) -> None:
        return None

    def scores(self, loglik: LogLikelihood, parameters: Parameters, coefficients: Floats) -> UnitScores:
        scores = loglik.scores(transformed(parameters.transforms, coefficients))
        return replace(scores, jacobian=jacobian_of(parameters.transforms, coefficients))

    def maximize(
        self, loglik: LogLikelihood, parameters: Parameters, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        return fit_penalized(problem, start, smoothing)
