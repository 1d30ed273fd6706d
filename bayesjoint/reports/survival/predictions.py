"""Predictions, averaged curves and residuals of a survival model."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import product
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, as_numbers, refuse_durations, require_complete
from bayesjoint.errors import DataWarning, InputError, check_choice, collected, warn
from bayesjoint.numerics.row_functions import RowFunction, averaged
from bayesjoint.numerics.seeds import generator
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.population import Population
from bayesjoint.reports.tables import Estimates, predictions
from bayesjoint.specifications.survival.curves import Curve, Curves, Extrapolation
from bayesjoint.specifications.survival.specification import SurvivalSpecification

type SurvivalFitted = Fitted[SurvivalSpecification]
type Equation = Literal["event", "censoring"]

_CURVES = get_args(Curve.__value__)
_CURVE_POINTS = 40


def predict(
    fitted: SurvivalFitted,
    data: Table | None = None,
    kind: Curve | Literal["median", "restricted_mean", "link"] = "survival",
    *,
    times: ArrayLike | None = None,
    equation: Equation = "event",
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
    interval : bool
        Add standard errors and intervals.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A column for each time, or one named for ``kind``; with ``interval``, columns (quantity, statistic).
    """
    check_choice("kind", kind, (*_CURVES, "median", "restricted_mean", "link"))
    if times is not None and kind in ("median", "link"):
        raise InputError(f"times does not apply to kind={kind!r}.")
    specification = fitted.specification
    wanted = level if interval else None
    equations = list(specification.links) if kind == "link" else [equation]
    frame = specification.covariates(data, _covariates(specification, equations))
    if kind == "link":
        values = [fitted.draws.linear(specification.curves(name, frame).columns, wanted) for name in equations]
        return predictions(np.stack(values, axis=-1), equations, frame, data)
    curves = specification.curves(equation, frame)
    names: Sequence[Hashable] = [kind]
    if kind == "median":
        function = curves.time_of(np.full(len(frame), np.log(2)))
        reached = function(fitted.draws.typical[None], slice(None)).ravel()
    elif kind != "restricted_mean" and times is None:
        reached = _own_times(specification, data, kind)
        function = curves.at(kind, reached, own=True)
    else:
        reached = _times(specification, times, kind)
        function = _at(fitted, curves, kind, reached)
        names = reached.tolist()
    _extrapolation(fitted, equation, curves).check(kind, reached)
    return predictions(fitted.draws.by_row(function, len(frame), wanted, max(len(names), 5)), names, frame, data)


def average(
    fitted: SurvivalFitted,
    kind: Curve | Literal["restricted_mean"] = "survival",
    *,
    times: ArrayLike | None = None,
    at: Mapping[str, Sequence[float | str]] | None = None,
    equation: Equation = "event",
    data: Table | None = None,
    weights: str | None = None,
    by: str | None = None,
    level: float = 0.95,
    draws: bool = False,
) -> Estimates:
    """Estimate a population's curve, with some covariates set to chosen values in every row.

    Parameters
    ----------
    kind : {"survival", "hazard", "cumulative_hazard", "restricted_mean"}
        Survival is averaged over the rows, and the others are those of that average curve.
    times : float or sequence of float, optional
        By default a grid over the follow-up, or for the restricted mean its end.
    at : dict, optional
        Such as ``{"treated": [0, 1]}``: a curve for each value, or each combination of values.
    equation : {"event", "censoring"}
        Whose time it is.
    data, weights, by, level, draws
        As for ``ate()`` of a binary model.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``, indexed by the ``at`` values, ``by`` and time.
    """
    check_choice("kind", kind, (*_CURVES, "restricted_mean"))
    specification = fitted.specification
    columns = _covariates(specification, [equation])
    grid = _times(specification, times, kind)
    settings = {name: [values] if np.ndim(values) == 0 else list(values) for name, values in (at or {}).items()}
    for name in settings:
        check_choice("covariate", name, columns)
    others = [name for name in columns if name not in settings]
    population = Population.of(specification, specification.covariates(data, others), data, weights, by)
    population.require(others)
    codes, groups = population.groups()
    frames = [population.frame.assign(**dict(zip(settings, v, strict=True))) for v in product(*settings.values())]
    scenarios = [specification.curves(equation, frame) for frame in frames]

    weighted = population.weights > 0
    members = [np.flatnonzero(weighted & (codes == number if by else True)) for number in range(len(groups))]
    if not members or not all(map(len, members)):
        raise InputError("there are no rows with a positive weight to average over.")
    with collected() as doubts:  # An average's hazard depends on who has survived, so on earlier times too.
        for curves in scenarios:
            extrapolation = _extrapolation(fitted, equation, curves.take(np.flatnonzero(weighted)))
            extrapolation.check("cumulative_hazard" if kind == "hazard" else kind, grid)
    for doubt in dict.fromkeys(doubts):
        warn(doubt, DataWarning)

    def curve(curves: Curves, coefficients: Floats) -> Floats:
        if kind == "survival" or kind == "restricted_mean":
            return averaged(_at(fitted, curves, kind, grid), population.weights, codes, max(len(grid), 5))(coefficients)
        parts = [curves.take(rows).of_mixture(kind, grid, population.weights[rows], coefficients) for rows in members]
        return np.hstack(parts)

    levels = {**settings, **({by: groups} if by else {}), "time": grid}
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))

    def function(coefficients: Floats) -> Floats:
        return np.hstack([curve(curves, coefficients).reshape(len(coefficients), -1) for curves in scenarios])

    def influence(curves: Curves) -> Floats:
        typical = fitted.draws.typical
        if kind == "survival" or kind == "restricted_mean":
            return np.asarray(_at(fitted, curves, kind, grid)(typical[None], slice(None))[0])
        values = np.zeros((len(weighted), len(grid)))
        for rows in members:
            values[rows] = curves.take(rows).mixture_influence(kind, grid, population.weights[rows], typical)
        return values

    noise = population.sampling_error(fitted, lambda: np.hstack([influence(curves) for curves in scenarios]))
    if isinstance(noise, np.ndarray):  # In the table the scenarios come before the groups.
        noise = noise.reshape(len(noise), len(groups), len(scenarios), -1).swapaxes(1, 2).reshape(len(noise), -1)
    table = fitted.draws.table(function, index if len(levels) > 1 else index.get_level_values(0), level, draws, noise)
    return table.rename(kind) if draws else table.rename_axis(columns=kind)


def simulate(fitted: SurvivalFitted, data: Table | None = None, *, random_seed: int | None = None) -> pd.DataFrame:
    """Draw each equation's time, uncensored. A fit uses its estimates, and a posterior one of its draws.

    Like ``predict()``, it follows each row from time 0, whatever its entry.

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
    frame = specification.covariates(data, _covariates(specification, specification.links))
    require_complete(frame)
    coefficients = fitted.draws.one_vector(rng)
    times = {}
    for name in specification.links:
        curves = specification.curves(name, frame)
        times[name] = curves.draw(coefficients, np.zeros(len(frame)), rng)
        if len(frame):
            extrapolation = _extrapolation(fitted, name, curves)
            extrapolation.check_time_zero()
            extrapolation.check_gaps(times[name], cumulative=True)
    return pd.DataFrame(times, frame.index)


def residuals(fitted: SurvivalFitted, equation: Equation = "event") -> pd.Series:
    """Give the Cox-Snell residuals: each row's cumulative hazard between its entry and its exit.

    Parameters
    ----------
    equation : {"event", "censoring"}
        Whose hazard it is.

    Returns
    -------
    Series
        Under the model they are a censored sample from the unit exponential distribution.
    """
    specification = fitted.specification
    specification.rows.require_in_memory("a residual")
    seen = specification.follow_up
    curves = specification.curves(equation, specification.rows.frame)
    at_exit, at_entry = (
        fitted.draws.by_row(curves.at("cumulative_hazard", times, own=True), len(times), None)[0, :, 0]
        for times in (seen.times, seen.entries)
    )
    return pd.Series(at_exit - at_entry, specification.rows.frame.index, name="cox_snell")


def _covariates(specification: SurvivalSpecification, equations: Collection[str]) -> list[str]:
    for name in equations:
        check_choice("equation", name, specification.links)
    return [column for name in equations for column in specification.layout.predictors[name].formula.columns]


def _extrapolation(fitted: SurvivalFitted, equation: str, curves: Curves) -> Extrapolation:
    return Extrapolation(equation, curves, fitted.draws.typical, fitted.specification.follow_up)


def _at(fitted: SurvivalFitted, curves: Curves, kind: Curve | Literal["restricted_mean"], times: Floats) -> RowFunction:
    return curves.restricted_mean(times, fitted.draws.typical) if kind == "restricted_mean" else curves.at(kind, times)


def _times(specification: SurvivalSpecification, times: ArrayLike | None, kind: str) -> Floats:
    """Read ``times=``. By default they are a grid over the follow-up, or for a restricted mean its end."""
    last = specification.follow_up.times.max()
    if times is None:
        return np.linspace(0, last, 2 if kind == "restricted_mean" else _CURVE_POINTS + 1)[1:]
    refuse_durations("times", times)
    values = pd.to_numeric(pd.Series(np.ravel(times)), errors="coerce").to_numpy(float)
    if not len(values) or not np.isfinite(values).all() or values.min() < 0 or (kind == "hazard" and values.min() == 0):
        raise InputError(f"times must be finite numbers, {'above 0' if kind == 'hazard' else '0 or more'}.")
    return np.asarray(values)


def _own_times(specification: SurvivalSpecification, data: Table | None, kind: str) -> Floats:
    name = specification.time_columns.time
    try:
        return _times(specification, as_numbers(specification.covariates(data, [name])[name]), kind)
    except InputError as error:
        raise InputError(f"pass times=, or give each row a time in column {name!r}: {error}") from None
