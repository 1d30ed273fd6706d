"""Coordinates for positive weights exp(rotation · coefficients), of which the data fix sums.

In logarithms a fixed sum is a sharply bent ridge, on which NUTS diverges. Here each weight is a softplus of its
coordinate: linear where it is large, which straightens the ridge, and exponential near zero, where the normal prior
on its logarithm rules. All weights share one map, so the prior's funnel stays centred on equal weights.
"""

from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.numerics.jit import internal, portable
from bayesjoint.parameters.steps import Kernels, Operands, Step, put
from bayesjoint.parameters.transforms.base import Transform

#: The softplus's argument at a typical weight. Lower is nearer the logarithm; higher takes more leapfrog steps.
_ARGUMENT = 1.0
_HEIGHT = np.logaddexp(0, _ARGUMENT)
_RATE = _HEIGHT * (1 + np.exp(-_ARGUMENT))


@dataclass(frozen=True, eq=False)
class Softplus(Transform):
    """Coefficients from coordinates that equal them, to first order, where each log weight is ``typical``."""

    rotation: Floats
    typical: float

    def forward(self, values: Numbers) -> Numbers:
        heights = _HEIGHT * np.exp(self.rotation @ values - self.typical)
        arguments = heights + np.log(-np.expm1(-heights))
        return np.linalg.solve(self.rotation, self.typical + (arguments - _ARGUMENT) / _RATE)

    def backward(self, coordinates: Numbers) -> Numbers:
        return np.linalg.solve(self.rotation, _log_weights(coordinates, self.rotation, self.typical)[0])

    def step(self) -> Step:
        typical = np.full(len(self.rotation), self.typical)
        return Step(KERNELS, self.positions, np.vstack([self.rotation, np.linalg.inv(self.rotation), typical]))


@portable
def _log_weights(coordinates: Floats, rotation: Floats, typical: float) -> tuple[Floats, Floats, Floats]:
    """Give also the slopes of the log weights and of the softplus."""
    heights = np.logaddexp(0.0, _ARGUMENT + _RATE * (rotation @ coordinates - typical))
    slopes = -np.expm1(-heights)
    return typical + np.log(heights / _HEIGHT), _RATE * slopes / heights, slopes


@internal
def _apply(state: Floats, step: Operands) -> float:
    size = len(step.positions)
    log_weights, stretch, _ = _log_weights(step.before, step.constants[:size], step.constants[-1, 0])
    put(step, step.constants[size:-1] @ log_weights, state)
    return float(np.log(stretch).sum())


@internal
def _pullback(gradient: Floats, state: Floats, step: Operands) -> None:
    size = len(step.positions)
    rotation = step.constants[:size]
    _, stretch, slopes = _log_weights(step.before, rotation, step.constants[-1, 0])
    by_log_weight = gradient[step.positions] @ step.constants[size:-1]
    put(step, ((by_log_weight - 1) * stretch + _RATE * (1 - slopes)) @ rotation, gradient)


KERNELS = Kernels(_apply, _pullback)
