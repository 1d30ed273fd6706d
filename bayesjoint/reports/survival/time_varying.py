"""Effects that change with time: their curves, and the test that they do not."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.errors import DataWarning, InputError, warn
from bayesjoint.reports.plots import style
from bayesjoint.reports.smooth_test import smooth_p_value
from bayesjoint.reports.survival import SurvivalFitted
from bayesjoint.reports.survival.times import read_times
from bayesjoint.specifications.survival.baselines import Baselines
from bayesjoint.specifications.survival.coefficients import curves_by_column
from bayesjoint.specifications.survival.specification import EFFECT_NAMES

#: By default an effect is shown between these quantiles of the event times. Beyond them its band dwarfs the rest.
_SHOWN = (0.02, 0.98)
_POINTS = 40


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


def plot_time_varying(fitted: SurvivalFitted, *, level: float = 0.95) -> style.Figure:
    """Plot each time-varying coefficient over time, with its band.

    Parameters
    ----------
    level : float
        The probability in each band.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = time_varying(fitted, level=level)
    names = table.index.unique("term")
    with style.panels(len(names)) as (figure, panels):
        for axes, name in zip(panels, names, strict=True):
            style.band(axes, table.loc[name])
            style.zero_line(axes)
            axes.set(title=name, xlabel=fitted.specification.equations.columns.time, ylabel=str(table.columns.name))
    return figure


def constancy_test(fitted: SurvivalFitted) -> pd.DataFrame:
    """Test each time-varying term for having one effect at all times, by the Wald test of Wood (2013).

    Returns
    -------
    DataFrame
        By term, the ``edf`` of the change with time and the ``p_value`` for there being none.
    """
    baselines = _varying(fitted)
    estimate = fitted.estimate
    penalty = estimate.smoothing_parameters @ fitted.specification.layout.penalties
    starts = np.cumsum([len(term) - 1 for term in baselines.varying])[:-1]
    rows = {}
    for term, positions in zip(
        baselines.varying, np.split(baselines.positions[baselines.count :], starts), strict=True
    ):
        at = positions.ravel()
        try:
            p_value = smooth_p_value(estimate, at, penalty[at])
        except InputError as error:
            warn(f"{term.label!r} has no test of constancy: {error}", DataWarning)
            p_value = np.nan
        rows[term.label] = {"edf": estimate.edf[at].sum(), "p_value": p_value}
    return pd.DataFrame(rows).T.rename_axis("term")
