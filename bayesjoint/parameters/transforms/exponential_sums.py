"""Sums and differences of positive weights, of which there are more than coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.numerics.jit import internal
from bayesjoint.parameters.steps import Kernels, Operands, Step, put
from bayesjoint.parameters.transforms.base import Transform


@dataclass(frozen=True, eq=False)
class ExponentialSums(Transform):
    """The values mixing · exp(rotation · coordinates). It has no prior on its values, and so needs no Jacobian."""

    rotation: Floats
    mixing: Floats
    #: Transforms of some of the coordinates, whose preconditioners suit this one too.
    parts: Sequence[Transform]

    def forward(self, values: Numbers) -> Numbers:
        raise NotImplementedError("the inverse has no closed form")

    def backward(self, coordinates: Numbers) -> Numbers:
        return self.mixing @ np.exp(self.rotation @ coordinates)

    def scaled(self, coordinates: Floats, factor: Floats) -> Floats:
        direction = np.linalg.lstsq(self.rotation, np.ones(len(self.rotation)))[0]
        return coordinates + np.multiply.outer(direction, np.log(factor))

    def step(self) -> Step:
        return Step(KERNELS, self.positions, np.vstack([self.rotation, self.mixing.T]))

    def derivatives(self, coordinates: Floats) -> tuple[Floats, Floats, Floats]:
        terms = self.mixing * np.exp(self.rotation @ coordinates)
        return terms.sum(axis=1), terms @ self.rotation, terms[:, None] * self.rotation.T @ self.rotation

    def preconditioners(self, mode: Floats) -> Sequence[Transform]:
        return [each for part in self.parts for each in part.preconditioners(mode)]


@internal
def _apply(state: Floats, step: Operands) -> float:
    count = len(step.constants) // 2
    put(step, np.exp(step.constants[:count] @ step.before) @ step.constants[count:], state)
    return 0.0


@internal
def _pullback(gradient: Floats, state: Floats, step: Operands) -> None:
    count = len(step.constants) // 2
    by_weight = step.constants[count:] @ gradient[step.positions]
    put(step, (by_weight * np.exp(step.constants[:count] @ step.before)) @ step.constants[:count], gradient)


KERNELS = Kernels(_apply, _pullback)
