"""Coordinates for positive weights exp(rotation · coefficients), of which the data fix sums.

In logarithms a fixed sum is a sharply bent ridge, on which NUTS diverges. Here each weight is a softplus of its
coordinate: linear where it is large, which straightens the ridge, and exponential near zero, where the normal prior
on its logarithm rules. All weights share one map, so the prior's funnel stays centred on equal weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from bayesjoint.arrays import Floats, Integers
from bayesjoint.bayes.stages import Reverse, Stage
from bayesjoint.estimation.estimate import Estimate
from bayesjoint.parameters.blocks import Shrunk

#: The softplus's argument at a typical weight. Lower is nearer the logarithm; higher takes more leapfrog steps.
_ARGUMENT = 1.0
_HEIGHT = np.logaddexp(0, _ARGUMENT)
_RATE = _HEIGHT / expit(_ARGUMENT)


@dataclass(frozen=True, eq=False)
class PositiveWeights:
    """Some coefficients, the matrix that gives their log weights, and the prior of the penalized ones."""

    positions: Integers
    rotation: Floats
    prior: Shrunk


def straighten(all_weights: Sequence[PositiveWeights], estimate: Estimate) -> tuple[Estimate, list[Stage]]:
    """Give a fit in the straightened coordinates, and the stages that lead back from them."""
    mode = estimate.coefficients.copy()
    jacobian = np.eye(len(estimate.coefficients))
    stages = []
    for weights in all_weights:
        at = weights.positions
        rotation = weights.rotation
        typical = float(mode[at[0]])
        heights = _HEIGHT * np.exp(rotation @ mode[at] - typical)
        slopes = -np.expm1(-heights)
        mode[at] = np.linalg.solve(rotation, typical + (heights + np.log(slopes) - _ARGUMENT) / _RATE)
        jacobian[np.ix_(at, at)] = np.linalg.solve(rotation, (heights / slopes / _RATE)[:, None] * rotation)
        stages.append(_bend(weights, typical, weights.prior.penalty_positions[0] - len(estimate.smoothing_parameters)))
    return replace(estimate, coefficients=mode, covariance=jacobian @ estimate.covariance @ jacobian.T), stages


def _bend(weights: PositiveWeights, typical: float, log_sd: int) -> Stage:
    """Map to the coefficients, and move to them the normal prior that an earlier stage gave the coordinates."""
    at = weights.positions
    rotation = weights.rotation
    inverse = np.linalg.inv(weights.rotation)
    penalty = np.zeros(len(at))
    penalty[np.isin(at, weights.prior.positions)] = weights.prior.penalties[0]

    def forward(state: Floats) -> tuple[float, Reverse]:
        before = state[at]
        precision = penalty * np.exp(-2 * state[log_sd])
        arguments = _ARGUMENT + _RATE * (rotation @ before - typical)
        heights = np.logaddexp(0, arguments)
        slopes = expit(arguments)
        state[at] = after = inverse @ (typical + np.log(heights / _HEIGHT))
        stretch = _RATE * slopes / heights
        excess = precision @ (after**2 - before**2)

        def reverse(gradient: Floats) -> None:
            by_log_weight = (gradient[at] - precision * after) @ inverse
            gradient[at] = ((by_log_weight - 1) * stretch + _RATE * (1 - slopes)) @ rotation + precision * before
            gradient[log_sd] += excess

        return float(np.log(stretch).sum() - excess / 2), reverse

    return forward
