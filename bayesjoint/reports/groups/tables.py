"""Reports on a model's groups: their variances and their effects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_choice
from bayesjoint.estimation.laplace import Laplace, Mode
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.transforms.base import transformed
from bayesjoint.reports.draws import Draws, normal_statistics
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.plots import style
from bayesjoint.reports.tables import STATISTICS, Estimates, term_index
from bayesjoint.specifications.groups.specification import GroupedSpecification

type GroupedFitted = Fitted[GroupedSpecification]


@dataclass(frozen=True, eq=False)
class WithGroupEffects(Draws):
    """A fit's draws with group effects appended, each drawn given the coefficients that go with it."""

    fitted: GroupedFitted

    @property
    def degrees_of_freedom(self) -> float:
        return self.fitted.draws.degrees_of_freedom

    @cached_property
    def conditional(self) -> tuple[Laplace, Mode]:
        """The integral, and the effects' mode at the estimates."""
        marginal = self.fitted.specification.integral
        return marginal, marginal.require_mode(self.fitted.estimate.coefficients)

    @cached_property
    def mode(self) -> Floats:
        marginal, mode = self.conditional
        centre = self.fitted.estimate.coefficients
        return np.append(centre, marginal.to_effects(centre, mode.effects))

    @cached_property
    def chains(self) -> Floats:
        marginal, mode = self.conditional
        centre = self.fitted.estimate.coefficients
        linear = transformed(marginal.transforms, centre)
        rng = np.random.default_rng(0)
        chains = np.empty((*self.fitted.draws.chains.shape[:2], len(self.mode)))
        for index in np.ndindex(chains.shape[:2]):
            draw = self.fitted.draws.chains[index]
            spherical = mode.effects + marginal.response_to(mode, transformed(marginal.transforms, draw) - linear, rng)
            chains[index] = np.r_[draw, marginal.to_effects(centre, spherical)]
        return chains

    def given_estimates(self, rng: np.random.Generator) -> Floats:
        """Give the estimates, with one draw of the effects."""
        marginal, mode = self.conditional
        centre = self.fitted.estimate.coefficients
        spherical = mode.effects + mode.curvature.draw(rng.normal(size=marginal.size))
        return np.append(centre, marginal.to_effects(centre, spherical))


def group_sd(fitted: GroupedFitted, *, level: float = 0.95, draws: bool = False) -> Estimates:
    """Tabulate the standard deviations of the group effects.

    Parameters
    ----------
    level : float
        The probability in each interval.
    draws : bool
        Give the draws as an ``xarray.DataArray`` instead.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (group, term).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> fit = bj.Multilevel("Reaction ~ Days + (Days | Subject)", bj.datasets.load("sleep"), family="gaussian").fit()
    >>> fit.group_sd()["estimate"].round(1).tolist()
    [24.7, 5.9]
    """
    covariances = _covariances(fitted)
    index = term_index([(c.group, term) for c in covariances for term in c.terms], ["group", "term"])
    table = fitted.draws.table(partial(_stacked, Covariance.sds, covariances), index, level, draws)
    return table if draws else at_boundary(table)


def group_correlations(fitted: GroupedFitted, *, level: float = 0.95, draws: bool = False) -> Estimates:
    """Tabulate the correlations between the effects of one bracket.

    Parameters
    ----------
    level, draws
        As for `group_sd`.

    Returns
    -------
    DataFrame
        As for `group_sd`, with terms such as ``"Intercept~x"``.
    """
    covariances = _covariances(fitted)
    labels = [(c.group, f"{c.terms[j]}~{c.terms[k]}") for c in covariances for j, k in c.pairs]
    index = term_index(labels, ["group", "term"])
    table = fitted.draws.table(partial(_stacked, Covariance.correlations, covariances), index, level, draws)
    if not draws:
        table.loc[~(table["estimate"].abs() < 1 - 1e-12), STATISTICS[1:]] = np.nan
    return table


def group_effects(fitted: GroupedFitted, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate each level's effects.

    For a fit they are conditional modes, with their standard deviations given the estimated parameters.

    Parameters
    ----------
    group : str, optional
        One grouping factor. By default all.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (group, term, level).
    """
    covariances = _covariances(fitted)
    if group is not None:
        check_choice("group", group, [c.group for c in covariances])
    first = len(fitted.specification.layout)
    if isinstance(fitted.complete_draws, WithGroupEffects):
        marginal, mode = fitted.complete_draws.conditional
        variances = marginal.variances(mode, marginal.factors(fitted.estimate.coefficients))
        values = normal_statistics(fitted.complete_draws.mode[first:], variances, level).T
    else:
        values = fitted.draws.summarize(lambda vectors: vectors[:, first:], level).T
    tables = {}
    for c in (c for c in covariances if group in (None, c.group)):
        for term, at in zip(c.terms, c.effects.T - first, strict=True):
            tables[c.group, term] = pd.DataFrame(values[at], pd.Index(c.levels), STATISTICS)
    table = pd.concat(tables)
    return table.set_axis(term_index(table.index.tolist(), ["group", "term", "level"]))


def plot_group_effects(
    fitted: GroupedFitted, group: str | None = None, *, level: float = 0.95, ax: style.Panels = None
) -> style.Figure:
    """Plot `group_effects` in order of size, with their intervals: a caterpillar for each term.

    Parameters
    ----------
    group, level
        As for `group_effects`.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    tables = group_effects(fitted, group, level=level).groupby(["group", "term"], sort=False)
    with style.panels(len(tables), ax) as (figure, panels):
        for axes, ((name, term), table) in zip(panels, tables, strict=True):
            style.intervals(axes, table.droplevel([0, 1]).rename_axis(name).sort_values("estimate"))
            style.zero_line(axes)
            axes.set(title=f"{name}: {term}", ylabel="effect on the predictor")
    return figure


def _covariances(fitted: GroupedFitted) -> list[Covariance]:
    if not fitted.specification.terms:
        raise InputError("the model has no groups. Add a frailty such as (1 | g) to its formula.")
    return fitted.specification.covariances


def _stacked(of: Callable[[Covariance, Floats], Floats], covariances: Sequence[Covariance], vectors: Floats) -> Floats:
    return np.vstack([of(c, vectors[:, c.positions].T) for c in covariances]).T


def at_boundary(table: pd.DataFrame) -> pd.DataFrame:
    """Let an interval reach zero where the estimate is near it; at zero there is no standard error."""
    table.loc[table["estimate"] < table["lower"], "lower"] = 0.0
    table.loc[table["estimate"] == 0, "se"] = np.nan
    return table
