"""A penalized term, frozen at fit time."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.terms.bases.base import Basis, tabulate
from bayesjoint.terms.bases.markov_field import MarkovField
from bayesjoint.terms.blocks import Indexed
from bayesjoint.terms.expressions import Expression
from bayesjoint.terms.factors import level_codes


@dataclass(frozen=True, eq=False)
class FactorSmooth:
    """A random curve ``curve(x) @ transform`` for each level, with shared smoothing (Wood 2017, section 7.7.4)."""

    curve: Basis
    transform: Floats
    levels: int

    def __call__(self, points: Floats) -> Floats:
        """Evaluate each function at each point, level by level. A point's last coordinate is its level's position."""
        values = np.zeros((len(points), self.levels, self.transform.shape[1]))
        values[np.arange(len(points)), points[:, -1].astype(np.intp)] = self.curve(points[:, :-1]) @ self.transform
        return values.reshape(len(points), self.levels * self.transform.shape[1])

    def penalties(self, roughness: Floats) -> Floats:
        """Give the diagonal of one curve's roughness penalty, then one for each function that it leaves free."""
        return np.tile(np.vstack([roughness, np.eye(len(roughness))[roughness == 0]]), self.levels)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Where rows lie in a smooth's domain: numeric covariates, then any factors."""

    covariates: tuple[Expression, ...]
    #: The levels of each factor. Together they are one coordinate, the position of a row's combination of levels.
    factors: tuple[tuple[str, ...], ...] = ()

    @property
    def columns(self) -> list[str]:
        """The columns that the covariates read."""
        return [name for covariate in self.covariates for name in covariate.columns]

    @property
    def numeric(self) -> tuple[Expression, ...]:
        return self.covariates[: len(self.covariates) - len(self.factors)]

    @property
    def grouping(self) -> tuple[Expression, ...]:
        """The covariates that are factors."""
        return self.covariates[len(self.numeric) :]

    @property
    def groups(self) -> tuple[str, ...]:
        """A label for each combination of the factors' levels."""
        return tuple(map(":".join, product(*self.factors))) if self.factors else ()

    @property
    def levels(self) -> tuple[str, ...] | None:
        """The groups, if they are the whole domain."""
        return None if self.numeric else self.groups

    def __call__(self, frame: pd.DataFrame) -> tuple[Floats, Integers]:
        """Give the sorted distinct points, and each row's position among them."""
        cells = np.zeros(len(frame), dtype=np.intp)
        numbers = [covariate.numbers(frame) for covariate in self.numeric]
        for factor, levels in zip(self.grouping, self.factors, strict=True):
            cells = cells * len(levels) + level_codes(factor(frame), levels)
        if not numbers:
            return np.arange(math.prod(map(len, self.factors)), dtype=float)[:, None], cells
        values = np.column_stack([*numbers, cells] if self.factors else numbers)
        if values.shape[1] > 1:
            return np.unique(values, axis=0, return_inverse=True)
        index, points = pd.factorize(values[:, 0], sort=True)
        return points[:, None], index


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A ``by=`` variable or a random slope's covariate: a number over its typical size, or one level's indicator."""

    source: Expression
    typical: float = 1.0
    levels: tuple[str, ...] = ()
    level: int = 0

    def __call__(self, frame: pd.DataFrame) -> Floats:
        if not self.levels:
            return self.source.numbers(frame) / self.typical
        return np.asarray(level_codes(self.source(frame), self.levels) == self.level, dtype=float)


@dataclass(frozen=True, eq=False)
class Smooth:
    """Basis functions in a form that has diagonal penalties and meets the term's constraint."""

    label: str
    call: str  # The name of the call that made it, which differs from the label for a level of a factor ``by``.
    coordinates: Coordinates
    multiplier: Multiplier | None
    #: The columns are ``basis(points) @ transform``. A factor smooth needs no transform. A random effect has neither:
    #: its columns are indicators.
    basis: Basis | FactorSmooth | None
    transform: Floats | None
    #: Each penalty's diagonal, scaled so that λ^(-1/2) is the prior root mean square of the penalized part.
    penalties: Floats
    slopes: tuple[Multiplier, ...] = ()  # The numeric covariates of a random slope.

    def __len__(self) -> int:
        return int(self.penalties.shape[1])

    @property
    def penalty_labels(self) -> list[str]:
        """Name each penalty: by the term, and if it has several, also by the covariate or the part of a curve."""
        if len(self.penalties) == 1:
            return [self.label]
        parts = [covariate.text for covariate in self.coordinates.covariates]
        if isinstance(self.basis, FactorSmooth):
            powers = [f"power {degree}" for degree in range(2, len(self.penalties))]
            parts = ["curve", "intercept", "slope", *powers][: len(self.penalties)]
        return [f"{self.label}[{part}]" for part in parts]

    @property
    def coefficient_labels(self) -> tuple[str, ...] | None:
        """The levels of a random effect."""
        return self.coordinates.levels if self.basis is None else None

    @property
    def sums_to_zero(self) -> bool:
        """Whether it leaves the predictor's mean, or with a factor ``by`` its level's, to other terms."""
        return self.transform is not None and (self.multiplier is None or bool(self.multiplier.levels))

    @property
    def has_every_level(self) -> bool:
        """Whether it can give the levels of its factor any effects that sum to zero, and penalizes them all."""
        levels = self.coordinates.levels
        return levels is not None and len(self) == len(levels) - 1 and bool(self.penalties.all())

    @property
    def multipliers(self) -> tuple[Multiplier, ...]:
        """Everything that multiplies the basis functions."""
        return (*self.slopes, self.multiplier) if self.multiplier else self.slopes

    def at(self, points: Floats, index: Integers, scale: Floats | None = None) -> Indexed:
        """Give the columns for rows that lie at ``points[index]``."""
        if self.basis is None:
            return Indexed(None, len(self), index, scale)
        if isinstance(self.basis, MarkovField):  # Its functions are the regions' indicators.
            return Indexed(self.transform, len(self.basis.adjacency), points[index, 0].astype(np.intp), scale)
        return Indexed(tabulate(self.basis, points, self.transform), len(points), index, scale)

    def __call__(self, frame: pd.DataFrame) -> Indexed:
        """Give the columns on new rows."""
        scales = [multiplier(frame) for multiplier in self.multipliers]
        return self.at(*self.coordinates(frame), np.prod(scales, axis=0) if scales else None)
