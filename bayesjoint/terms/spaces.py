"""A smooth's function space on the fitted rows, and which of its functions other terms already hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.errors import DataWarning, InputError, warn
from bayesjoint.terms.aliasing import Span
from bayesjoint.terms.bases.base import Basis, Spectrum
from bayesjoint.terms.bases.centred import Centred
from bayesjoint.terms.bases.cubic import Cubic
from bayesjoint.terms.bases.cyclic import Cyclic
from bayesjoint.terms.bases.p_spline import PSpline
from bayesjoint.terms.bases.tensor import Tensor
from bayesjoint.terms.bases.thin_plate import ThinPlate
from bayesjoint.terms.limits import check_size
from bayesjoint.terms.smooth import Coordinates
from bayesjoint.terms.smooth_call import SmoothCall

_SPLINES: dict[str, Callable[..., Basis]] = {"tp": ThinPlate.learn, "cr": Cubic.learn, "ps": PSpline.learn}
DEFAULT_SIZES = {"s": 10, "te": 5, "ti": 5}
#: The days of a week, the months, the hours, the weeks and the days of a year.
_CALENDAR_CYCLES = (7, 12, 24, 52, 365)


@dataclass(frozen=True, eq=False)
class Space:
    """A basis on the fitted rows, before any constraint."""

    coordinates: Coordinates
    basis: Basis
    spectrum: Spectrum
    index: Integers
    #: The spectrum's functions at the distinct points, and those points' shares of the weight.
    table: Floats
    shares: Floats

    def identify(self, span: Span, scale: Floats | None, *, centred: bool) -> tuple[bool, Mask]:
        """Decide whether a smooth sums to zero, and leave out what earlier smooths already hold unpenalized.

        Neither changes the functions that the predictor can take, nor their penalties.
        """
        kept = np.ones(self.table.shape[1], dtype=bool)
        has_constant = not (isinstance(self.basis, Tensor) and isinstance(self.basis.margins[0], Centred))
        centred &= has_constant
        for position in np.flatnonzero(~self.spectrum.penalties.any(axis=0)):
            constant = has_constant and position == 0
            if constant and centred:
                continue
            function = self.table[:, position]
            column = (function - centred * (self.shares @ function))[self.index] * (1 if scale is None else scale)
            if rivals := span.parametric_aliases(column):
                if not constant:
                    raise InputError(f"it already holds the linear effect of {rivals}. Remove one or the other.")
                centred = True  # The by variable's own coefficient carries the smooth's mean.
            else:
                kept[position] = span.extend(column)
        kept[0] &= not centred
        return centred, kept


def learn_spline(call: SmoothCall, points: Floats, shares: Floats) -> Basis:
    """Build a spline, or a tensor product of splines, on sorted, distinct points."""
    check_size("it", math.prod(size or DEFAULT_SIZES[call.function] for size in call.sizes), len(points), "Lower k.")
    if call.function != "s":
        return Tensor.of([_margin(call, j, x, shares) for j, x in enumerate(points.T)], points)
    return _spline(call, 0, points, shares, call.sizes[0])


def _margin(call: SmoothCall, j: int, x: Floats, shares: Floats) -> Basis:
    distinct, index = np.unique(x, return_inverse=True)
    points = distinct[:, None]
    shares = np.bincount(index, shares)
    margin = _spline(call, j, points, shares, call.sizes[j] or max(3, min(DEFAULT_SIZES[call.function], len(points))))
    return Centred.of(margin, points, shares) if call.function == "ti" else margin


def _spline(call: SmoothCall, j: int, points: Floats, shares: Floats, size: int | None) -> Basis:
    if call.bases[j] != "cc":
        return _SPLINES[call.bases[j]](points, shares, size, call.orders[j])
    if call.orders[j] not in (None, 2):
        raise InputError("bs='cc' always penalizes the second derivative. Leave m out.")
    first, last = points[[0, -1], 0]
    count = last - first + 1
    if call.periods[j] is None and first in (0, 1) and count in _CALENDAR_CYCLES and not (points % 1).any():
        warn(
            f"{call.label} treats {call.covariates[j].text} = {first:g} and {last:g} as the same point of the cycle."
            f" If {first:g} follows {last:g}, add period={count:g}; if they are the same, period={count - 1:g}.",
            DataWarning,
        )
    return Cyclic.learn(points, call.sizes[j], DEFAULT_SIZES[call.function], call.periods[j])
