"""Positive values whose logarithms are linear in the coordinates: standard deviations, or a baseline's slopes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.numerics.jit import internal, portable
from bayesjoint.parameters.steps import Kernels, Operands, Step, put
from bayesjoint.parameters.transforms.base import Transform
from bayesjoint.parameters.transforms.softplus import Softplus


@dataclass(frozen=True, eq=False)
class LogLinear(Transform):
    """The values exp(rotation · coordinates)."""

    rotation: Floats

    def forward(self, values: Numbers) -> Numbers:
        return np.linalg.solve(self.rotation, np.log(values))

    def backward(self, coordinates: Numbers) -> Numbers:
        return _values(coordinates, self.rotation)

    def step(self) -> Step:
        return Step(KERNELS, self.positions, self.rotation)

    def derivatives(self, coordinates: Floats) -> tuple[Floats, Floats, Floats]:
        values = self.backward(coordinates)
        first = values[:, None] * self.rotation
        return values, first, first[:, :, None] * self.rotation[:, None, :]

    def preconditioners(self, mode: Floats) -> Sequence[Transform]:
        """Suit values of which the data fix sums. The first coordinate is their mean logarithm."""
        return [Softplus(self.positions, self.rotation, mode[self.positions[0]])] if len(self.positions) > 1 else []


@portable
def _values(coordinates: Numbers, rotation: Floats) -> Numbers:
    return np.exp(rotation @ coordinates)


@internal
def _apply(state: Floats, step: Operands) -> float:
    put(step, _values(step.before, step.constants), state)
    return float((step.constants @ step.before).sum())


@internal
def _pullback(gradient: Floats, state: Floats, step: Operands) -> None:
    put(step, (gradient[step.positions] * state[step.positions] + 1) @ step.constants, gradient)


KERNELS = Kernels(_apply, _pullback)
