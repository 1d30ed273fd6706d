"""Freezing smooth terms on the fitted rows: their bases, constraints and penalty scales."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.data.columns import check_is_factor, is_numeric
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.errors import DataWarning, InputError, unknown, warn
from bayesjoint.terms.bases.base import Basis, Spectrum, natural_form, tabulate
from bayesjoint.terms.bases.cubic import Cubic, Cyclic
from bayesjoint.terms.bases.markov_field import MarkovField
from bayesjoint.terms.bases.p_spline import PSpline
from bayesjoint.terms.bases.tensor import Centred, Tensor
from bayesjoint.terms.bases.thin_plate import ThinPlate
from bayesjoint.terms.blocks import Block, Indexed, cheapest
from bayesjoint.terms.checks import Span, check_size, warn_of_wild_values
from bayesjoint.terms.expressions import Expression
from bayesjoint.terms.factors import level_codes, levels_of
from bayesjoint.terms.smooth import Coordinates, FactorSmooth, Multiplier, Smooth
from bayesjoint.terms.smooth_call import SmoothCall

_SPLINES: dict[str, Callable[..., Basis]] = {"tp": ThinPlate.learn, "cr": Cubic.learn, "ps": PSpline.learn}
_MOST_LEVELS = 1_000_000
_DEFAULT_SIZES = {"s": 10, "te": 5, "ti": 5}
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

    def constrain(self, kept: Mask, *, centred: bool) -> tuple[Floats, Floats]:
        """Give the change of coefficients that imposes the constraint, and the penalties after it."""
        change = np.eye(len(kept))
        if centred:  # The constant is not penalized, so subtracting it leaves the penalties as they are.
            change[0] -= self.shares @ self.table / self.table[0, 0]
        gram = self.table.T * self.shares @ self.table
        return natural_form(change[:, kept], self.spectrum.penalties[:, kept], gram, self.table[-1])


def _learn_spline(call: SmoothCall, points: Floats, shares: Floats) -> Basis:
    """Build a spline, or a tensor product of splines, on sorted, distinct points."""
    check_size("it", math.prod(size or _DEFAULT_SIZES[call.function] for size in call.sizes), len(points), "Lower k.")
    if call.function != "s":
        return Tensor.of([_margin(call, j, x, shares) for j, x in enumerate(points.T)], points)
    return _spline(call, 0, points, shares, call.sizes[0])


def _margin(call: SmoothCall, j: int, x: Floats, shares: Floats) -> Basis:
    distinct, index = np.unique(x, return_inverse=True)
    points = distinct[:, None]
    shares = np.bincount(index, shares)
    margin = _spline(call, j, points, shares, call.sizes[j] or max(3, min(_DEFAULT_SIZES[call.function], len(points))))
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
    return Cyclic.learn(points, call.sizes[j], _DEFAULT_SIZES[call.function], call.periods[j])


@dataclass(eq=False)
class SmoothLearner:
    """Builds smooths on one set of rows, once each however many equations use them."""

    frame: pd.DataFrame
    weights: Floats
    neighbors: Mapping[str, Neighbors]
    #: As `FittedRows.tally`, for when ``frame`` is only a part of the rows.
    tally: Callable[[list[str]], tuple[pd.DataFrame, Floats] | None]
    _spaces: dict[Hashable, Space] = field(default_factory=dict)
    _built: dict[Hashable, tuple[Smooth, Block]] = field(default_factory=dict)

    def learn(self, call: SmoothCall, span: Span) -> Iterator[tuple[Smooth, Block]]:
        """Give a call's smooths with their blocks. ``span`` holds the predictor's unpenalized columns so far."""
        for label, multiplier in self._multipliers(call):
            if call.bases not in (("re",), ("fs",)):
                yield self._constrained(call, label, multiplier, span)
                continue
            if (key := (label, call.basis_key)) not in self._built:
                build = self._random_effect if call.bases == ("re",) else self._factor_smooth
                smooth = build(call, label, multiplier)
                self._built[key] = smooth, cheapest(smooth(self.frame))
            yield self._built[key]

    def _constrained(
        self, call: SmoothCall, label: str, multiplier: Multiplier | None, span: Span
    ) -> tuple[Smooth, Block]:
        space = self._space(call)
        scale = multiplier(self.frame) if multiplier else None
        centred, kept = space.identify(span, scale, centred=multiplier is None or bool(multiplier.levels))
        key = (label, call.basis_key, centred, kept.tobytes())
        if key not in self._built:
            change, penalties = space.constrain(kept, centred=centred)
            transform = space.spectrum.vectors @ change
            smooth = Smooth(label, call.label, space.coordinates, multiplier, space.basis, transform, penalties)
            table = transform if isinstance(space.basis, MarkovField) else space.table @ change
            block = Indexed(table, len(space.table), space.index, scale)
            self._built[key] = smooth, cheapest(block)
        return self._built[key]

    def _random_effect(self, call: SmoothCall, label: str, multiplier: Multiplier | None) -> Smooth:
        if call.sizes != (None,) or call.orders != (None,):
            raise InputError("bs='re' has one coefficient for each level. Leave out k and m.")
        numeric, factors = self._split(call.covariates)
        levels = tuple(self._levels(factor) for factor in factors)
        count = math.prod(map(len, levels))
        nested = " If one factor is nested in the other, name only the inner one." if len(factors) > 1 else ""
        if count > _MOST_LEVELS:
            raise InputError(f"{label} needs {count:,} coefficients; the limit is {_MOST_LEVELS:,}.{nested}")
        slopes = tuple(map(self._numeric_multiplier, numeric))
        coordinates = Coordinates(factors, levels)
        return Smooth(label, call.label, coordinates, multiplier, None, None, np.ones((1, count)), slopes)

    def _factor_smooth(self, call: SmoothCall, label: str, multiplier: Multiplier | None) -> Smooth:
        numeric, factors = self._split(call.covariates)
        if len(factors) > 1:
            raise InputError("bs='fs' needs a numeric covariate, and both are factors. Use bs='re' for their cells.")
        levels = self._levels(factors[0])
        space = self._space(replace(call, covariates=numeric, bases=(call.curve or "tp",), curve=None))
        size = space.table.shape[1]
        check_size(label, len(levels) * size, len(self.frame), "Lower k, or use a factor with fewer levels.")
        change, penalties = space.constrain(np.ones(size, dtype=bool), centred=False)
        basis = FactorSmooth(space.basis, space.spectrum.vectors @ change, len(levels))
        coordinates = Coordinates((*space.coordinates.covariates, *factors), (levels,))
        return Smooth(label, call.label, coordinates, multiplier, basis, None, basis.penalties(penalties[0]))

    def _split(self, covariates: tuple[Expression, ...]) -> tuple[tuple[Expression, ...], tuple[Expression, ...]]:
        """Tell the numbers from the factors. If all are numbers, the one that can only be codes is the factor."""
        if len(covariates) == 1:
            return (), covariates
        factors = [covariate for covariate in covariates if self._is_factor(covariate)]
        if not factors:
            factors = [covariate for covariate in covariates if not (covariate.numbers(self.frame) % 1).any()]
            if len(factors) != 1:
                marked = f"C({(factors or covariates)[-1].text})"
                raise InputError(f"its covariates are all numbers. Mark the one that names the groups, as in {marked}.")
        return tuple(covariate for covariate in covariates if covariate not in factors), tuple(factors)

    def _is_factor(self, source: Expression) -> bool:
        values = source(self.frame)
        check_is_factor(values)
        return not is_numeric(values) or source.text.startswith("C(")

    def _levels(self, factor: Expression) -> tuple[str, ...]:
        levels = levels_of(factor(self._all_rows(factor.columns)[0]))
        if len(levels) < 2:
            raise InputError("a random effect needs two levels or more. Remove the term.")
        return levels

    def _all_rows(self, columns: Sequence[str]) -> tuple[pd.DataFrame, Floats]:
        """Give weighted rows that stand for all in these columns, and that start with those of ``frame``."""
        if (found := self.tally(list(columns))) is None:
            return self.frame, self.weights
        return pd.concat([self.frame[list(found[0])], found[0]]), np.r_[0 * self.weights, found[1]]

    def _multipliers(self, call: SmoothCall) -> list[tuple[str, Multiplier | None]]:
        if call.by is None:
            return [(call.label, None)]
        if not self._is_factor(call.by):
            return [(call.label, self._numeric_multiplier(call.by))]
        values = call.by(self.frame)
        levels = levels_of(values)
        size = call.sizes[0] or _DEFAULT_SIZES["s"]
        check_size(call.label, len(levels) * size, 0, "Use a factor with fewer levels.")
        # The plain smooth is the first level's curve, and the others are differences from it.
        first = int(call.beside_plain and isinstance(values.dtype, pd.CategoricalDtype) and bool(values.cat.ordered))
        return [(f"{call.label}[{levels[i]}]", Multiplier(call.by, 1.0, levels, i)) for i in range(first, len(levels))]

    def _numeric_multiplier(self, source: Expression) -> Multiplier:
        frame, weights = self._all_rows(source.columns)
        typical = math.sqrt(np.average(source.numbers(frame) ** 2, weights=weights))
        if typical == 0:
            raise InputError(f"{source.text!r} is zero in every row. Remove the term.")
        return Multiplier(source, typical)

    def _space(self, call: SmoothCall) -> Space:
        if call.basis_key in self._spaces:
            return self._spaces[call.basis_key]
        neighbors = self._map(call) if call.bases == ("mrf",) else None
        coordinates = Coordinates(call.covariates, (tuple(neighbors.adjacent),) if neighbors else ())
        frame, weights = self._all_rows(coordinates.columns)
        points, index = coordinates(frame)
        shares = np.bincount(index, weights, len(points)) / weights.sum()
        basis: Basis
        if neighbors:
            check_size("it", len(points), len(points), "Use fewer regions.")
            basis = MarkovField.learn(neighbors, call.sizes[0])
        else:
            for covariate in call.covariates:
                warn_of_wild_values(covariate(self.frame))
            basis = _learn_spline(call, points, shares)
        spectrum = basis.spectrum()
        table = spectrum.vectors if neighbors else tabulate(basis, points, spectrum.vectors)
        self._spaces[call.basis_key] = Space(coordinates, basis, spectrum, index[: len(self.frame)], table, shares)
        return self._spaces[call.basis_key]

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
