"""Figures of a joint binary model's dependence and of its predictions by region."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.data.columns import is_numeric, label
from bayesjoint.errors import InputError, check_choice
from bayesjoint.reports.binary.marginal_effects import BinaryMarginalEffects
from bayesjoint.reports.draws import STATISTICS, averaged
from bayesjoint.reports.population import Population

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID_POINTS, _MOST_BACKGROUNDS = 40, 200


class BinaryReports(BinaryMarginalEffects):
    """All the reports of a joint binary model."""

    def dependence_curve(self, covariate: str, values: Any = None, *, level: float = 0.95) -> pd.DataFrame:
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
        equations, rows = self.model.equations, self.model.rows
        columns = equations.columns_of(equations.dependence)
        check_choice("covariate of dependence", covariate, columns)
        frame, weights = rows.tally(columns) or (rows.frame[columns], rows.weights)
        known = frame.notna().all(axis=1).to_numpy()
        frame = frame[known].reset_index(drop=True)
        grid = pd.Index(self._grid(frame[covariate]) if values is None else values, name=covariate)
        others, weights = _backgrounds(frame.drop(columns=covariate), weights[known])
        crossed = others.iloc[np.tile(np.arange(len(others)), len(grid))].assign(
            **{covariate: grid.repeat(len(others))}
        )
        function = self._chances(crossed, columns).pairwise()
        mean = averaged(function, np.tile(weights, len(grid)), np.arange(len(grid)).repeat(len(others)))
        found = self._summarize(mean, level)
        tables = {pair: pd.DataFrame(found[..., j].T, grid, STATISTICS) for j, pair in enumerate(equations.pairs)}
        return pd.concat(tables, axis=1, names=["pair", "statistic"])

    def _is_continuous(self, values: pd.Series) -> bool:
        predictors = [self.model.layout.predictors[name] for name in self.model.equations.dependence]
        return (
            is_numeric(values) and values.nunique() > 2 and not any(values.name in p.factor_columns for p in predictors)
        )

    def _grid(self, values: pd.Series) -> Any:
        if self._is_continuous(values):
            return np.linspace(values.min(), values.max(), _GRID_POINTS)
        return list(pd.factorize(values, sort=True)[1])

    def plot_dependence(self, covariate: str, *, level: float = 0.95) -> "Figure":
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

        table, pairs = self.dependence_curve(covariate, level=level), self.model.equations.pairs
        values, neighbors = self.model.rows.frame[covariate].dropna(), self.model.neighbors.get(covariate)
        with style.panels(len(pairs)) as (figure, panels):
            for axes, pair in zip(panels, pairs, strict=True):
                axes.set(title=pair, ylabel="correlation" if self.model.copula.elliptical else "copula parameter")
                if neighbors and neighbors.rings:
                    style.choropleth(axes, neighbors.rings, table[pair]["estimate"].rename(label), centred=False)
                elif self._is_continuous(values):
                    style.band(axes, table[pair])
                    style.rug(axes, values.to_numpy())
                else:
                    style.intervals(axes, table[pair])
        return figure

    def plot_map(self, region: str, kind: str = "marginal", *, data: Any = None) -> "Figure":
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

        if region not in self.model.neighbors or not self.model.neighbors[region].rings:
            raise InputError(f"a map needs polygons. Pass GeoJSON as neighbors={{{region!r}: ...}}.")
        predicted = self.predict(data, kind).reset_index(drop=True)
        regions = self.model.covariates(data, [region])[region].astype(object).map(label).to_numpy()
        weights = predicted.notna().mul(Population.of(self.model, predicted, data, None, None).weights, axis=0)
        means = (predicted * weights).groupby(regions).sum() / weights.groupby(regions).sum()
        with style.panels(means.shape[1]) as (figure, panels):
            for axes, (name, values) in zip(panels, means.items(), strict=True):
                style.choropleth(axes, self.model.neighbors[region].rings, values, centred=False)
                axes.set_title(str(name))
        return figure

    def _figures(self) -> dict[str, "Figure"]:
        equations = self.model.equations
        curves = {f"dependence on {x}": self.plot_dependence(x) for x in equations.columns_of(equations.dependence)}
        return super()._figures() | curves


def _backgrounds(frame: pd.DataFrame, weights: Any) -> tuple[pd.DataFrame, Any]:
    """Reduce rows to their distinct combinations with summed weights, or to a systematic sample of those."""
    codes = (
        frame.groupby(list(frame), observed=True).ngroup().to_numpy() if frame.shape[1] else np.zeros(len(frame), int)
    )
    first, totals = np.unique(codes, return_index=True)[1], np.bincount(codes, weights)
    if len(first) > _MOST_BACKGROUNDS:
        marks = (np.arange(_MOST_BACKGROUNDS) + 0.5) / _MOST_BACKGROUNDS * totals.sum()
        first, totals = first[np.searchsorted(totals.cumsum(), marks)], np.ones(_MOST_BACKGROUNDS)
    return frame.iloc[first], totals
