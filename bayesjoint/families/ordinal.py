"""Ordered categories, cut from a latent variable.

A row's kernel needs only the cut points on either side of its category. Its predictor is η less the lower one (for the
first category, the upper one), and its second predictor is the width between them. ``trials`` is the last category.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import as_numbers, is_numeric, label, refuse
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.families.base import Family
from bayesjoint.families.links import CLOGLOG, LOGIT, PROBIT
from bayesjoint.families.observations import Observations, Point, Terms
from bayesjoint.numerics import links
from bayesjoint.numerics import scalar_jets as jets
from bayesjoint.numerics.intervals import log_interval, width_terms
from bayesjoint.numerics.jit import internal

_MOST_CATEGORIES = 50


@internal
def _log_density(point: Point, predictor: float) -> Terms:
    if point.y == 0 or point.y == point.trials:
        value, first, second, third = links.log_tail(point.link, 1.0 if point.y == 0 else -1.0, -predictor)
        return value, -first, second, -third
    value, first, second, third = log_interval(point.link, -predictor, point.second)
    return value, -first, second, -third


@internal
def _second_terms(point: Point, predictor: float) -> Terms:
    if point.y == 0 or point.y == point.trials:
        return 0.0, 0.0, 0.0, 0.0
    by_width, mixed, twice, third = width_terms(point.link, -predictor, point.second)
    return by_width, -mixed, twice, third


@internal
def _normal_score(point: Point, predictor: float, strict: bool) -> jets.Jet:
    if point.y == (0 if strict else point.trials):
        return jets.constant(-math.inf if strict else math.inf)
    width = 0.0 if strict or point.y == 0 else 1.0
    cut = (width * point.second - predictor, -1.0, width, 0.0, 0.0, 0.0)
    return jets.through(cut, *links.normal_score(point.link, cut[0]))


@dataclass(frozen=True)
class Ordinal(Family):
    """P(y ≤ k) = F(c_k - η). In place of a second parameter, its methods take the cut points along a last axis."""

    levels: tuple[object, ...] = ()

    links = (PROBIT, LOGIT, CLOGLOG)
    log_density = _log_density
    second_terms = _second_terms
    normal_score = _normal_score

    def read(self, values: pd.Series) -> Floats:
        """Give the categories' numbers. Until they are `learned`, only check that the column has an order."""
        if self.levels:
            numbers = values.astype(object).map(label, na_action="ignore").map(self._numbers).to_numpy(float)
            cure = f"The fitted ones are {listing(self.levels)}."
            refuse(values, np.isnan(numbers) & values.notna().to_numpy(), "has unknown categories", cure)
            return np.asarray(numbers)
        if is_numeric(values):
            return as_numbers(values)
        if not getattr(values.dtype, "ordered", False):
            raise InputError(
                f"{values.name!r} has the labels {listing(values.dropna().unique(), 4)}, in no known order. Give"
                " numbers, or pd.Categorical(..., categories=[lowest, ..., highest], ordered=True)."
            )
        return np.where(values.isna(), np.nan, values.cat.codes)

    @property
    def _numbers(self) -> dict[str, int]:
        return {label(level): number for number, level in enumerate(self.levels)}

    def learned(self, values: pd.Series) -> Self:
        levels = values.dropna().drop_duplicates().sort_values().tolist()
        if len(levels) > _MOST_CATEGORIES:
            raise InputError(f"{values.name!r} has {len(levels):,} categories. Merge some, or use a continuous family.")
        if not is_numeric(values) and (empty := [each for each in values.cat.categories if each not in levels]):
            warn(
                f"No fitted row of {values.name!r} is {listing(empty)}, so the model has no such category.", DataWarning
            )
        return replace(self, levels=tuple(levels))

    @property
    def categories(self) -> pd.Index:
        index = pd.Index(self.levels)
        return index if is_numeric(index) else pd.CategoricalIndex(index, index, ordered=True)

    def observations(self, values: pd.Series, trials: pd.Series | None = None) -> Observations:
        if len(self.levels) < 2:
            raise InputError(f"the response is {listing(self.levels)} in every row. Check its coding.")
        return Observations(self.read(values), np.full(len(values), len(self.levels) - 1.0))

    def pulls(self, seen: Observations) -> tuple[Mask, Mask]:
        return seen.y > 0, seen.y < seen.trials

    def probabilities(self, predictor: Floats, cuts: Floats, variance: Floats | None = None) -> Floats:
        """Give each category's probability on a new last axis, averaged over any normal noise in the predictor."""
        noise = None if variance is None else variance[..., None]
        below = self.expectation(cuts - predictor[..., None], cuts, noise)
        return np.diff(below, axis=-1, prepend=0, append=1)

    @property
    def width_tables(self) -> tuple[Floats, Floats]:
        """For each category (rows), what each middle category's width adds to the kernel's two predictors."""
        own = np.eye(len(self.levels))[:, 1:-1]
        return own - own.cumsum(axis=0), own

    def around(self, y: Floats, predictor: Floats, cuts: Floats) -> tuple[Floats, Floats]:
        """Give the kernel's two predictors."""
        lower = _pick(cuts, y - 1)
        return predictor - lower, _pick(cuts, y) - lower

    def score(self, y: Floats, predictor: Floats, second: Floats) -> Floats:
        found = self._loop_scores(predictor - _pick(second, y))
        return np.asarray(found + np.select([y < 0, y >= len(self.levels) - 1, np.isnan(y)], [-np.inf, np.inf, np.nan]))

    def _loop_scores(self, predictor: Floats) -> Floats:
        return super().score(np.zeros(1), predictor, np.zeros(1))

    def quantile(self, score: Floats, predictor: Floats, second: Floats) -> Floats:
        margins = score[..., None] - self._loop_scores(predictor[..., None] - second)
        return np.asarray(np.heaviside(margins, 0).sum(axis=-1))


def _pick(cuts: Floats, numbers: Floats) -> Floats:
    """Give the cut above each numbered category, or the nearest one."""
    places = np.nan_to_num(numbers).clip(0, cuts.shape[-1] - 1)
    return np.asarray((cuts * (places[..., None] // 1 == np.arange(cuts.shape[-1]))).sum(axis=-1))
