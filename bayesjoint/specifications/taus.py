"""A copula's predictors on the scale of Kendall's tau, and priors that keep their mode inside its range."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.copulas.base import Scale
from bayesjoint.parameters.blocks import Correlations, ParameterBlock
from bayesjoint.parameters.priors import Prior
from bayesjoint.parameters.transforms.base import Reparametrization

#: The taus that stand for the ends of a range. The stronger is a correlation of 0.9995.
_WEAKEST = 0.002
_STRONGEST = 0.98


def tau_limits(scales: Sequence[Scale]) -> tuple[Floats, Floats]:
    """Give the least and the greatest tau that a profile reaches."""
    return np.array([_WEAKEST if scale.positive else -_STRONGEST for scale in scales]), np.full(len(scales), _STRONGEST)


def to_taus(positions: Integers, scales: Sequence[Scale]) -> Reparametrization:
    """Put predictors on the scale of Kendall's tau: exactly for the correlation of two responses, or else nearly."""
    units = np.array([scale.tau_unit for scale in scales])[:, None]
    positive = np.array([scale.positive for scale in scales], bool)[:, None]

    def forward(predictors: Numbers) -> Numbers:
        parameters = np.exp(predictors, out=predictors.copy(), where=positive)
        return np.asarray(2 / np.pi * np.arctan(parameters / units))

    def backward(taus: Numbers) -> Numbers:
        parameters = units * np.tan(np.pi / 2 * taus)
        return np.asarray(np.log(parameters, out=parameters, where=positive))

    return Reparametrization(positions, forward, backward)


def with_interior_mode(blocks: Sequence[ParameterBlock]) -> list[ParameterBlock]:
    """Give priors whose mode is smooth and inside the valid matrices, as it is in the sampler's coordinates."""
    found = list(blocks)
    for place, block in enumerate(blocks):
        if isinstance(block, Correlations):
            if block.prior.family == "laplace":
                sd = np.sqrt(2 * np.mean((block.prior.arguments[1] / block.weights) ** 2))
                found[place] = replace(block, prior=Prior("normal", (0.0, float(sd))))
            found.append(replace(block, prior=Prior("lkj", (2.0,))))
    return found
