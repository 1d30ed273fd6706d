"""What is asked of a change of coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.numerics import complex_step
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters.steps import Step


@dataclass(frozen=True, eq=False)
class Reparametrization:
    """Coordinates for Gaussian draws or a profile: a map of the coefficients at ``positions``, and its inverse."""

    positions: Integers
    forward: Analytic
    backward: Analytic


@dataclass(frozen=True, eq=False)
class Transform(ABC):
    """A change of coordinates that a fit, the sampler and the PyMC model all go through.

    Its maps take the values at ``positions`` along the first axis. They are plain array code, so that the one formula
    serves draws, a complex step, compiled code and, given a tensor, the PyMC graph.
    """

    positions: Integers

    @abstractmethod
    def forward(self, values: Numbers) -> Numbers:
        """Map values to unconstrained coordinates."""

    @abstractmethod
    def backward(self, coordinates: Numbers) -> Numbers:
        """Map coordinates to values."""

    @abstractmethod
    def step(self) -> Step:
        """Give `backward` as the sampler runs it, with its log-Jacobian and its pullback."""

    def derivatives(self, coordinates: Floats) -> tuple[Floats, Floats, Floats]:
        """Give `backward` with its first and second derivatives."""
        return complex_step.derivatives(self.backward, coordinates)

    def scaled(self, coordinates: Floats, factor: Floats) -> Floats:
        """Give the coordinates at which the values are so many times as large."""
        return self.forward(factor * self.backward(coordinates))

    def preconditioners(self, mode: Floats) -> Sequence["Transform"]:
        """Give transforms that make these coordinates easier to sample around a vector of coefficients."""
        return ()


def transformed(transforms: Sequence[Transform], draws: Floats) -> Floats:
    """Map coefficient vectors, along the last axis, to those in which the design is linear."""
    for transform in transforms:
        draws = draws.copy()
        draws[..., transform.positions] = transform.backward(draws[..., transform.positions].T).T
    return draws


def jacobian_of(transforms: Sequence[Transform], coefficients: Floats) -> Floats:
    """Give the derivative of `transformed` (rows) with respect to each coefficient."""
    jacobian = np.eye(len(coefficients))
    for transform in transforms:
        at = transform.positions
        jacobian[at] = transform.derivatives(coefficients[at])[1] @ jacobian[at]
        coefficients = transformed([transform], coefficients)
    return jacobian
