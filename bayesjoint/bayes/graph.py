"""A specification as a PyMC model: its priors, and one observed variable for the outcomes."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesjoint.arrays import Floats
from bayesjoint.bayes.coordinates import Coordinates
from bayesjoint.bayes.distributions import custom
from bayesjoint.bayes.fused import FusedModel
from bayesjoint.bayes.ops import row_log_likelihood
from bayesjoint.bayes.variables import Parts, add_priors, dimensions
from bayesjoint.errors import DataWarning, InputError, warn
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.joint.composite import refuse

type PymcModel = pm.Model


def pymc_model(specification: Specification, mode: Estimate | None) -> pm.Model:
    """Build the PyMC model. The ``mode`` sets its coordinates only, never its density."""
    coordinates = Coordinates(specification, mode)
    model = _build(FusedModel(model=None), specification.prior_blocks, coordinates)
    if mode is not None:
        model.fuse(coordinates)
    return model


def fitted_pymc_model(specification: Specification, estimate: Estimate) -> pm.Model:
    """Build the PyMC model whose mode is a fit."""
    return _build(pm.Model(model=None), specification.fitted_blocks(estimate), Coordinates(specification, estimate))


def _build(model: pm.Model, blocks: Sequence[ParameterBlock], coordinates: Coordinates) -> pm.Model:
    if coordinates.specification.composite:
        refuse()
    if coordinates.mode and (marginal := coordinates.specification.marginal()) and marginal.condition:
        raise InputError(
            "under delayed entry a group's likelihood is divided by an integral over its frailty, which a PyMC model of"
            " the frailties cannot do. Use sample() or fit()."
        )
    if coordinates.specification.sampling and coordinates.mode:
        _warn_of_design(coordinates.specification)
    with model:
        _observe(coordinates.specification, add_priors(blocks, Parts(coordinates)))
    return model


def _warn_of_design(specification: Specification) -> None:
    if (marginal := specification.marginal()) and marginal.loglik.survey_weights is not None:
        raise InputError(
            "survey weights multiply each group's marginal log-likelihood, which a PyMC model of the group effects"
            " cannot do. Use sample() or fit()."
        )
    warn(
        "The PyMC model has any survey weights, but takes the rows as independent, so its intervals ignore the"
        " sampling design. Those of fit() and sample() allow for it.",
        DataWarning,
    )


def _observe(specification: Specification, coefficients: TensorVariable) -> None:
    """Add the outcomes, with a log-probability for each row.

    A row's design can depend on its outcomes (a treatment, a survival time), so the density is known at the
    observed values only. At others it is NaN, not a wrong number.
    """
    observed = specification.observed
    values = np.nan_to_num(observed.values)  # PyMC would impute a value that is not seen.

    def logp(value: TensorVariable, vector: TensorVariable) -> TensorVariable:
        matches = pt.eq(value, values) if values.ndim == 1 else pt.eq(value, values).all(axis=-1)
        return _pointwise(specification, vector.ravel()) + pt.switch(matches, 0.0, np.nan)

    def random(vectors: Floats, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        draws = [specification.draw_outcomes(vector, rng) for vector in vectors.reshape(-1, vectors.shape[-1])]
        return np.reshape(draws, (*size, *values.shape[1:])).astype(values.dtype)

    custom(
        observed.name,
        type(specification).__name__.replace("Specification", "Outcomes"),
        coefficients,
        logp=logp,
        random=random,
        signature="(p)->()" if values.ndim == 1 else f"(p)->({values.shape[1]})",
        dtype=str(values.dtype),
        observed=values,
        dims=dimensions(observed.coordinates),
    )


def _pointwise(specification: Specification, vector: TensorVariable) -> TensorVariable:
    for transform in specification.transforms:
        part = vector[transform.positions]
        vector = part.set(transform.backward(part))
    loglik = specification.conditional
    predictors = [
        sum((block.times(vector[at]) for block, at in columns.pieces), pt.as_tensor(columns.offset))
        for columns in loglik.design.predictors
    ]
    return row_log_likelihood(loglik.likelihood, predictors, loglik.response) * loglik.weights
