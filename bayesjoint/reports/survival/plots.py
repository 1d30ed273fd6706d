"""Figures of a survival model against what was observed."""

from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.numerics.row_functions import averaged
from bayesjoint.reports.plots import style
from bayesjoint.reports.population import Population
from bayesjoint.reports.survival.predictions import Equation, SurvivalFitted, residuals
from bayesjoint.specifications.survival.curves import Curves
from bayesjoint.specifications.survival.times import FollowUp, product_limit

_MOST_GROUPS = 10
#: A difference between two survival curves that the eye would take for a poor fit.
_VISIBLE = 0.02


@dataclass(frozen=True, eq=False)
class _Comparison:
    """The model's two counterparts of some rows' Kaplan-Meier curve, each with values (draws, times)."""

    curves: Curves
    seen: FollowUp
    weights: Floats

    @cached_property
    def times(self) -> Floats:
        """A grid that is fine wherever rows come and go."""
        changes = np.r_[self.seen.times, self.seen.entries[self.seen.entries > 0]]
        weights = np.r_[self.weights, self.weights[self.seen.entries > 0]]
        quantiles = np.quantile(changes, np.linspace(0, 1, 25), weights=weights, method="inverted_cdf")
        return np.unique(np.r_[quantiles, np.linspace(0, self.seen.times.max(), 20), np.ravel(self.seen.gaps())])

    def average(self, coefficients: Floats) -> Floats:
        return averaged(self.curves.at("survival", self.times), self.weights, None, len(self.times))(coefficients)[:, 0]

    def at_risk(self, coefficients: Floats) -> Floats:
        seen = self.seen
        return self.curves.among_those_at_risk(self.times, seen.entries, seen.times, self.weights, coefficients)


def plot_survival(
    fitted: SurvivalFitted, by: str | None = None, *, equation: Equation = "event", level: float = 0.95
) -> style.Figure:
    """Plot the fitted rows' average survival curve, with its band, over the Kaplan-Meier estimate.

    Under delayed entry, or censoring that depends on the covariates, the rows at risk are not a sample of that
    curve's survivors. The curve drawn is then the one that Kaplan-Meier estimates: survival under the mean
    hazard of the rows at risk. The legend says so.

    Parameters
    ----------
    by : str, optional
        A column with up to ten levels, each of which gets its own curves.
    equation : {"event", "censoring"}
        Whose time it is.
    level : float
        The probability in each band.

    Returns
    -------
    matplotlib.figure.Figure
    """
    seen = fitted.specification.follow_up
    rows = fitted.specification.rows
    codes, groups = Population.of(fitted.specification, rows.frame, None, None, by).groups()
    if len(groups) > _MOST_GROUPS:
        cure = f"Group them into {_MOST_GROUPS} or fewer."
        raise InputError(f"{by!r} has {len(groups):,} levels, too many to plot. {cure}")
    curves = fitted.specification.curves(equation, rows.frame)
    members = [np.flatnonzero(codes == number) if by else np.arange(len(rows)) for number in range(len(groups))]
    parts = [_Comparison(curves.take(own), seen.take(own), rows.weights[own]) for own in members]
    typical = fitted.draws.typical[None]
    gaps = (np.abs(part.average(typical) - part.at_risk(typical)).max() for part in parts)
    at_risk = seen.entries.any() or any(gap > _VISIBLE for gap in gaps)
    with style.panels(1) as (figure, (axes,)):
        for number, (group, part) in enumerate(zip(groups, parts, strict=True)):
            table = fitted.draws.table(part.at_risk if at_risk else part.average, pd.Index(part.times), level)
            style.band(axes, table, f"C{number}", label=f"{by} = {group}" if by else "model")
            own = part.seen
            steps = product_limit(own.times, own.ended(equation), own.entries, part.weights)
            edges = np.r_[0, steps.index, own.times.max()]
            axes.stairs(np.r_[1, steps["survival"]], edges, baseline=None, color=f"C{number}", linestyle="dashed")
        axes.plot([], color="0.3", linestyle="dashed", linewidth=1, label="Kaplan-Meier")
        axes.set(xlabel=fitted.specification.time_columns.time, ylabel=f"share without {equation}")
        axes.legend(frameon=False, title="among the rows at risk" if at_risk else None)
    return figure


def plot_residuals(fitted: SurvivalFitted) -> style.Figure:
    """Plot the cumulative hazard of each equation's Cox-Snell residuals, which should follow the diagonal.

    Returns
    -------
    matplotlib.figure.Figure
    """
    seen = fitted.specification.follow_up
    weights = fitted.specification.rows.weights
    entries = np.full(len(weights), -np.inf)  # A residual already leaves out the hazard before its row's entry.
    with style.panels(len(fitted.specification.links)) as (figure, panels):
        for axes, name in zip(panels, get_args(Equation.__value__), strict=False):
            steps = product_limit(residuals(fitted, name).to_numpy(), seen.ended(name), entries, weights)
            axes.step(steps.index, steps["cumulative_hazard"], where="post")
            axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
            axes.set(title=name, xlabel="Cox-Snell residual", ylabel="its cumulative hazard")
    return figure
