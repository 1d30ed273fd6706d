"""Effects that change with time: their curves, and the test that they do not."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, collected, warn
from bayesjoint.reports.plots import style
from bayesjoint.reports.smooth_test import wald_test
from bayesjoint.reports.survival import SurvivalFitted
from bayesjoint.reports.survival.times import read_times
from bayesjoint.reports.terms import smoothing_parameters
from bayesjoint.specifications.survival.baselines import Baselines
from bayesjoint.specifications.survival.coefficients import curves_by_column
from bayesjoint.specifications.survival.specification import EFFECT_NAMES

#: By default an effect is shown between these quantiles of the event times. Beyond them its band dwarfs the rest.
_SHOWN = (0.02, 0.98)
_POINTS = 40
#: A smoothing parameter that leaves a term only its trend.
_RIGID = 1e10


def time_varying(fitted: SurvivalFitted, *, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
    """Tabulate each time-varying coefficient over time.

    It acts on g(S): under ``link="ph"`` it is the log ratio of cumulative hazards, and no hazard ratio.

    Parameters
    ----------
    times : float or sequence of float, optional
        By default a grid over the event times.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by (term, time).
    """
    specification = fitted.specification
    baselines = _varying(fitted)
    grid = _default_times(fitted) if times is None else read_times(specification, times, "hazard")
    if (last := specification.follow_up.times.max()) < grid.max():
        warn(f"Past the end of follow-up at {last:g} an effect is only continued as a straight line.", DataWarning)
    parametric = specification.layout.predictors["event"].parametric
    combinations = curves_by_column(parametric, baselines, specification.rows.frame)
    labels, matrix = specification.layout.natural()
    terms = dict(zip(parametric.names, parametric.terms, strict=True))
    names = [name for name in combinations if terms[name] in specification.equations.varying]
    constants = matrix[[labels.index(("event", name)) for name in names]]
    mixing = np.array([combinations[name] for name in names])
    basis = baselines.basis.values(grid)

    def function(coefficients: Floats) -> Floats:
        at_origin = coefficients[:, : constants.shape[1]] @ constants.T
        values = at_origin[..., None] + mixing @ baselines.slopes(coefficients) @ basis.T
        return np.asarray(values.reshape(len(coefficients), -1))

    index = pd.MultiIndex.from_product([names, grid], names=["term", "time"])
    return fitted.draws.table(function, index, level).rename_axis(columns=EFFECT_NAMES[specification.links["event"]])


def _varying(fitted: SurvivalFitted) -> Baselines:
    if not (baselines := fitted.specification.baselines["event"]).varying:
        raise InputError(
            "no effect of this model changes with time. Name the terms that may, as in time_varying=['x']."
        )
    return baselines


def _default_times(fitted: SurvivalFitted) -> Floats:
    seen = fitted.specification.follow_up
    weights = fitted.specification.rows.weights * seen.events
    first, last = np.quantile(seen.times, _SHOWN, weights=weights, method="inverted_cdf")
    return np.unique(np.linspace(first, last, _POINTS))


def plot_time_varying(fitted: SurvivalFitted, *, level: float = 0.95, ax: style.Panels = None) -> style.Figure:
    """Plot each time-varying coefficient over time, with its band.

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
    table = time_varying(fitted, level=level)
    names = table.index.unique("term")
    with style.panels(len(names), ax) as (figure, panels):
        for axes, name in zip(panels, names, strict=True):
            style.band(axes, table.loc[name])
            style.zero_line(axes)
            axes.set(title=name, xlabel=fitted.specification.equations.columns.time, ylabel=str(table.columns.name))
    return figure


def constancy_test(fitted: SurvivalFitted) -> pd.DataFrame:
    """Test each time-varying term for having one effect at all times, against a steady rise or fall.

    It is a Wald test in a refit whose effects change in proportion to the baseline, much as Grambsch and Therneau's
    (1994) do. A test of the fitted curve would reject too often, since its smoothness was chosen on the same data.

    Returns
    -------
    DataFrame
        By term, the ``statistic``, its ``df`` and its ``p_value``.
    """
    baselines = _varying(fitted)
    held = {key: _RIGID if key[1].startswith("varying(") else x for key, x in smoothing_parameters(fitted).items()}
    with collected(DataWarning):  # The fit has given them.
        estimate = fitted.stated.fit(held)[1] if held else fitted.estimate
    starts = np.cumsum([len(term) - 1 for term in baselines.varying])[:-1]
    trends = np.split(baselines.positions[baselines.count :, 0], starts)
    labels = pd.Index([term.label for term in baselines.varying], name="term")
    table = pd.DataFrame({"statistic": np.nan, "df": list(map(len, trends)), "p_value": np.nan}, labels)
    if fitted.stated.explain(estimate):
        warn("There is no test of constancy, since the fit that it needs did not converge.", ConvergenceWarning)
        return table
    for label, at in zip(labels, trends, strict=True):
        table.loc[label, ["statistic", "p_value"]] = wald_test(estimate, at, f"{label!r} has no test of constancy")
    return table
