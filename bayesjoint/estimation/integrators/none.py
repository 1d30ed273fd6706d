"""A likelihood that is a product over its units as it stands."""

from dataclasses import dataclass

from bayesjoint.arrays import Floats
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.integrators.base import Blocks, Integrator
from bayesjoint.estimation.objective import UnitLikelihood
from bayesjoint.estimation.penalized import Problem, fit_penalized
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.estimation.smoothing import Smoothing


@dataclass(frozen=True)
class NoIntegrator(Integrator[UnitLikelihood]):
    """There are no group effects."""

    def marginal(self, loglik: UnitLikelihood, blocks: Blocks) -> None:
        return None

    def scores(self, loglik: UnitLikelihood, blocks: Blocks, coefficients: Floats) -> UnitScores:
        return loglik.scores(coefficients)

    def maximize(
        self, loglik: UnitLikelihood, blocks: Blocks, problem: Problem, start: Floats, smoothing: Smoothing
    ) -> Estimate:
        return fit_penalized(problem, start, smoothing)
