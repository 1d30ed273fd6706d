"""The contrasts that make up a table of effects: slopes, changes of level, rises, and a treatment's two values."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import as_binary, is_numeric, label
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.numerics.differences import Stencil, settled_stencil
from bayesjoint.numerics.row_functions import RowFunction, difference
from bayesjoint.terms.jumps import jumps_along
from bayesjoint.terms.layout import Layout
from bayesjoint.terms.predictor import Predictor

#: Whole numbers with at most this range, such as ages or counts, change by one.
_WIDEST_COUNT = 150


@dataclass(frozen=True, eq=False)
class Covariate:
    """One column of the rows that are averaged over."""

    name: str
    frame: pd.DataFrame
    layout: Layout
    #: Those on which the outcome's mean depends, its own first.
    predictors: Sequence[Predictor]
    #: Give the mean if the column had other values, and its derivative.
    mean_at: Callable[[object], RowFunction]
    slope_by: Callable[[Stencil], RowFunction]

    def contrasts(self, fitted: pd.DataFrame, weights: Floats, typical: Floats) -> dict[str, RowFunction]:
        """Give a slope where the predictor has one in the ``fitted`` rows, and labelled changes where it jumps."""
        values = fitted[self.name]
        is_factor = any(self.name in each.factor_columns for each in self.predictors)
        if is_factor or not is_numeric(values) or values.isin([0, 1]).all():
            return self._between_levels(list(pd.factorize(values, sort=True)[1]))
        seen = np.append(values.to_numpy(float), self._values)
        if not any(jumps_along(each, self.name, fitted) for each in self.predictors):
            if stencil := self._stencil(typical, seen.min(), seen.max()):
                return {"slope": self.slope_by(stencil)}
            warn(
                f"Equation {self.predictors[0].name!r} has no finite slope in {self.name!r} in some rows, as a square"
                " root has none at 0. The table gives the effect of a rise instead.",
                DataWarning,
            )
        return self._rise(_usual_rise(values.to_numpy(float), weights), seen.max())

    @property
    def _values(self) -> Floats:
        return np.asarray(self.frame[self.name].to_numpy(float))

    def _between_levels(self, levels: Sequence[object]) -> dict[str, RowFunction]:
        base, *others = map(self.mean_at, levels)
        names = (f"{label(level)} - {label(levels[0])}" for level in levels[1:])
        return {name: difference(other, base) for name, other in zip(names, others, strict=True)}

    def _rise(self, amount: float, highest: float) -> dict[str, RowFunction]:
        """Give the change when each value rises, but only up to ``highest`` if a term is not defined beyond."""
        base = self.mean_at(self._values)
        name = f"+{amount:g}"
        try:
            return {name: difference(self.mean_at(self._values + amount), base)}
        except InputError:
            raised = self.mean_at(np.minimum(self._values + amount, highest))
            return {f"{name}, up to {highest:g}": difference(raised, base)}

    def _stencil(self, typical: Floats, low: float, high: float) -> Stencil | None:
        """Choose the steps of the derivative under ``typical`` coefficients, unless some row has none."""

        def predictors(values: Floats, rows: Integers) -> Floats:
            frame = self.frame.iloc[rows].assign(**{self.name: values})
            return np.asarray(sum(self.layout.columns(x.name, frame)(typical) / x.unit for x in self.predictors))

        return settled_stencil(predictors, self._values, low, high)


def _usual_rise(values: Floats, weights: Floats) -> float:
    if (values == values.round()).all() and np.ptp(values) <= _WIDEST_COUNT:
        return 1.0
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    return float(f"{np.sqrt(variance):.1g}")


def effects_table(
    tables: Mapping[tuple[str, str, Hashable], pd.DataFrame], outcome: str, by: str | None
) -> pd.DataFrame:
    """Stack the averages of each (covariate, contrast, category). The category of a mean is None."""
    if not tables:
        raise InputError(f"equation {outcome!r} has no covariates.")
    names = ["covariate", "contrast", "category"]
    if next(iter(tables))[2] is None:
        table = pd.concat({key[:2]: part for key, part in tables.items()}, names=names[:2])
    else:
        table = pd.concat(tables, names=names)
    return table if by else table.droplevel(-1)


def treatment_values(
    fitted: pd.Series, values: Sequence[object] | None, cure: str = "Give the two to compare as values=(low, high)."
) -> list[object]:
    """Read ``values=``. By default they are those of a binary treatment in the ``fitted`` rows, the untreated first."""
    if values is not None:
        if not isinstance(values, list | tuple) or len(values) != 2 or any(map(pd.isna, values)):
            raise InputError(f"values must be the two values of {fitted.name!r} to compare, the baseline first.")
        return list(values)
    distinct = fitted.dropna().drop_duplicates()
    try:
        codes = as_binary(distinct)
    except InputError:
        codes = np.empty(0)
    if sorted(codes) != [0, 1]:
        raise InputError(f"the treatment {fitted.name!r} must be 0/1 or yes/no, but has {listing(distinct)}. {cure}")
    return list(distinct.iloc[np.argsort(codes)])
