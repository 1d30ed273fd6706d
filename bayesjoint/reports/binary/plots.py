"""Figures of a joint binary model's dependence and of its predictions by region."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, is_numeric, label
from bayesjoint.errors import InputError, check_choice
from bayesjoint.numerics.row_functions import averaged
from bayesjoint.reports.binary.predictions import Kind, predict, read_probabilities
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.population import Population
from bayesjoint.reports.tables import STATISTICS
from bayesjoint.specifications.binary.specification import BinarySpecification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID_POINTS = 40
_MOST_BACKGROUNDS = 200


def dependence_curve(
    fitted: Fitted[BinarySpecification], covariate: str, values: ArrayLike | None = None, *, level: float = 0.95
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
    equations = fitted.specification.equations
    rows = fitted.specification.rows
    columns = equations.columns_of(equations.dependence)
    check_choice("covariate of dependence", covariate, columns)
    frame, weights = rows.tally(columns) or (rows.frame[columns], rows.weights)
    known = frame.notna().all(axis=1).to_numpy()
    frame = frame[known].reset_index(drop=True)
    grid = pd.Index(_grid(fitted, frame[covariate]) if values is None else values, name=covariate)
    others, weights = _backgrounds(frame.drop(columns=covariate), weights[known])
    crossed = others.iloc[np.tile(np.arange(len(others)), len(grid))].assign(**{covariate: grid.repeat(len(others))})
    function = read_probabilities(fitted, crossed, columns).pairwise()
    mean = averaged(function, np.tile(weights, len(grid)), np.arange(len(grid)).repeat(len(others)))
    found = fitted.draws.summarize(mean, level)
    tables = {pair: pd.DataFrame(found[..., j].T, grid, STATISTICS) for j, pair in enumerate(equations.pairs)}
    return pd.concat(tables, axis=1, names=["pair", "statistic"])


def _is_continuous(fitted: Fitted[BinarySpecification], values: pd.Series) -> bool:
    predictors = [fitted.specification.layout.predictors[name] for name in fitted.specification.equations.dependence]
    return is_numeric(values) and values.nunique() > 2 and not any(values.name in p.factor_columns for p in predictors)


def _grid(fitted: Fitted[BinarySpecification], values: pd.Series) -> ArrayLike:
    if _is_continuous(fitted, values):
        return np.linspace(values.min(), values.max(), _GRID_POINTS)
    return list(pd.factorize(values, sort=True)[1])


def plot_dependence(fitted: Fitted[BinarySpecification], covariate: str, *, level: float = 0.95) -> "Figure":
    """Plot `dependence_curve` with its bands, or as a map if the covariate has polygons.

    Parameters
    ----------
    covariate : str
        A column of the ``dependence`` formulas.
    level : float
        The probability in each band.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from bayesjoint.reports.plots import style

    table = dependence_curve(fitted, covariate, level=level)
    pairs = fitted.specification.equations.pairs
    values = fitted.specification.rows.frame[covariate].dropna()
    neighbors = fitted.specification.source.neighbors.get(covariate)
    with style.panels(len(pairs)) as (figure, panels):
        for axes, pair in zip(panels, pairs, strict=True):
            axes.set(title=pair, ylabel="correlation" if fitted.specification.copula.elliptical else "copula parameter")
            if neighbors and neighbors.rings:
                style.choropleth(axes, neighbors.rings, table[pair]["estimate"].rename(label), centred=False)
            elif _is_continuous(fitted, values):
                style.band(axes, table[pair])
                style.rug(axes, values.to_numpy())
            else:
                style.intervals(axes, table[pair])
    return figure


def plot_map(
    fitted: Fitted[BinarySpecification], region: str, kind: Kind = "marginal", *, data: Table | None = None
) -> "Figure":
    """Map predictions, averaged over the rows of each region. Regions without rows are grey.

    Parameters
    ----------
    region : str
        A column whose ``neighbors`` were given as polygons.
    kind : str
        As for `predict`.
    data : DataFrame, optional
        By default the fitted rows.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each predicted quantity. `plot_smooths` maps the spatial terms themselves.
    """
    from bayesjoint.reports.plots import style

    if region not in fitted.specification.source.neighbors or not fitted.specification.source.neighbors[region].rings:
        raise InputError(f"a map needs polygons. Pass GeoJSON as neighbors={{{region!r}: ...}}.")
    predicted = predict(fitted, data, kind).reset_index(drop=True)
    regions = fitted.specification.covariates(data, [region])[region].astype(object).map(label).to_numpy()
    weights = predicted.notna().mul(Population.of(fitted.specification, predicted, data, None, None).weights, axis=0)
    means = (predicted * weights).groupby(regions).sum() / weights.groupby(regions).sum()
    with style.panels(means.shape[1]) as (figure, panels):
        for axes, (name, values) in zip(panels, means.items(), strict=True):
            style.choropleth(axes, fitted.specification.source.neighbors[region].rings, values, centred=False)
            axes.set_title(str(name))
    return figure


def _backgrounds(frame: pd.DataFrame, weights: Floats) -> tuple[pd.DataFrame, Floats]:
    """Reduce rows to their distinct combinations with summed weights, or to a systematic sample of those."""
    codes = (
        frame.groupby(list(frame), observed=True).ngroup().to_numpy() if frame.shape[1] else np.zeros(len(frame), int)
    )
    first = np.unique(codes, return_index=True)[1]
    totals = np.bincount(codes, weights)
    if len(first) > _MOST_BACKGROUNDS:
        marks = (np.arange(_MOST_BACKGROUNDS) + 0.5) / _MOST_BACKGROUNDS * totals.sum()
        first = first[np.searchsorted(totals.cumsum(), marks)]
        totals = np.ones(_MOST_BACKGROUNDS)
    return frame.iloc[first], totals
