"""The marked process's likelihood on some subjects, as a function of its parameter vector."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.likelihoods.marked_process import Statistics, statistics_of, subject_likelihood, subject_modes
from bayesjoint.numerics.threads import parallel_map, slices
from bayesjoint.specifications.marked.parameters import Parameters
from bayesjoint.specifications.marked.subjects import Subjects
from bayesjoint.terms.bases.orthonormal import Orthonormal
from bayesjoint.terms.blocks import Indexed
from bayesjoint.terms.design import Columns, Design

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Process(LogLikelihood):
    """Subjects as rows, whose predictors are all the parameter vector itself. The kernel has no Hessian."""

    parameters: Parameters
    #: The basis functions (rows) at the quadrature nodes.
    at_nodes: Floats
    #: Their penalty, scaled so that a smoothing parameter of 1 is a prior mean square of 1.
    roughness: Floats

    @classmethod
    def of(cls, parameters: Parameters, basis: Orthonormal, subjects: Subjects, fitted_values: Floats) -> Self:
        """Give the likelihood of times and values in the user's units, standardized as the fitted values are."""
        scale = fitted_values.std()
        at_nodes = np.ascontiguousarray(basis(basis.quadrature()[0]).T)
        constant = np.log(np.sqrt(2 * np.pi) * scale * basis.volume)
        likelihood = subject_likelihood(at_nodes, parameters.components, constant)
        response = np.vstack(subjects.statistics(basis, fitted_values.mean(), scale))
        roughness = basis.roughness * np.sum(1 / basis.roughness[basis.roughness > 0])
        everyone = Indexed(None, 1, np.zeros(len(subjects), np.intp))
        offset = np.zeros(len(subjects))
        design = Design([Columns(((everyone, np.array([j])),), offset) for j in range(len(parameters))])
        return cls(likelihood, design, response, np.ones(len(subjects)), parameters, at_nodes, roughness)

    @property
    def statistics(self) -> Statistics:
        """The response by its parts, each with a last axis of subjects."""
        return statistics_of(self.response, self.parameters.size)

    def _predictors(self, vector: Floats) -> Floats:
        return vector[:, None].repeat(len(self.weights), axis=1)

    def pointwise(self, draws: Floats) -> Floats:
        """Take one draw at a time, since the statistics are too large to repeat for each."""
        return np.array([self.likelihood(self._predictors(draw), self.response).value for draw in draws]) * self.weights

    def scores(self, coefficients: Floats) -> UnitScores:
        """Give each subject's value and gradient, as one matrix."""
        value, gradient, _ = self.likelihood(self._predictors(coefficients), self.response, 1)
        return UnitScores.of_matrix(value, self.weights, gradient.T)

    def score(self, coefficients: Floats) -> tuple[float, Floats]:
        """Give the log-likelihood and its gradient, on all cores if the subjects are many."""

        def part(subjects: slice) -> Floats:
            weights = self.weights[subjects]
            predictors = coefficients[:, None].repeat(len(weights), axis=1)
            value, gradient, _ = self.likelihood(predictors, self.response[:, subjects], 1)
            return np.append(gradient @ weights, value @ weights)

        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.sum(list(parallel_map(part, slices(len(self.weights), _CHUNK))), axis=0)
        return float(sums[-1]), sums[:-1]

    def modes(self, vector: Floats) -> tuple[Floats, Floats]:
        """Give each subject's mode of the standard normal z (n, p), and its covariance (n, p, p)."""
        _, modes, covariances = subject_modes(self._predictors(vector), self.response, self.likelihood.settings, 0)
        return modes.T[:, 1:], covariances.T.reshape(-1, len(modes), len(modes))[:, 1:, 1:]
