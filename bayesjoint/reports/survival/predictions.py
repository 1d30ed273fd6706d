"""A survival model's predictions and simulated times for single rows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, as_numbers, require_complete
from bayesjoint.errors import InputError, check_choice
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.survival import Equation, SurvivalFitted
from bayesjoint.reports.survival.times import extrapolations, read_times, warn_if_rising
from bayesjoint.reports.tables import predictions
from bayesjoint.specifications.groups.specification import Groups
from bayesjoint.specifications.survival.curves import CURVES, Curve
from bayesjoint.specifications.survival.specification import SurvivalSpecification


def predict(
    fitted: SurvivalFitted,
    data: Table | None = None,
    kind: Curve | Literal["median", "restricted_mean", "link"] = "survival",
    *,
    times: ArrayLike | None = None,
    equation: Equation = "event",
    survived_to: float = 0.0,
    groups: Groups = "averaged",
    interval: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict each row.

    Outside the fitted times the baseline continues as a straight line on its time scale. Predictions do
    not condition on a delayed entry. A warning tells if one rests on times at which nobody was at risk.

    Parameters
    ----------
    data : DataFrame, optional
        By default the fitted rows. A row that lacks a covariate gets NaN.
    kind : {"survival", "hazard", "cumulative_hazard", "median", "restricted_mean", "link"}
        ``"link"`` is each equation's terms without its baseline.
    times : float or sequence of float, optional
        Where to evaluate a curve; by default at each row's own time. For the restricted mean, its
        horizons; by default the last fitted time.
    equation : {"event", "censoring"}
        Whose time to predict.
    survived_to : float
        Predict for those who are known to be free of the event at this time. The median and the restricted mean
        are still counted from time 0.
    groups : {"averaged", "conditional", "zero"}
        With a frailty: for a row of any group, of its own group, or of one whose frailty is zero.
    interval : bool
        Add standard errors and intervals.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A column for each time, or one named for ``kind``; with ``interval``, columns (quantity, statistic).

    Examples
    --------
    >>> import bayesjoint as bj
    >>> children = bj.datasets.load("pneumonia")
    >>> fit = bj.Survival("chldage ~ smoke + nsibs", children, event="hospital", resolution=1).fit()
    >>> fit.predict({"smoke": [0], "nsibs": [2]}, times=[6, 12]).round(3).iloc[0].tolist()
    [0.98, 0.974]
    """
    check_choice("kind", kind, (*CURVES, "median", "restricted_mean", "link"))
    check_choice("groups", groups, get_args(Groups.__value__))
    if times is not None and kind in ("median", "link"):
        raise InputError(f"times does not apply to kind={kind!r}.")
    if isinstance(survived_to, bool) or not isinstance(survived_to, Real) or not 0 <= survived_to < np.inf:
        raise InputError(f"survived_to must be one finite time, 0 or more, not {survived_to!r}.")
    if survived_to and kind == "link":
        raise InputError("survived_to does not apply to kind='link'.")
    specification = fitted.specification
    draws = fitted.complete_draws if groups == "conditional" else fitted.draws
    wanted = level if interval else None
    equations = list(specification.links) if kind == "link" else [equation]
    frame = specification.covariates(data, specification.columns_read(equations, groups))
    if kind == "link":
        values = [draws.linear(specification.curves(name, frame, groups).columns, wanted) for name in equations]
        return predictions(np.stack(values, axis=-1), equations, frame, data)
    curves = replace(specification.curves(equation, frame, groups), survived=float(survived_to))
    names: Sequence[Hashable] = [kind]
    own = kind == "median" or (kind != "restricted_mean" and times is None)
    if kind == "median":
        function = curves.time_of(np.full(len(frame), np.log(2)))
        reached = function(draws.typical[None], slice(None)).ravel()
    elif kind != "restricted_mean" and own:
        reached = _own_times(specification, data, kind)
        function = curves.at(kind, reached, own=True)
    else:
        reached = read_times(specification, times, kind)
        function = curves.of_kind(kind, reached, draws.typical)
        names = reached.tolist()
    warn_if_rising(curves, draws.typical, frame)
    for rows, extrapolation in extrapolations(specification, equation, curves, draws.typical):
        extrapolation.check(kind, reached[rows] if own else reached)
    return predictions(draws.by_row(function, len(frame), wanted, max(len(names), 5)), names, frame, data)


def _own_times(specification: SurvivalSpecification, data: Table | None, kind: str) -> Floats:
    name = specification.equations.columns.time
    try:
        return read_times(specification, as_numbers(specification.covariates(data, [name])[name]), kind)
    except InputError as error:
        raise InputError(f"pass times=, or give each row a time in column {name!r}: {error}") from None


def simulate(fitted: SurvivalFitted, data: Table | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
    """Draw each equation's time, uncensored. A fit uses its estimates, and a posterior one of its draws.

    Like ``predict()``, it follows each row from time 0, whatever its entry. Each group gets a new frailty.

    Parameters
    ----------
    data : DataFrame, optional
        The covariates. By default those of the fitted rows.
    random_seed : int, optional
        The same seed gives the same times.

    Returns
    -------
    DataFrame
        A column for each equation.
    """
    rng = generator(random_seed)
    specification = fitted.specification
    names = list(specification.links)
    frame = specification.covariates(data, specification.columns_read(names, "conditional"))
    require_complete(frame)
    if not len(frame):
        return pd.DataFrame(index=frame.index, columns=names, dtype=float)
    vector = fitted.draws.one_vector(rng)
    curves = [specification.curves(name, frame, "zero") for name in names]
    event = curves[0].columns
    frailties = specification.new_effects(frame, vector, rng)
    curves[0] = replace(curves[0], columns=replace(event, offset=event.offset + frailties))
    times = specification.draw_times(curves, vector, np.zeros(len(frame)), rng)
    for name, own, drawn in zip(names, curves, times, strict=True):
        warn_if_rising(own, vector, frame)
        for rows, extrapolation in extrapolations(specification, name, own, fitted.draws.typical):
            extrapolation.check_time_zero()
            extrapolation.check_gaps(drawn[rows], cumulative=True)
    return pd.DataFrame(dict(zip(names, times, strict=True)), frame.index)
