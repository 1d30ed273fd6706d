"""Forest plots: of the coefficients, and of a model's effects beside the naive ones."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesjoint.errors import InputError, check_choice
from bayesjoint.reports.plots import style
from bayesjoint.reports.ratios import effect_columns, flagged
from bayesjoint.specifications.base import Specification

_MOST_ROWS = 60
_ROW_INCHES = 0.27


def plot_coefficients(
    specification: Specification,
    table: pd.DataFrame,
    equation: str | None,
    terms: str | Sequence[str] | None,
    ax: style.Panels,
) -> style.Figure:
    """Draw a table of coefficients or of ratios, with a panel for each equation."""
    if equation is not None:
        check_choice("equation", equation, table.index.unique("equation"))
        table = table.loc[[equation]]
    table = _chosen(specification, table, [terms] if isinstance(terms, str) else terms)
    table = table.assign(estimate=table["estimate"].where(table["se"].notna()))  # A bare point would look precise.
    parts = _by_first_level(flagged(specification, table))
    if (most := max(map(len, parts.values()))) > _MOST_ROWS:
        raise InputError(f"an equation has {most:,} coefficients, too many to plot. Name up to {_MOST_ROWS} in terms=.")
    with style.panels(len(parts), ax, height=_height(parts)) as (figure, panels):
        for axes, (name, own) in zip(panels, parts.items(), strict=True):
            if "ratio" in own:
                _ratios(axes, own)
            else:
                style.forest(axes, own, 0, "coefficient")
            axes.set_title(name)
    return figure


def _chosen(specification: Specification, table: pd.DataFrame, wanted: Sequence[str] | None) -> pd.DataFrame:
    """Keep the rows of some terms, by default all but intercepts and cut points unless there is nothing else."""
    equations = table.index.unique("equation")
    term_of = {(name, column.name): column.term for name in equations for column in effect_columns(specification, name)}
    if wanted is None:
        is_effect = [key in term_of for key in table.index]
        return table[is_effect] if any(is_effect) else table
    names = [{key[1], term_of.get(key, key[1])} for key in table.index]
    for term in wanted or [""]:
        check_choice("term", term, sorted(set().union(*names)))
    return table[[not own.isdisjoint(wanted) for own in names]]


def _by_first_level(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {name: own.droplevel(0) for name, own in table.groupby(level=0, sort=False)}


def _height(parts: Mapping[str, pd.DataFrame]) -> float:
    lines = (len(own) * (1.3 if max(map(len, own.index)) > style.LABEL_WIDTH else 1) for own in parts.values())
    return 1.1 + _ROW_INCHES * max(*lines, 2)


def _ratios(axes: style.Axes, table: pd.DataFrame) -> None:
    """Draw on a log scale, on which a ratio and its inverse are equally far from 1."""
    from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

    ends = table[["estimate", "lower", "upper"]]
    style.forest(axes, ends.where((ends > 1e-100) & (ends < 1e100)), 1, table["ratio"].iloc[0])
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high / low < 5:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 2.5, 5], min_n_ticks=3).tick_values(low, high))  # One is at 1.
        axes.xaxis.set_major_locator(FixedLocator(ticks[ticks > 0].tolist()))
    else:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,), numticks=7))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")


def plot_effects(table: pd.DataFrame) -> style.Figure:
    """Draw each quantity of a summary's effects in a panel, under each model."""
    parts = _by_first_level(table)
    with style.panels(len(parts), height=_height(parts) + 0.2) as (figure, panels):
        for axes, (name, own) in zip(panels, parts.items(), strict=True):
            style.forest(axes, own, 0 if "effect of" in name.partition(" on ")[0] else None, name)
    return figure
