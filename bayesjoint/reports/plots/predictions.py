"""A model's predictions over one or two covariates, with the others held at typical values."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.data.columns import is_numeric, label
from bayesjoint.errors import InputError, check_choice
from bayesjoint.reports.plots import style
from bayesjoint.specifications.base import Specification

_GRID_POINTS = 60
_QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True, eq=False)
class Predictions:
    """How one kind of result predicts."""

    #: The columns that it reads, and those of them that name groups or strata.
    columns: Sequence[str]
    factors: Collection[str]
    #: Takes rows, ``interval`` and ``level``.
    predict: Callable[..., pd.DataFrame]
    #: What the values are, such as "probability".
    name: str
    #: The column of times, without whose value they mean nothing.
    time: str | None = None


@dataclass(frozen=True, eq=False)
class _Column:
    """A column's distinct values in the fitted rows, in order, with their weights."""

    weights: pd.Series
    is_factor: bool

    @classmethod
    def of(cls, specification: Specification, name: str, factors: Collection[str]) -> "_Column":
        rows = specification.rows
        frame, weights = rows.tally([name]) or (rows.frame, rows.weights)
        totals = pd.Series(weights).groupby(frame[name].reset_index(drop=True), observed=True).sum()
        predictors = specification.layout.predictors.values()
        is_label = name in factors or any(name in each.factor_columns for each in predictors)
        return cls(totals, is_label or not is_numeric(frame[name]) or len(totals) <= 2)

    def quantiles(self, probabilities: Sequence[float]) -> list[Any]:
        shares = self.weights.cumsum().to_numpy() / self.weights.sum()
        return list(self.weights.index[np.unique(np.searchsorted(shares, np.subtract(probabilities, 1e-9)))])

    @property
    def typical(self) -> object:
        return self.weights.idxmax() if self.is_factor else self.quantiles([0.5])[0]

    @property
    def grid(self) -> list[Any]:
        values = self.weights.index
        return list(values if self.is_factor else np.linspace(values[0], values[-1], _GRID_POINTS))

    @property
    def few(self) -> list[Any]:
        return list(self.weights.index) if self.is_factor else self.quantiles(_QUANTILES)


def predictions_figure(
    specification: Specification,
    predictions: Predictions,
    varied: Sequence[str],
    values: Mapping[str, Any],
    quantity: str | None,
    level: float,
    ax: style.Panels,
) -> style.Figure:
    """Draw each quantity along the first of the ``varied`` columns, with a curve for each value of any second."""
    for name in (*varied, *values):
        check_choice("covariate", name, predictions.columns)
    if len(set(varied)) < len(varied):
        raise InputError(f"by must be another covariate than {varied[0]!r}.")
    columns = {name: _Column.of(specification, name, predictions.factors) for name in predictions.columns}
    grid = _grid(columns, varied, values)
    held = {name: values.get(name, column.typical) for name, column in columns.items() if name not in varied}
    if several := [name for name, value in held.items() if pd.api.types.is_list_like(value)]:
        raise InputError(f"{several[0]!r} is held, so it takes one value. To compare several, pass by={several[0]!r}.")
    rows = grid.to_frame(index=False).assign(**held)
    tables = _quantities(predictions.predict(rows, interval=True, level=level).set_axis(grid), quantity)
    when = f" at {predictions.time} = {_spelled(held[predictions.time])}" if predictions.time in held else ""
    with style.panels(len(tables), ax) as (figure, panels):
        for axes, (name, table) in zip(panels, tables.items(), strict=True):
            _draw(axes, table, columns[varied[0]].is_factor)
            axes.set(title="" if name == predictions.name else name, ylabel=predictions.name.replace("_", " ") + when)
        if held and ax is None:
            text = "At " + ", ".join(f"{name}\u00a0=\u00a0{_spelled(value)}" for name, value in held.items())
            figure.supxlabel(style.wrapped(text, int(15 * figure.get_figwidth())), fontsize=8, color="0.3")
    return figure


def _spelled(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) and not value.is_integer() else label(value)


def _grid(columns: Mapping[str, _Column], varied: Sequence[str], values: Mapping[str, Any]) -> pd.MultiIndex:
    defaults = [columns[varied[0]].grid, *(columns[name].few for name in varied[1:])]
    given = [values.get(name, default) for name, default in zip(varied, defaults, strict=True)]
    axes = [list(dict.fromkeys(each)) if pd.api.types.is_list_like(each) else [each] for each in given]
    if not all(axes):
        raise InputError("values has an empty list. Leave that covariate out to take its default.")
    if len(axes) > 1 and len(axes[1]) > style.MOST_CURVES:
        raise InputError(
            f"{varied[1]!r} has {len(axes[1]):,} values, too many to plot. Choose up to {style.MOST_CURVES}, as in"
            f" values={{{varied[1]!r}: [...]}}."
        )
    return pd.MultiIndex.from_product(axes, names=varied)


def _quantities(table: pd.DataFrame, wanted: str | None) -> dict[str, pd.DataFrame]:
    """Choose one quantity, or by default those that the covariates move."""
    tables = {name if isinstance(name, str) else f"time {name:g}": table[name] for name in table.columns.unique(0)}
    if wanted is not None:
        check_choice("quantity", wanted, tables)
        return {wanted: tables[wanted]}
    moved = {name: own for name, own in tables.items() if np.ptp(own["estimate"]) > 1e-12 * own["estimate"].abs().max()}
    return moved or tables


def _draw(axes: style.Axes, table: pd.DataFrame, is_factor: bool) -> None:
    curves = {None: table.set_axis(table.index.get_level_values(0))}
    if table.index.nlevels > 1:
        curves = {key: own.droplevel(1) for key, own in table.groupby(level=1, sort=False)}
    for number, (key, own) in enumerate(curves.items()):
        name = None if key is None else _spelled(key)
        if is_factor or len(own) == 1:
            shift = 0.5 * (number - (len(curves) - 1) / 2) / len(curves)
            style.intervals(axes, own.rename(index=_spelled), number, name, shift)
        else:
            style.band(axes, own.sort_index(), number, name)
    if table.index.nlevels > 1:
        if is_factor:  # A legend does not avoid intervals, so it gets room beside them.
            left, right = axes.get_xlim()
            axes.set_xlim(left, right + 0.3 * (right - left))
        axes.legend(title=table.index.names[1], frameon=False, fontsize=9, title_fontsize=9)
