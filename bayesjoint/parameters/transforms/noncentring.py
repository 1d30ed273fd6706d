"""Partial non-centring of independent normal effects, and their prior.

Given its prior precision, an effect's posterior is near a known normal, and the sampler moves in the coordinate that
standardizes it. With no information this is the non-centred form and with much it is the centred one, so each effect
has the form that suits it at every standard deviation.

In both steps, an effect's prior precision is its row of the matrix times the state's entries to the power -2.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Floats, Integers
from bayesjoint.numerics.jit import inlined, internal, portable
from bayesjoint.parameters.steps import Kernels, Operands, Step, add_row, row_times


class PseudoData(NamedTuple):
    """A normal approximation to some effects' likelihood: its precision, and that times its mean."""

    information: Floats | float
    target: Floats | float

    @classmethod
    def without_prior(cls, mode: Floats, variance: Floats, prior_precision: Floats) -> "PseudoData":
        """Take the prior back out of a posterior."""
        return cls(np.maximum(1 / variance - prior_precision, 0), mode / variance)


@portable
def moments(data: PseudoData, prior_precision: Floats | float) -> tuple[Floats, Floats]:
    """Give the posterior's mean and standard deviation."""
    spread = 1 / np.sqrt(data.information + prior_precision)
    return data.target * spread * spread, spread


def noncentred(at: Integers, precisions: sparse.csr_array, data: PseudoData, pulls: sparse.csr_array) -> Step:
    """Make effects from their coordinates, in turn. ``pulls`` times the state is taken off the targets."""
    return Step(KERNELS, at, np.array(data), sparse.vstack([precisions, pulls], format="csr"))


@inlined
def _precision(step: Operands, effect: int, state: Floats) -> float:
    total = 0.0
    for entry in range(step.starts[effect], step.starts[effect + 1]):
        total += step.weights[entry] / state[step.columns[entry]] ** 2
    return total


@inlined
def _pull_back_precision(step: Operands, effect: int, state: Floats, slope: float, gradient: Floats) -> None:
    for entry in range(step.starts[effect], step.starts[effect + 1]):
        gradient[step.columns[entry]] -= 2 * slope * step.weights[entry] / state[step.columns[entry]] ** 3


@internal
def _log_product(factors: Floats) -> float:
    """Sum logarithms, taking one only when the product so far nears the end of the floats' range."""
    total = 0.0
    product = 1.0
    for factor in factors:
        product *= factor
        if not 1e-100 < product < 1e100:
            total += np.log(product)
            product = 1.0
    return float(total + np.log(product))


@internal
def _apply(state: Floats, step: Operands) -> float:
    spreads = np.empty(len(step.positions))
    for i, position in enumerate(step.positions):
        target = step.constants[1, i] - row_times(step, len(step.positions) + i, state)
        mean, spread = moments(PseudoData(step.constants[0, i], target), _precision(step, i, state))
        state[position] = mean + spread * step.before[i]
        spreads[i] = spread
    return _log_product(spreads)


@internal
def _pullback(gradient: Floats, state: Floats, step: Operands) -> None:
    for i in range(len(step.positions) - 1, -1, -1):
        position = step.positions[i]
        _, spread = moments(PseudoData(step.constants[0, i], 0.0), _precision(step, i, state))
        by_effect = gradient[position]
        by_log_variance = by_effect * (state[position] - spread * step.before[i] / 2) + 0.5
        _pull_back_precision(step, i, state, -by_log_variance * spread**2, gradient)
        add_row(step, len(step.positions) + i, -by_effect * spread**2, gradient)
        gradient[position] = by_effect * spread


@internal
def _log_prior(state: Floats, step: Operands) -> float:
    precisions = np.empty(len(step.before))
    squares = 0.0
    for i, effect in enumerate(step.before):
        precisions[i] = _precision(step, i, state)
        squares += precisions[i] * effect**2
    return (_log_product(precisions) - squares) / 2


@internal
def _pull_back_prior(gradient: Floats, state: Floats, step: Operands) -> None:
    for i, effect in enumerate(step.before):
        precision = _precision(step, i, state)
        gradient[step.positions[i]] -= precision * effect
        _pull_back_precision(step, i, state, (1 / precision - effect**2) / 2, gradient)


KERNELS = Kernels(_apply, _pullback)
NORMAL_PRIOR = Kernels(_log_prior, _pull_back_prior)
