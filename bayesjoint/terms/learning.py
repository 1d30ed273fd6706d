"""Freezing smooth terms on the fitted rows: their bases, constraints and penalty scales."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import check_is_factor, is_numeric
from bayesjoint.data.neighbors import Neighbors
from bayesjoint.errors import InputError, unknown
from bayesjoint.terms.aliasing import Span
from bayesjoint.terms.bases.base import Basis, natural_form, tabulate
from bayesjoint.terms.bases.factor_smooth import FactorSmooth
from bayesjoint.terms.bases.markov_field import MarkovField
from bayesjoint.terms.blocks import Block, Indexed, cheapest
from bayesjoint.terms.expressions import Expression
from bayesjoint.terms.factors import level_codes, levels_of
from bayesjoint.terms.limits import check_size
from bayesjoint.terms.smooth import Coordinates, Multiplier, Smooth
from bayesjoint.terms.smooth_call import SmoothCall
from bayesjoint.terms.spaces import DEFAULT_SIZES, Space, learn_spline
from bayesjoint.terms.wild_values import warn_of_wild_values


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
            change, penalties = _constrain(space, kept, centred=centred)
            transform = space.spectrum.vectors @ change
            smooth = Smooth(label, call.label, space.coordinates, multiplier, space.basis, transform, penalties)
            block = Indexed(space.table @ change, len(space.table), space.index, scale)
            self._built[key] = smooth, cheapest(block)
        return self._built[key]

    def _random_effect(self, call: SmoothCall, label: str, multiplier: Multiplier | None) -> Smooth:
        if call.sizes != (None,) or call.orders != (None,):
            raise InputError("bs='re' has one coefficient for each level. Leave out k and m.")
        numeric, factors = self._split(call.covariates)
        levels = tuple(self._levels(factor) for factor in factors)
        count = math.prod(map(len, levels))
        nested = " If one factor is nested in the other, name only the inner one." if len(factors) > 1 else ""
        check_size(label, count, 0, f"Many groups belong in a Multilevel model.{nested}")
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
        change, penalties = _constrain(space, np.ones(size, dtype=bool), centred=False)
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
        levels = levels_of(factor(self.frame))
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
        size = call.sizes[0] or DEFAULT_SIZES["s"]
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
            basis = learn_spline(call, points, shares)
        spectrum = basis.spectrum()
        table = tabulate(basis, points, spectrum.vectors)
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


def _constrain(space: Space, kept: Mask, *, centred: bool) -> tuple[Floats, Floats]:
    """Give the change of coefficients that imposes the constraint, and the penalties after it."""
    change = np.eye(len(kept))
    if centred:  # The constant is not penalized, so subtracting it leaves the penalties as they are.
        change[0] -= space.shares @ space.table / space.table[0, 0]
    gram = space.table.T * space.shares @ space.table
    return natural_form(change[:, kept], space.spectrum.penalties[:, kept], gram, space.table[-1])
