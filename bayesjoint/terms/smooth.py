"""A penalized term, frozen at fit time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import label, refuse
from bayesjoint.errors import listing
from bayesjoint.terms.bases.base import Basis
from bayesjoint.terms.blocks import Indexed
from bayesjoint.terms.expressions import Expression


def level_codes(values: pd.Series, levels: tuple[str, ...], problem: str, cure: str = "") -> Integers:
    """Give each value's position among the levels, refusing any that is not there."""
    codes, distinct = pd.factorize(values)
    found: Integers = pd.Index(levels).get_indexer([label(value) for value in distinct])[codes]
    refuse(values, found < 0, problem, cure or f"The known ones are {listing(levels, 12)}.")
    return found


def levels_of(values: pd.Series) -> tuple[str, ...]:
    """List a column's distinct values as labels, in their natural order."""
    return tuple(map(label, pd.factorize(values, sort=True)[1]))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Where rows lie in a smooth's domain: numeric covariates, or the labelled levels of one."""

    covariates: tuple[Expression, ...]
    levels: tuple[str, ...] | None = None

    @property
    def columns(self) -> list[str]:
        """The columns that the covariates read."""
        return [name for covariate in self.covariates for name in covariate.columns]

    def __call__(self, frame: pd.DataFrame) -> tuple[Floats, Integers]:
        """Give the sorted distinct points, and each row's position among them."""
        if self.levels is not None:
            index = level_codes(self.covariates[0](frame), self.levels, "has levels that the model does not know")
            return np.arange(len(self.levels), dtype=float)[:, None], index
        values = np.column_stack([covariate.numbers(frame) for covariate in self.covariates])
        if values.shape[1] > 1:
            return np.unique(values, axis=0, return_inverse=True)
        index, points = pd.factorize(values[:, 0], sort=True)
        return points[:, None], index


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A ``by=`` variable: a number divided by its typical size, or the indicator of one level."""

    source: Expression
    typical: float = 1.0
    levels: tuple[str, ...] = ()
    level: int = 0

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Evaluate on each row."""
        if not self.levels:
            return self.source.numbers(frame) / self.typical
        codes = level_codes(self.source(frame), self.levels, "has levels that the model does not know")
        return np.asarray(codes == self.level, dtype=float)


@dataclass(frozen=True, eq=False)
class Smooth:
    """Basis functions in a form that has diagonal penalties and meets the term's constraint.

    Attributes
    ----------
    label, call : str
        The term's name, and that of the call that made it. They differ for a level of a factor ``by``.
    basis, transform
        The columns are ``basis(points) @ transform``. A random effect has neither: its columns are indicators.
    penalties : ndarray of shape (m, size)
        Each penalty's diagonal, scaled so that λ^(-1/2) is the prior root mean square of the penalized part.
    """

    label: str
    call: str
    coordinates: Coordinates
    multiplier: Multiplier | None
    basis: Basis | None
    transform: Floats | None
    penalties: Floats

    def __len__(self) -> int:
        return int(self.penalties.shape[1])

    @property
    def penalty_labels(self) -> list[str]:
        """Name each penalty: by the term, and for a tensor product also by the covariate."""
        if len(self.penalties) == 1:
            return [self.label]
        return [f"{self.label}[{covariate.text}]" for covariate in self.coordinates.covariates]

    @property
    def coefficient_labels(self) -> tuple[str, ...] | None:
        """The levels of a random effect."""
        return self.coordinates.levels if self.basis is None else None

    @property
    def grouping_columns(self) -> set[str]:
        """The columns that it reads as the levels of a random, spatial or factor-smooth effect."""
        return set(self.coordinates.columns) if self.coordinates.levels else set()

    def at(self, points: Floats, index: Integers, scale: Floats | None = None) -> Indexed:
        """Give the columns for rows that lie at ``points[index]``."""
        if self.basis is None or self.transform is None:
            return Indexed(None, len(self), index, scale)
        parts = np.array_split(points, len(points) // 50_000 + 1)
        return Indexed(np.vstack([self.basis(part) @ self.transform for part in parts]), len(points), index, scale)

    def __call__(self, frame: pd.DataFrame) -> Indexed:
        """Give the columns on new rows."""
        return self.at(*self.coordinates(frame), self.multiplier(frame) if self.multiplier else None)
