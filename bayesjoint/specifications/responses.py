"""One response: its family, any limits at which it is censored, and its own parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.data.columns import as_binary, as_numbers, label, name_rows, refuse
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import InputError, listing
from bayesjoint.families.base import Family
from bayesjoint.families.catalogue import suggestion
from bayesjoint.families.ordinal import Ordinal
from bayesjoint.likelihoods.scores import AT_LEAST, AT_MOST, EXACTLY, UNSEEN
from bayesjoint.terms.blocks import Dense, Indexed
from bayesjoint.terms.design import Columns
from bayesjoint.terms.formula import RightSide
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.parametric import INTERCEPT

#: The term of the logarithms of the distances between an ordinal response's cut points.
LOG_WIDTHS = "log_widths"


@dataclass(frozen=True, eq=False)
class Response:
    """A value at a limit means that or beyond.

    An ordinal response's predictor has an intercept inside, which is minus its first cut point.
    """

    name: str
    family: Family
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def is_censored(self) -> bool:
        """Whether it has a limit."""
        return bool(np.isfinite([self.lower, self.upper]).any())

    @property
    def dispersion(self) -> str | None:
        """The name of the equation of its second parameter, if it has one."""
        return self.family.dispersion and f"log_{self.family.dispersion}({self.name})"

    @property
    def equations(self) -> list[str]:
        """The names of its predictors."""
        return [self.name, self.dispersion] if self.dispersion else [self.name]

    @property
    def censoring(self) -> str:
        """Its limits in words, if it has any."""
        limits = [f"{limit:g}" for limit in (self.lower, self.upper) if np.isfinite(limit)]
        return f"censored at {' and '.join(limits)}" if limits else ""

    @property
    def label(self) -> str:
        """Its family, link and limits in words."""
        family = "" if self.family.binary else str(self.family).lower()
        return ", ".join(filter(None, [family, self.family.link.name, self.censoring]))

    @property
    def measured(self) -> str:
        """Its name, with its measure unless that is a plain probability."""
        measure = ", ".join(filter(None, ["" if self.family.discrete else "a density", self.censoring]))
        return f"{self.name} ({measure})" if measure else self.name

    def check_formula(self, formula: RightSide) -> None:
        """Refuse an ordinal response's formula without an intercept."""
        if isinstance(self.family, Ordinal) and "1" not in formula.labels:
            raise InputError("an ordinal response's cut points take the intercept's place. Leave out 0 or -1.")

    def coded(self, values: pd.Series) -> pd.Series:
        """Give a column as floats, unless it is of categories."""
        if isinstance(self.family, Ordinal):
            return values
        try:
            return pd.Series((as_binary if self.family.binary else as_numbers)(values), values.index, name=values.name)
        except InputError as error:
            raise InputError(f"{error}{suggestion(values)}") from None

    def blanked(self, values: pd.Series, selector: pd.Series, wanted: object) -> pd.Series:
        """Blank the rows that a selector hides. They may hold 0, but no other value, which would be lost."""
        unseen = (selector.notna() & ~selector.isin([wanted])).to_numpy()
        if (faulty := unseen & (values.notna() & ~values.isin([0])).to_numpy()).any():
            found, instead = (listing(map(_spelled, each[faulty].unique()), 2) for each in (values, selector))
            raise InputError(
                f"{self.name!r} is {found} in {name_rows(values, faulty)}, where {selector.name!r} is {instead} and"
                " observed_if says that it is not seen. Blank those values, or correct the rule."
            )
        return values.mask(unseen)

    def numbers(self, values: pd.Series) -> Floats:
        """Give a `coded` column as the family's numbers, and refuse values that it cannot have."""
        if self.family.binary:
            return np.asarray(values.to_numpy(float))
        try:
            y = self.family.read(values)
        except InputError as error:
            raise InputError(f"{error}{'' if isinstance(self.family, Ordinal) else suggestion(values)}") from None
        cure = "A censored value must equal its limit: clip the column, or correct censored=."
        refuse(values, (y < self.lower) | (y > self.upper), "is beyond its limits", cure)
        return y

    def column(self, numbers: Floats) -> Floats | pd.api.extensions.ExtensionArray:
        """Invert `numbers`."""
        if not isinstance(self.family, Ordinal):
            return numbers
        return self.family.categories.take(np.nan_to_num(numbers).astype(np.intp)).where(~np.isnan(numbers)).values

    def sides(self, y: Floats) -> Floats:
        """Say of each value whether it is exact, a limit, or not seen."""
        lower, upper = (0, 1) if self.family.binary else (self.lower, self.upper)
        return np.select([np.isnan(y), y <= lower, y >= upper], [UNSEEN, AT_MOST, AT_LEAST], EXACTLY).astype(float)

    def moments(self, rows: FittedRows) -> tuple[float, float]:
        """Give the mean and the variance of what the family models, in the rows where it is seen."""
        origin = float(np.nanmean(self.family.modelled(self.numbers(rows.frame[self.name]))))
        weight, total, squares = rows.total(partial(self._sums, origin), f"moments of {self.name}")
        return origin + total / weight, squares / weight - (total / weight) ** 2

    def _sums(self, origin: float, rows: FittedRows) -> Floats:
        y = self.family.modelled(self.numbers(rows.frame[self.name])) - origin
        weights = np.where(np.isnan(y), 0, rows.weights)
        y = np.nan_to_num(y)
        return np.array([weights.sum(), weights @ y, weights @ y**2])

    def widths(self, layout: Layout) -> Integers:
        """Give the positions of an ordinal response's log widths."""
        return np.flatnonzero([owner == (self.name, LOG_WIDTHS) for owner in layout.owners])

    def second(self, layout: Layout, coefficients: Floats, log_dispersion: Floats | None) -> Floats:
        """Give what the family's methods take as ``second``, under coefficient vectors (draws, p)."""
        if not isinstance(self.family, Ordinal):
            return np.zeros(1) if log_dispersion is None else log_dispersion
        # As a predictor of one row, a width can be `intercepted` like the others.
        widths = (Columns(((Dense(np.ones((1, 1))), at),), np.zeros(1)) for at in self.widths(layout)[:, None])
        steps = np.broadcast_arrays(np.zeros((len(coefficients), 1)), *(np.exp(each(coefficients)) for each in widths))
        return np.stack(steps, axis=-1).cumsum(axis=-1)

    def as_reported(self, layout: Layout, columns: Columns) -> Columns:
        """Take an ordinal response's first cut point out of its predictor."""
        if not isinstance(self.family, Ordinal):
            return columns
        weights = layout.natural_rows(self.name)[layout.predictors[self.name].parametric.names.index(INTERCEPT)]
        at = layout.parametric_positions(self.name)
        intercept = Indexed(-weights[None, at], 1, np.zeros(len(columns), np.intp)), at
        return Columns((*columns.pieces, intercept), columns.offset)

    def cut_columns(self, layout: Layout, y: Floats) -> tuple[Columns, Columns] | None:
        """Give what an ordinal response's widths add to its predictor, and its second predictor."""
        if not isinstance(self.family, Ordinal):
            return None
        index = np.nan_to_num(y).astype(np.intp)
        blocks = (Indexed(table, len(table), index) for table in self.family.width_tables)
        shift, width = (Columns.of([(block, self.widths(layout))], np.zeros(len(y))) for block in blocks)
        return shift, width

    def later_cuts(self, layout: Layout, coefficients: Numbers) -> Numbers:
        """Give each cut point less the first, along the first axis as the coefficients are."""
        widths = np.exp(coefficients[self.widths(layout)])
        return np.concatenate([0 * coefficients[:1], widths.cumsum(axis=0)])

    def cut_labels(self) -> Iterator[str]:
        """Name each cut point by the categories that it parts."""
        assert isinstance(self.family, Ordinal)
        levels = [label(level) for level in self.family.levels]
        return (f"{low}|{high}" for low, high in pairwise(levels))


def _spelled(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
