"""Freezing smooth terms on the fitted rows: their bases, constraints and penalty scales."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.columns import check_is_factor, is_numeric
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.errors import InputError, unknown
from bayesjoint.terms.aliasing import Span
from bayesjoint.terms.bases.base import Basis, Spectrum, natural_form
from bayesjoint.terms.bases.cubic import Cubic
from bayesjoint.terms.bases.markov_field import MarkovField
from bayesjoint.terms.bases.p_spline import PSpline
from bayesjoint.terms.bases.tensor import Tensor
from bayesjoint.terms.bases.thin_plate import ThinPlate
from bayesjoint.terms.blocks import Block, Indexed, cheapest
from bayesjoint.terms.limits import check_size
from bayesjoint.terms.smooth import Coordinates, Multiplier, Smooth, level_codes, levels_of
from bayesjoint.terms.smooth_call import SmoothCall

_SPLINES: dict[str, Any] = {"tp": ThinPlate, "cr": Cubic, "ps": PSpline}
_TENSOR_MARGIN_SIZE = 5


@dataclass(frozen=True, eq=False)
class _Space:
    """A basis on the fitted rows, before any constraint."""

    coordinates: Coordinates
    basis: Basis
    spectrum: Spectrum
    index: Integers
    #: The spectrum's functions at the distinct points, and those points' shares of the weight.
    table: Floats
    shares: Floats


@dataclass(eq=False)
class SmoothLearner:
    """Builds smooths on one set of rows, once each however many equations use them."""

    frame: pd.DataFrame
    weights: Floats
    neighbors: Mapping[str, Neighbors]
    #: As `Sample.tally`, for when ``frame`` is only a part of the rows.
    tally: Callable[[list[str]], tuple[pd.DataFrame, Floats] | None]
    _spaces: dict[Any, _Space] = field(default_factory=dict)
    _built: dict[Any, tuple[Smooth, Block]] = field(default_factory=dict)

    def learn(self, call: SmoothCall, span: Span) -> Iterator[tuple[Smooth, Block]]:
        """Give a call's smooths with their blocks. ``span`` holds the predictor's unpenalized columns so far."""
        for label, multiplier in self._multipliers(call):
            scale = multiplier(self.frame) if multiplier else None
            if call.bases == ("re",):
                yield self._random_effect(call, label, multiplier, scale)
                continue
            if call.basis_key not in self._spaces:
                self._spaces[call.basis_key] = self._space(call)
            space = self._spaces[call.basis_key]
            centred, kept = _identify(space, multiplier, scale, span)
            key = (label, call.basis_key, centred, kept.tobytes())
            if key not in self._built:
                change, penalties = _constrain(space, centred, kept)
                transform = space.spectrum.vectors @ change
                smooth = Smooth(label, call.label, space.coordinates, multiplier, space.basis, transform, penalties)
                block = Indexed(space.table @ change, len(space.table), space.index, scale)
                self._built[key] = smooth, cheapest(block)
            yield self._built[key]

    def _all_rows(self, columns: Sequence[str]) -> tuple[pd.DataFrame, Floats]:
        """Give weighted rows that stand for all in these columns, and that start with those of ``frame``."""
        if (found := self.tally(list(columns))) is None:
            return self.frame, self.weights
        return pd.concat([self.frame[list(found[0])], found[0]]), np.r_[0 * self.weights, found[1]]

    def _multipliers(self, call: SmoothCall) -> list[tuple[str, Multiplier | None]]:
        if call.by is None:
            return [(call.label, None)]
        values = call.by(self.frame)
        if is_numeric(values) and not call.by.text.startswith("C("):
            frame, weights = self._all_rows(call.by.columns)
            typical = math.sqrt(np.average(call.by.numbers(frame) ** 2, weights=weights))
            if typical == 0:
                raise InputError(f"{call.by.text!r} is zero in every row. Remove the term.")
            return [(call.label, Multiplier(call.by, typical))]
        check_is_factor(values)
        levels = levels_of(values)
        check_size(call.label, len(levels) * (call.sizes[0] or 10), 0, "Use a factor with fewer levels.")
        return [(f"{call.label}[{name}]", Multiplier(call.by, 1.0, levels, i)) for i, name in enumerate(levels)]

    def _random_effect(
        self, call: SmoothCall, label: str, multiplier: Multiplier | None, scale: Floats | None
    ) -> tuple[Smooth, Block]:
        if call.sizes != (None,) or call.orders != (None,):
            raise InputError("bs='re' has one coefficient for each level. Leave out k and m.")
        levels = levels_of(call.covariates[0](self.frame))
        if len(levels) < 2:
            raise InputError("a random effect needs two levels or more. Remove the term.")
        check_size(label, len(levels), 0, "Many groups belong in a Multilevel model.")
        coordinates = Coordinates(call.covariates, levels)
        smooth = Smooth(label, call.label, coordinates, multiplier, None, None, np.ones((1, len(levels))))
        return smooth, cheapest(smooth.at(*coordinates(self.frame), scale))

    def _space(self, call: SmoothCall) -> _Space:
        neighbors = self._map(call) if call.bases == ("mrf",) else None
        coordinates = Coordinates(call.covariates, tuple(neighbors.adjacent) if neighbors else None)
        frame, weights = self._all_rows(coordinates.columns)
        points, index = coordinates(frame)
        shares, index = np.bincount(index, weights, len(points)) / weights.sum(), index[: len(self.frame)]
        default = _TENSOR_MARGIN_SIZE if call.function == "te" else 10
        width = len(points) if neighbors else math.prod(size or default for size in call.sizes)
        check_size("it", width, len(points), "Use fewer regions." if neighbors else "Lower k.")
        basis: Basis
        if neighbors:
            basis = MarkovField.learn(neighbors, call.sizes[0])
        elif call.function == "s":
            basis = _SPLINES[call.bases[0]].learn(points, shares, call.sizes[0], call.orders[0])
        else:
            margins = zip(points.T, call.bases, call.sizes, call.orders, strict=True)
            basis = Tensor.of([_margin(x, shares, *options) for x, *options in margins], points)
        spectrum = basis.spectrum()
        parts = np.array_split(points, len(points) // 50_000 + 1)
        table = np.vstack([basis(part) @ spectrum.vectors for part in parts])
        return _Space(coordinates, basis, spectrum, index, table, shares)

    def _map(self, call: SmoothCall) -> Neighbors:
        region = call.covariates[0]
        if call.orders != (None,):
            raise InputError("bs='mrf' has no order. Leave out m.")
        if region.text not in self.neighbors:
            if self.neighbors:
                raise unknown("key of neighbors", region.text, self.neighbors)
            raise InputError(f"it needs a map. Pass neighbors={{{region.text!r}: {{region: [its neighbours]}}}}.")
        neighbors = self.neighbors[region.text]
        cure = "Add them to neighbors, with an empty list for an island."
        level_codes(region(self.frame), tuple(neighbors.adjacent), "has regions that are not in the map", cure)
        return neighbors


def _margin(x: Floats, shares: Floats, basis: Any, size: Any = None, order: Any = None) -> Basis:
    points, index = np.unique(x, return_inverse=True)
    size = size or max(3, min(_TENSOR_MARGIN_SIZE, len(points)))
    learned: Basis = _SPLINES[basis].learn(points[:, None], np.bincount(index, shares), size, order)
    return learned


def _identify(space: _Space, multiplier: Multiplier | None, scale: Floats | None, span: Span) -> tuple[bool, Mask]:
    """Decide whether a smooth sums to zero, and leave out what earlier smooths already hold unpenalized.

    Neither changes the functions that the predictor can take, nor their penalties.
    """
    kept = np.ones(space.table.shape[1], dtype=bool)
    centred = multiplier is None or bool(multiplier.levels)
    for position in np.flatnonzero(~space.spectrum.penalties.any(axis=0)):
        if position == 0 and centred:
            continue
        function = space.table[:, position]
        column = (function - centred * (space.shares @ function))[space.index] * (1 if scale is None else scale)
        if rivals := span.parametric_aliases(column):
            if position > 0:
                raise InputError(f"it already holds the linear effect of {rivals}. Remove one or the other.")
            centred = True  # The by variable's own coefficient carries the smooth's mean.
        else:
            kept[position] = span.extend(column)
    kept[0] &= not centred
    return centred, kept


def _constrain(space: _Space, centred: bool, kept: Mask) -> tuple[Floats, Floats]:
    """Give the change of coefficients that imposes the constraint, and the penalties after it."""
    change = np.eye(len(kept))
    if centred:  # The constant is not penalized, so subtracting it leaves the penalties as they are.
        change[0] -= space.shares @ space.table / space.table[0, 0]
    gram = space.table.T * space.shares @ space.table
    return natural_form(change[:, kept], space.spectrum.penalties[:, kept], gram, space.table[-1])
