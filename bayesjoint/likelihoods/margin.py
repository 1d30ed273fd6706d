"""The likelihood of one response, from its family's log density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.families.base import ExponentialFamily
from bayesjoint.families.observations import AddLogDensities, LogDensity, Point
from bayesjoint.likelihoods.base import Likelihood, Shifted, plain
from bayesjoint.numerics.jit import bound, compiled, inlined, unbound
from bayesjoint.numerics.row_derivatives import Rows, zero_rows

# A family's own functions, to which the templates below are `bound`. A constant link leaves loops that vectorize.
link = -1
log_density: LogDensity = unbound
add_log_densities: AddLogDensities = unbound


@dataclass(frozen=True, eq=False, kw_only=True)
class Margin(Likelihood):
    """One predictor a row, and a response that stacks `Observations`."""

    family: ExponentialFamily

    @classmethod
    def of(cls, family: ExponentialFamily) -> "Margin":
        """Compile for a family and its link."""
        kernel = bound(compiled, _rows, link=family.link.code, log_density=type(family).log_density)
        loop = type(family).add_log_densities
        add_values = bound(inlined, _add_values, link=family.link.code, add_log_densities=loop) if loop else None
        return cls(kernel, np.empty(0), add_values=add_values, family=family)

    def __reduce__(self) -> tuple[object, ...]:
        return Margin.of, (self.family,)

    @cached_property
    def _shifted(self) -> Callable[[Floats, Floats, Floats], Floats]:
        return bound(compiled, _shifted, link=self.family.link.code, log_density=type(self.family).log_density)

    def shifted(self, predictors: Floats, response: Floats, weights: Floats, shifts: Floats) -> Shifted:
        along = self._shifted(predictors[0, :, None] + shifts, plain(response), weights)
        return Shifted(along, along[1:, None])


@inlined
def _point(response: Floats, row: int, code: int) -> Point:
    return Point(response[0, row], response[1, row], code, 0.0)


def _rows(predictors: Floats, response: Floats, settings: Floats, order: int) -> Rows:
    value, gradient, hessian = zero_rows(predictors, order)
    for n in range(len(value)):
        value[n], first, second, _ = log_density(_point(response, n, link), predictors[0, n])
        if order > 0:
            gradient[0, n] = first
        if order > 1:
            hessian[0, 0, n] = second
    return value, gradient, hessian


def _shifted(predictors: Floats, response: Floats, weights: Floats) -> Floats:
    out = np.empty((4, *predictors.shape))
    for n in range(len(weights)):
        point = _point(response, n, link)
        for k in range(predictors.shape[1]):
            value, first, second, third = log_density(point, predictors[n, k])
            out[0, n, k] = weights[n] * value
            out[1, n, k] = weights[n] * first
            out[2, n, k] = weights[n] * second
            out[3, n, k] = weights[n] * third
    return out


def _add_values(response: Floats, settings: Floats, row: int, weight: float, predictors: Floats, out: Floats) -> None:
    add_log_densities(_point(response, row, link), weight, predictors, out)
