"""The Cox-Snell residuals of a survival model, and their plot."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import exprel

from bayesjoint.arrays import Floats
from bayesjoint.errors import check_choice
from bayesjoint.reports.plots import style
from bayesjoint.reports.survival import Equation, SurvivalFitted
from bayesjoint.specifications.survival.nonparametric import turnbull

#: The shares of a row's follow-up at which a hazard without a closed integral is summed. It may be steep at first.
_STEPS = np.linspace(0, 1, 33) ** 3
#: Intervals of residuals are widened to a grid of so many points, on which Turnbull's estimate is quick and steady.
_GRID_POINTS = 60


def residuals(fitted: SurvivalFitted, equation: Equation = "event") -> pd.Series:
    """Give the Cox-Snell residuals: each row's cumulative hazard between its entry and its exit.

    For a time within an interval it is the expected value there (Farrington 2000). With a frailty the hazard is the
    population's, and with a copula that among the rows that are free of both times.

    Parameters
    ----------
    equation : {"event", "censoring"}
        Whose hazard it is.

    Returns
    -------
    Series
        Under the model those of exact times are a censored sample from the unit exponential distribution.
    """
    lower, upper = _bounds(fitted, equation)
    widths = np.where(np.isinf(upper), 0, upper - lower)
    return pd.Series(lower + (1 - 1 / exprel(widths)), fitted.specification.rows.frame.index, name="cox_snell")


def _bounds(fitted: SurvivalFitted, equation: str) -> tuple[Floats, Floats]:
    """Give those of each row's residual. A censored row's upper one is infinite."""
    specification = fitted.specification
    check_choice("equation", equation, specification.links)
    specification.rows.require_in_memory("a residual")
    lower, upper = specification.follow_up.bounds(equation)
    ended = np.isfinite(upper)
    first = _since_entry(fitted, equation, lower)
    is_exact = np.array_equal(lower[ended], upper[ended])
    last = first if is_exact else _since_entry(fitted, equation, np.where(ended, upper, lower))
    return first, np.where(ended, np.maximum(last, first), np.inf)


def _since_entry(fitted: SurvivalFitted, equation: str, times: Floats) -> Floats:
    specification = fitted.specification
    entries = specification.follow_up.entries
    curves = {name: specification.curves(name, specification.rows.frame) for name in specification.links}
    if dependence := specification.dependence:
        edges = entries + _STEPS[:, None] * (times - entries)
        steps = (dependence.crude_hazard(curves, equation, fitted.draws.typical, *ends) for ends in pairwise(edges))
        return sum(steps, np.zeros(len(times)))
    at_exit, at_entry = (
        fitted.draws.by_row(curves[equation].at("cumulative_hazard", own, own=True), len(times), None)[0, :, 0]
        for own in (times, entries)
    )
    return np.asarray(at_exit - at_entry)


def plot_residuals(fitted: SurvivalFitted, *, ax: style.Panels = None) -> style.Figure:
    """Plot the cumulative hazard of each equation's Cox-Snell residuals, which should follow the diagonal.

    Parameters
    ----------
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    weights = fitted.specification.rows.weights
    entries = np.full(len(weights), -np.inf)  # A residual already leaves out the hazard before its row's entry.
    with style.panels(len(fitted.specification.links), ax) as (figure, panels):
        for axes, name in zip(panels, fitted.specification.links, strict=True):
            steps = turnbull(*_coarsened(*_bounds(fitted, name), weights), entries, weights)
            axes.step(steps.index, steps["cumulative_hazard"], where="post")
            axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
            axes.set(title=name, xlabel="Cox-Snell residual", ylabel="its cumulative hazard")
    return figure


def _coarsened(lower: Floats, upper: Floats, weights: Floats) -> tuple[Floats, Floats]:
    ended = np.isfinite(upper)
    if np.array_equal(lower[ended], upper[ended]):
        return lower, upper
    ends = np.where(ended, upper, lower)
    reach = np.quantile(ends, 0.99, weights=weights, method="inverted_cdf")
    grid = np.r_[reach * np.linspace(0, 1.01, _GRID_POINTS) ** 2, np.inf]
    last = np.maximum(np.searchsorted(grid, upper), 1)
    nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, lower)
    first = np.where(ended, np.searchsorted(grid, lower, "right") - 1, nearest)
    return grid[np.minimum(first, last - 1)], grid[last]
