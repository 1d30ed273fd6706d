"""The likelihood of one response, from its family's log density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.families.base import Family
from bayesjoint.families.observations import AddLogDensities, LogDensity, Point, log_probability, summed_tail
from bayesjoint.likelihoods.base import Likelihood, Shifted, plain
from bayesjoint.numerics.jit import bound, compiled, inlined, internal, unbound
from bayesjoint.numerics.row_derivatives import Rows, zero_rows

# A family's own functions, to which the templates below are `bound`. A constant link leaves loops that vectorize.
link = -1
log_density: LogDensity = unbound
add_log_densities: AddLogDensities = unbound


@dataclass(frozen=True, eq=False, kw_only=True)
class Margin(Likelihood):
    """One predictor a row, and a response that stacks `Observations`."""

    family: Family
    intervals: bool

    @classmethod
    def of(cls, family: Family, *, intervals: bool = False) -> "Margin":
        """Compile for points, or for ``intervals`` and missing rows too."""
        kernel = bound(compiled, _rows, link=family.link.code, log_density=_log_probability(family, intervals))
        loop = None if intervals else type(family).add_log_densities
        add_values = bound(inlined, _add_values, link=family.link.code, add_log_densities=loop) if loop else None
        return cls(kernel, np.empty(0), add_values=add_values, family=family, intervals=intervals)

    def __reduce__(self) -> tuple[object, ...]:
        return partial(Margin.of, intervals=self.intervals), (self.family,)

    @cached_property
    def _shifted(self) -> Callable[[Floats, Floats, Floats], Floats]:
        density = _log_probability(self.family, self.intervals)
        return bound(compiled, _shifted, link=self.family.link.code, log_density=density)

    def shifted(self, predictors: Floats, response: Floats, weights: Floats, shifts: Floats) -> Shifted:
        along = self._shifted(predictors[0, :, None] + shifts, plain(response), weights)
        return Shifted(along, along[1:, None])


def _log_probability(family: Family, intervals: bool) -> LogDensity:
    kind = type(family)
    if not intervals:
        return kind.log_density
    if kind.log_tail is None and not kind.discrete:
        raise InputError(f"the {family} family has no distribution function, which intervals need.")
    log_tail = kind.log_tail or bound(internal, summed_tail, log_density=kind.log_density)
    return bound(internal, log_probability, log_density=kind.log_density, log_tail=log_tail)


@inlined
def _point(response: Floats, row: int, code: int) -> Point:
    return Point(response[0, row], response[1, row], response[2, row], code)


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
