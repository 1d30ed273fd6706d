"""The figures of a marked process."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjoint.errors import InputError, check_choice
from bayesjoint.reports.marked import tables
from bayesjoint.reports.marked.cross import cross_correlations
from bayesjoint.reports.marked.tables import MarkedFitted
from bayesjoint.reports.plots import style
from bayesjoint.reports.plots.style import Figure


def plot_components(fitted: MarkedFitted, *, level: float = 0.95, ax: style.Panels = None) -> Figure:
    """Plot each mean with its band, and with two standard deviations of each component added and removed.

    On a rectangle, the means and the components are drawn as surfaces.

    Parameters
    ----------
    level : float
        The probability in each band.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = tables.curves(fitted, interval=True, level=level)
    sds = np.sqrt(np.diag(tables.score_covariance(fitted)))
    names = list(table.columns.unique(0))
    if table.index.nlevels > 1:
        with style.panels(len(names), ax) as (figure, panels):
            for axes, name in zip(panels, names, strict=True):
                _surface(axes, table[name]["estimate"], name)
        return figure
    with style.panels(len(sds), ax) as (figure, panels):
        for axes, name, sd in zip(panels, names[2:], sds, strict=True):
            of_intensity = name.startswith("intensity")
            mean = table["log_intensity" if of_intensity else "mean"]
            style.band(axes, mean, label="mean")
            for number, sign, line in ((1, 2, "dashed"), (2, -2, "dotted")):
                moved = mean["estimate"] + sign * sd * table[name]["estimate"]
                axes.plot(moved, color=style.color(number), linestyle=line, label=f"{sign:+} sd")
            axes.set(title=name, ylabel="log intensity" if of_intensity else fitted.specification.columns.value)
            axes.legend(frameon=False, fontsize=8)
    return figure


def plot_scores(fitted: MarkedFitted, *, ax: style.Panels = None) -> Figure:
    """Plot each value score against each timing score.

    Estimated scores lean towards the fitted correlation, so they illustrate it and are no check of it.

    Parameters
    ----------
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    estimated = tables.scores(fitted)
    correlations = cross_correlations(fitted)["estimate"]
    columns = fitted.specification.parameters.components[1]
    with style.panels(len(correlations), ax, columns=columns) as (figure, panels):
        for axes, ((u, v), value) in zip(panels, correlations.items(), strict=True):
            axes.plot(estimated[u], estimated[v], ".", markersize=4, alpha=0.7)
            axes.set(xlabel=u, ylabel=v, title=f"correlation {value:.2f}")
    return figure


def plot_trajectories(
    fitted: MarkedFitted, subjects: Sequence[Hashable] | None = None, *, level: float = 0.95, ax: style.Panels = None
) -> Figure:
    """Plot some subjects' values over their fitted trajectories.

    Parameters
    ----------
    subjects : sequence, optional
        Their labels. By default six, from the least observed to the most.
    level : float
        The probability in each band.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    columns = fitted.specification.columns
    frame = fitted.specification.rows.frame
    labels = fitted.specification.subjects.labels
    if subjects is None:
        order = np.argsort(fitted.specification.subjects.counts, kind="stable")
        subjects = list(labels[order[np.unique(np.linspace(0, len(order) - 1, 6).astype(int))]])
    for subject in subjects:
        check_choice("subject", str(subject), map(str, labels))
    rows = {s: frame[frame[columns.subject].astype(str) == str(s)] for s in subjects}
    table = tables.predict(fitted, pd.concat(rows.values()), interval=True, level=level)["value"].rename(str, level=0)
    with style.panels(len(subjects), ax) as (figure, panels):
        for axes, (subject, own) in zip(panels, rows.items(), strict=True):
            if len(columns.times) > 1:
                _surface(axes, table.loc[str(subject), "estimate"], "")
            else:
                style.band(axes, table.loc[str(subject)])
            across, up = (*columns.times, columns.value)[:2]
            axes.plot(own[across], own[up], ".", color="0.15", markersize=4)
            axes.set(title=f"{columns.subject} {subject}", ylabel=up)
    return figure


def plot_residuals(fitted: MarkedFitted, *, ax: style.Panels = None) -> Figure:
    """Plot the values' residuals against time and against normal quantiles, and counts against fitted counts.

    Parameters
    ----------
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    subjects = fitted.specification.subjects
    residuals, expected = tables.residuals_and_counts(fitted)
    with style.panels(3, ax) as (figure, (in_time, normal, counts)):
        in_time.plot(subjects.points[:, 0], residuals, ".", markersize=2, alpha=0.4)
        in_time.set(xlabel=fitted.specification.columns.times[0], ylabel="residual, in noise sds")
        style.zero_line(in_time)
        normal.plot(ndtri((np.arange(len(residuals)) + 0.5) / len(residuals)), np.sort(residuals), ".", markersize=2)
        normal.set(xlabel="normal quantile", ylabel="residual")
        counts.plot(expected, subjects.counts, ".", markersize=4, alpha=0.7)
        counts.set(xlabel="a subject's fitted count", ylabel="its count")
        for axes in (normal, counts):
            axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    return figure


def plot_smooths(
    fitted: MarkedFitted, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: style.Panels = None
) -> Figure:
    """Plot the model's curves, which is `plot_components`."""
    if terms is not None:
        raise InputError("a MarkedProcess has no terms to choose among. Use curves() for the values.")
    return plot_components(fitted, level=level, ax=ax)


def _surface(axes: style.Axes, values: pd.Series, title: str) -> None:
    grid = values.unstack(0)
    axes.figure.colorbar(axes.contourf(grid.columns, grid.index, grid, levels=12), ax=axes, shrink=0.8)
    axes.set(title=title, xlabel=grid.columns.name, ylabel=grid.index.name)
