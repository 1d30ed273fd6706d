"""Figures of a joint model's dependence and of its predictions by region."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, is_numeric
from bayesjoint.errors import InputError, check_choice
from bayesjoint.numerics.row_functions import averaged
from bayesjoint.reports.joint import JointFitted
from bayesjoint.reports.joint.parameters import dependence_covariates
from bayesjoint.reports.joint.predictions import Kind, predict
from bayesjoint.reports.plots import style
from bayesjoint.reports.population import Population
from bayesjoint.reports.tables import STATISTICS
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.terms.factors import match_levels

_GRID_POINTS = 40
_MOST_BACKGROUNDS = 200


def dependence_curve(
    fitted: JointFitted, covariate: str, values: ArrayLike | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Tabulate each pair's dependence against a covariate, averaged over the other covariates.

    Parameters
    ----------
    covariate : str
        A column of the ``dependence`` formulas.
    values : sequence, optional
        By default each level, or a grid over the fitted range.
    level : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        Indexed by the covariate, with columns (pair, statistic). If the other covariates have over 200
        distinct combinations, the average is over a systematic sample of 200.
    """
    specification = fitted.specification
    equations = specification.equations
    check_choice("covariate of dependence", covariate, equations.dependence_columns)
    frame, weights = dependence_covariates(specification)
    if values is None and _is_continuous(specification, frame[covariate]):
        values = np.linspace(frame[covariate].min(), frame[covariate].max(), _GRID_POINTS)
    grid = pd.Index(list(pd.factorize(frame[covariate], sort=True)[1]) if values is None else values, name=covariate)
    others, weights = _backgrounds(frame.drop(columns=covariate).reset_index(drop=True), weights)
    crossed = others.iloc[np.tile(np.arange(len(others)), len(grid))].assign(**{covariate: grid.repeat(len(others))})
    function = specification.probabilities(specification.read(crossed, equations.dependence_columns)).pairwise()
    mean = averaged(function, np.tile(weights, len(grid)), np.arange(len(grid)).repeat(len(others)))
    found = fitted.draws.summarize(mean, level)
    tables = {pair: pd.DataFrame(found[..., j].T, grid, STATISTICS) for j, pair in enumerate(equations.pairs)}
    return pd.concat(tables, axis=1, names=["pair", "statistic"])


def _is_continuous(specification: JointSpecification, values: pd.Series) -> bool:
    predictors = [specification.layout.predictors[name] for name in specification.equations.dependence]
    return is_numeric(values) and values.nunique() > 2 and not any(values.name in p.factor_columns for p in predictors)


def _regions(values: pd.Series, names: Collection[str]) -> NDArray[np.object_]:
    """Give the region that each value stands for, if any."""
    return np.array([*names, None])[match_levels(values, list(names))]


def plot_dependence(
    fitted: JointFitted, covariate: str, *, level: float = 0.95, ax: style.Panels = None
) -> style.Figure:
    """Plot `dependence_curve` with its bands, or as a map if the covariate has polygons.

    Parameters
    ----------
    covariate : str
        A column of the ``dependence`` formulas.
    level : float
        The probability in each band.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = dependence_curve(fitted, covariate, level=level)
    specification = fitted.specification
    pairs = specification.equations.pairs
    values = specification.rows.frame[covariate].dropna()
    neighbors = specification.source.neighbors.get(covariate)
    with style.panels(len(pairs), ax) as (figure, panels):
        for axes, pair in zip(panels, pairs, strict=True):
            axes.set(title=pair, ylabel=specification.copula.parameter_name)
            if neighbors and neighbors.rings:
                by_region = table[pair]["estimate"].groupby(_regions(table.index.to_series(), neighbors.rings))
                style.choropleth(axes, neighbors.rings, by_region.first(), centred=False)
            elif _is_continuous(specification, values):
                style.band(axes, table[pair])
                style.rug(axes, values.to_numpy())
            else:
                style.intervals(axes, table[pair])
    return figure


def plot_map(
    fitted: JointFitted, region: str, kind: Kind = "marginal", *, data: Table | None = None, ax: style.Panels = None
) -> style.Figure:
    """Map predictions, averaged over the rows of each region. Regions without rows are grey.

    Parameters
    ----------
    region : str
        A column whose ``neighbors`` were given as polygons.
    kind : str
        As for `predict`.
    data : DataFrame, optional
        By default the fitted rows.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each predicted quantity. `plot_smooths` maps the spatial terms themselves.
    """
    specification = fitted.specification
    neighbors = specification.source.neighbors.get(region)
    if neighbors is None or not neighbors.rings:
        raise InputError(f"a map needs polygons. Pass GeoJSON as neighbors={{{region!r}: ...}}.")
    predicted = predict(fitted, data, kind).reset_index(drop=True)
    regions = _regions(specification.covariates(data, [region])[region], neighbors.rings)
    weights = predicted.notna().mul(Population.of(specification, predicted, data, None, None).weights, axis=0)
    means = (predicted * weights).groupby(regions).sum() / weights.groupby(regions).sum()
    with style.panels(means.shape[1], ax) as (figure, panels):
        for axes, (name, values) in zip(panels, means.items(), strict=True):
            style.choropleth(axes, neighbors.rings, values, centred=False)
            axes.set_title(str(name))
    return figure


def _backgrounds(frame: pd.DataFrame, weights: Floats) -> tuple[pd.DataFrame, Floats]:
    """Reduce rows to their distinct combinations with summed weights, or to a systematic sample of those."""
    codes = frame.groupby(list(frame) or np.zeros(len(frame)), observed=True).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    totals = np.bincount(codes, weights)
    if len(first) > _MOST_BACKGROUNDS:
        marks = (np.arange(_MOST_BACKGROUNDS) + 0.5) / _MOST_BACKGROUNDS * totals.sum()
        first = first[np.searchsorted(totals.cumsum(), marks)]
        totals = np.ones(_MOST_BACKGROUNDS)
    return frame.iloc[first], totals
