"""The parts of a marked process's PyMC model that no other model has."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.ops import Tensor, row_log_likelihood
from bayesjoint.bayes.variables import Graph
from bayesjoint.likelihoods.base import Likelihood


def shared_log_likelihood(likelihood: Likelihood, parts: Sequence[Tensor], response: Floats) -> Tensor:
    """Give each unit's log-likelihood when all have the same predictors."""
    return row_log_likelihood(likelihood, pt.outer(pt.concatenate(parts), pt.ones(response.shape[1])), response)


def penalize_components(graph: Graph, positions: Sequence[Integers], penalties: Floats) -> pm.Model:
    """Add the roughness of each set of components, after making them orthonormal."""
    with graph.model:
        for name, at, penalty in zip(("intensity", "value"), positions, penalties, strict=True):
            rows = graph.coefficients[at]
            pm.Potential(f"{name}_roughness", -(pt.linalg.solve(rows @ rows.T, rows) * penalty * rows).sum() / 2)
    return graph.model
