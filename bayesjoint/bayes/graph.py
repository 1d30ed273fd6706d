"""Each kind of specification as a PyMC model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm

from bayesjoint.bayes.functional import penalize_components, shared_log_likelihood
from bayesjoint.bayes.group_effects import effect_evidence
from bayesjoint.bayes.ops import Tensor, symbolic_pointwise
from bayesjoint.bayes.variables import Graph, build_priors, observe
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.parameters.blocks import Shrunk
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.binary.composite import refuse
from bayesjoint.specifications.marked.process import Process
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.survival.specification import SurvivalSpecification

type PymcModel = pm.Model


def pymc_model(specification: Specification, mode: Estimate | None) -> pm.Model:
    """Build the PyMC model. The ``mode`` sets its coordinates only, never its density."""
    return build_graph(specification, mode).model


def fitted_pymc_model(specification: Specification, estimate: Estimate) -> pm.Model:
    """Build the PyMC model whose mode is a fit."""
    if not isinstance(specification, MarkedSpecification):
        return pymc_model(specification, estimate)
    # The components' penalty is that of their orthonormal form.
    inner = [
        block.unpenalized() if isinstance(block, Shrunk) and "components" in block.name else block
        for block in specification.rotated.inner
    ]
    graph = build_graph(replace(specification, blocks=[replace(specification.rotated, inner=inner)]), estimate)
    penalties = np.outer(estimate.smoothing_parameters[1::2], specification.loglik.roughness)
    return penalize_components(graph, specification.parameters.penalized[1::2], penalties)


def build_graph(specification: Specification, mode: Estimate | None) -> Graph:
    """Build the PyMC model with what the sampler needs to know about it."""
    if specification.composite:
        refuse()
    blocks = specification.rotated.inner if isinstance(specification, MarkedSpecification) else specification.blocks
    size = len(specification.layout)
    evidence = {}
    if isinstance(specification, MultilevelSpecification):
        marginal = specification.marginal()
        size += marginal.size
        if mode and all(covariance.held is None for covariance in marginal.covariances):
            evidence = effect_evidence(marginal, mode)
    graph = build_priors(blocks, size, mode, evidence)
    observed = specification.observed
    pointwise = partial(_pointwise, specification)
    observe(graph, observed.name, observed.values, observed.coordinates, pointwise, specification.draw_outcomes)
    return graph


def _pointwise(specification: Specification, coefficients: Tensor) -> Tensor:
    loglik = specification.conditional if isinstance(specification, MultilevelSpecification) else specification.loglik
    if isinstance(loglik, Process):
        return shared_log_likelihood(loglik.likelihood, loglik.parameters.kernel_parts(coefficients), loglik.response)
    if isinstance(specification, SurvivalSpecification):
        for name, baseline in specification.baselines.items():
            part = coefficients[specification.slopes[name].positions]
            coefficients = part.set((part @ baseline.rotation.T).exp())
    assert isinstance(loglik, LogLikelihood)
    return symbolic_pointwise(loglik, coefficients)
