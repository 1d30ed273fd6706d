"""The figure of a survival model against what was observed."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.errors import InputError, check_choice
from bayesjoint.reports.averaging import mean_of
from bayesjoint.reports.plots import style
from bayesjoint.reports.population import Population
from bayesjoint.reports.survival import Equation, SurvivalFitted
from bayesjoint.reports.survival.averages import SAMPLED_ROWS
from bayesjoint.specifications.survival.curves import Curve, Curves
from bayesjoint.specifications.survival.dependence import Dependence
from bayesjoint.specifications.survival.nonparametric import turnbull
from bayesjoint.specifications.survival.times import FollowUp

#: A difference between two survival curves that the eye would take for a poor fit.
_VISIBLE = 0.02


@dataclass(frozen=True, eq=False)
class _Comparison:
    """The model's counterparts of some rows' Kaplan-Meier curve, each with values (draws, times)."""

    fitted: SurvivalFitted
    curves: Mapping[str, Curves]
    equation: str
    seen: FollowUp
    weights: Floats

    @cached_property
    def times(self) -> Floats:
        """A grid that is fine wherever rows come and go."""
        changes = np.r_[self.seen.times, self.seen.entries[self.seen.entries > 0]]
        weights = np.r_[self.weights, self.weights[self.seen.entries > 0]]
        quantiles = np.quantile(changes, np.linspace(0, 1, 25), weights=weights, method="inverted_cdf")
        return np.unique(np.r_[quantiles, np.linspace(0, self.seen.times.max(), 20), np.ravel(self.seen.gaps())])

    def _mean(self, kind: Curve, times: Floats, rows: slice | Integers) -> Callable[[Floats], Floats]:
        curves = self.curves[self.equation].take(rows)
        sampled = SAMPLED_ROWS if curves.unknown else None
        return mean_of(self.fitted, curves.at(kind, times), self.weights[rows], None, sampled, max(len(times), 5))

    def average(self, coefficients: Floats) -> Floats:
        return self._mean("survival", self.times, slice(None))(coefficients)[:, 0]

    def _steps(self) -> Iterator[tuple[int, Floats, Integers]]:
        """Give the place and the ends of each step of the grid, with the rows at risk in it, if there are any."""
        # A row whose event lies in an interval is taken to be at risk for half of it.
        exits = np.where(self.seen.events == 1, (self.seen.starts + self.seen.times) / 2, self.seen.times)
        for place, ends in enumerate(pairwise(self.times), 1):
            middle = np.mean(ends)
            if len(rows := np.flatnonzero((self.seen.entries < middle) & (middle <= exits))):
                yield place, np.array(ends), rows

    def at_risk(self, coefficients: Floats) -> Floats:
        """Give the conditional expected survival of Therneau and Grambsch (2000, chapter 10)."""
        hazards = np.zeros((len(coefficients), len(self.times)))
        for place, ends, rows in self._steps():
            hazards[:, place] = np.diff(self._mean("cumulative_hazard", ends, rows)(coefficients))[:, 0, 0]
        return np.exp(-hazards.cumsum(axis=1))

    def crude(self, dependence: Dependence) -> Floats:
        """Give that curve (times) at the estimates, for the rows that are free of both of two dependent times."""
        hazards = np.zeros(len(self.times))
        for place, ends, rows in self._steps():
            curves = {name: own.take(rows) for name, own in self.curves.items()}
            starts, stops = ends[:, None].repeat(len(rows), axis=1)
            own = dependence.crude_hazard(curves, self.equation, self.fitted.draws.typical, starts, stops)
            hazards[place] = np.average(own, weights=self.weights[rows])
        return np.exp(-hazards.cumsum())

    def draw_observed(self, axes: style.Axes, color: object) -> None:
        steps = turnbull(*self.seen.bounds(self.equation), self.seen.entries, self.weights)
        edges = np.r_[0, steps.index, self.seen.times.max()]
        axes.stairs(np.r_[1, steps["survival"]], edges, baseline=None, color=color, linestyle="dashed")


def plot_survival(
    fitted: SurvivalFitted,
    by: str | None = None,
    *,
    equation: Equation = "event",
    level: float = 0.95,
    ax: style.Panels = None,
) -> style.Figure:
    """Plot the fitted rows' average survival curve, with its band, over the Kaplan-Meier estimate.

    Under delayed entry, or censoring that depends on the covariates, the rows at risk are not a sample of that
    curve's survivors. The curve drawn is then the one that Kaplan-Meier estimates: survival under the mean
    hazard of the rows at risk. The legend says so. Times within intervals get Turnbull's estimate. Under a copula the
    two curves should differ, and a dotted one shows what the model expects Kaplan-Meier to be.

    Parameters
    ----------
    by : str, optional
        A column with up to ten levels, each of which gets its own curves.
    equation : {"event", "censoring"}
        Whose time it is.
    level : float
        The probability in each band.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    specification = fitted.specification
    check_choice("equation", equation, specification.links)
    dependence = specification.dependence
    columns = specification.equations.columns
    parts = _comparisons(fitted, by, equation)
    typical = fitted.draws.typical[None]
    gaps = (np.abs(part.average(typical) - part.at_risk(typical)).max() for part in parts.values())
    at_risk = not dependence and (specification.follow_up.entries.any() or any(gap > _VISIBLE for gap in gaps))
    with style.panels(1, ax) as (figure, (axes,)):
        for number, (group, part) in enumerate(parts.items()):
            table = fitted.draws.table(part.at_risk if at_risk else part.average, pd.Index(part.times), level)
            style.band(axes, table, number, label=group)
            part.draw_observed(axes, style.color(number))
            if dependence:
                axes.plot(part.times, part.crude(dependence), color=style.color(number), linestyle="dotted")
        name = "Turnbull" if columns.upper else "Kaplan-Meier"
        axes.plot([], color="0.3", linestyle="dashed", linewidth=1, label=name)
        if dependence:
            axes.plot([], color="0.3", linestyle="dotted", label=f"{name} as the model expects it")
        axes.set(xlabel="time" if columns.upper else columns.time, ylabel=f"share without {equation}")
        axes.legend(frameon=False, title="among the rows at risk" if at_risk else None)
    return figure


def _comparisons(fitted: SurvivalFitted, by: str | None, equation: str) -> dict[str, _Comparison]:
    specification = fitted.specification
    rows = specification.rows
    codes, groups = Population.of(specification, rows.frame, None, None, by).groups()
    if len(groups) > style.MOST_CURVES:
        cure = f"Group them into {style.MOST_CURVES} or fewer."
        raise InputError(f"{by!r} has {len(groups):,} levels, too many to plot. {cure}")
    curves = {name: specification.curves(name, rows.frame) for name in specification.links}
    found = {}
    for number, group in enumerate(groups):
        own = np.flatnonzero(codes == number) if by else np.arange(len(rows))
        taken = {name: each.take(own) for name, each in curves.items()}
        seen = specification.follow_up.take(own)
        found[f"{by} = {group}" if by else "model"] = _Comparison(fitted, taken, equation, seen, rows.weights[own])
    return found
