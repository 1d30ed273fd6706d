"""The marked process's likelihood on some subjects, as a function of its parameter vector."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats, Integers
from bayesjoint.estimation.scores import UnitScores
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.marked_process import Statistics, statistics_of, subject_likelihood, subject_modes
from bayesjoint.numerics.threads import parallel_map, slices
from bayesjoint.specifications.marked.parameters import Parameters
from bayesjoint.specifications.marked.subjects import Subjects
from bayesjoint.terms.bases.orthonormal import Orthonormal

_CHUNK = 512


@dataclass(frozen=True, eq=False)
class Process:
    """Subjects' statistics with the kernel that reads them."""

    parameters: Parameters
    likelihood: Likelihood
    response: Floats
    weights: Floats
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
        likelihood = subject_likelihood(at_nodes, parameters.components[0], constant)
        response = np.vstack(subjects.statistics(basis, fitted_values.mean(), scale))
        roughness = basis.roughness * np.sum(1 / basis.roughness[basis.roughness > 0])
        return cls(parameters, likelihood, response, np.ones(len(subjects)), at_nodes, roughness)

    @property
    def statistics(self) -> Statistics:
        """The response by its parts, each with a last axis of subjects."""
        return statistics_of(self.response, self.parameters.size)

    def take(self, subjects: slice | Integers) -> Self:
        return replace(self, response=np.ascontiguousarray(self.response[:, subjects]), weights=self.weights[subjects])

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    def _predictors(self, vectors: Floats) -> Floats:
        return self.parameters.predictors(vectors).T[..., None].repeat(len(self.weights), axis=-1)

    def pointwise(self, vectors: Floats) -> Floats:
        """Give each subject's log-likelihood (columns) under each vector (rows)."""
        return np.array([self.likelihood(self._predictors(vector), self.response).value for vector in vectors])

    def scores(self, vector: Floats) -> UnitScores:
        """Give each subject's value and gradient."""
        value, gradient, _ = self.likelihood(self._predictors(vector), self.response, 1)
        return UnitScores.of_matrix(value, self.weights, self.parameters.pull_back(vector, gradient.T))

    def score(self, vector: Floats) -> tuple[float, Floats]:
        """Give the log-likelihood and its gradient."""
        predictors = self.parameters.predictors(vector)[:, None]

        def part(subjects: slice) -> Floats:
            weights = self.weights[subjects]
            value, gradient, _ = self.likelihood(predictors.repeat(len(weights), axis=1), self.response[:, subjects], 1)
            return np.append(gradient @ weights, value @ weights)

        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.sum(list(parallel_map(part, slices(len(self.weights), _CHUNK))), axis=0)
            return float(sums[-1]), self.parameters.pull_back(vector, sums[:-1])

    def modes(self, vector: Floats) -> tuple[Floats, Floats]:
        """Give each subject's mode of the standard normal z, and its covariance."""
        return subject_modes(self._predictors(vector), self.response, self.likelihood.settings, 0)[1:]
