"""Changes of coordinates for some of a model's coefficients."""

from dataclasses import dataclass

from bayesjoint.arrays import Integers
from bayesjoint.numerics.complex_step import Analytic


@dataclass(frozen=True, eq=False)
class Transform:
    """A map of the coefficients at ``positions``, and its inverse. Both take an array (positions, draws)."""

    positions: Integers
    forward: Analytic
    backward: Analytic
