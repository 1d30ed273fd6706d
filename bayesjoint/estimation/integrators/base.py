"""What a specification asks of an integrator, and the answer where there is nothing to integrate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.laplace import Laplace
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.smoothing import Smoothing
from bayesjoint.parameters.blocks import ParameterBlock

type Blocks = Sequence[ParameterBlock]


class Integrator[L](ABC):
    """An immutable method with its options, for likelihoods of type L. The ``blocks`` hold any group covariances."""

    @abstractmethod
    def marginal(self, loglik: L, blocks: Blocks) -> Laplace | None:
        """Give the log-likelihood with the group effects integrated out, if there are any."""

    @abstractmethod
    def scores(self, loglik: L, blocks: Blocks, coefficients: Floats) -> UnitScores:
        """Give each independent unit's value and score."""

    @abstractmethod
    def maximize(self, loglik: L, blocks: Blocks, problem: Problem, start: Floats, smoothing: Smoothing) -> Estimate:
        """Solve a problem whose objective is the likelihood without the group effects."""


@dataclass(frozen=True)
class NoIntegrator(Integrator[LogLikelihood]):
    """There are no group effects: the likelihood is a product over its units as it stands."""

    def marginal(self, loglik: LogLikelihood, blocks: Blocks) -> None:
        return None

    def scores(self, loglik: LogLikelihood, blocks: Blocks, coefficients: Floats) -> UnitScores:
        return loglik.scores(coefficients)

    def maximize(
        self, loglik: LogLikelihood, blocks: Blocks, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        return fit_penalized(problem, start, smoothing)
