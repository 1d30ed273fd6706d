"""Figures of a survival model against what was observed."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjoint.errors import InputError
from bayesjoint.models.survival.predictions import SurvivalPredictions
from bayesjoint.models.survival.times import product_limit
from bayesjoint.results.population import Population

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_GROUPS = 10


class SurvivalReports(SurvivalPredictions):
    """All the reports of a survival model."""

    def plot_survival(self, by: str | None = None, *, equation: str = "event", level: float = 0.95) -> "Figure":
        """Plot the fitted rows' average survival curve, with its band, over the Kaplan-Meier estimate.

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
        from bayesjoint.results.plots import style

        seen, rows = self.model.follow_up, self.model.rows
        codes, groups = Population.of(self.model, rows.frame, None, None, by).groups()
        if len(groups) > _MOST_GROUPS:
            raise InputError(
                f"{by!r} has {len(groups):,} levels, too many to plot. Group them into {_MOST_GROUPS} or fewer."
            )
        times = np.unique(np.r_[np.quantile(seen.times, np.linspace(0, 1, 15)), np.linspace(0, seen.times.max(), 20)])
        table = self.average(times=times, equation=equation, by=by, level=level)
        with style.panels(1) as (figure, (axes,)):
            for number, group in enumerate(groups):
                own = codes == number if by else slice(None)
                steps = product_limit(seen.times[own], seen.ended(equation)[own], seen.entries[own], rows.weights[own])
                style.band(
                    axes, table.loc[group] if by else table, f"C{number}", label=f"{by} = {group}" if by else "model"
                )
                heights = np.r_[1, steps["survival"]]
                axes.stairs(
                    heights,
                    np.r_[0, steps.index, seen.times[own].max()],
                    baseline=None,
                    color=f"C{number}",
                    linestyle="dashed",
                )
            axes.plot([], color="0.3", linestyle="dashed", linewidth=1, label="Kaplan-Meier")
            axes.set(xlabel=self.model.time_columns.time, ylabel=f"share without {equation}")
            axes.legend(frameon=False)
        return figure

    def plot_residuals(self) -> "Figure":
        """Plot the cumulative hazard of each equation's Cox-Snell residuals, which should follow the diagonal.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesjoint.results.plots import style

        seen, weights = self.model.follow_up, self.model.rows.weights
        with style.panels(len(self.model.links)) as (figure, panels):
            for axes, name in zip(panels, self.model.links, strict=True):
                steps = product_limit(self.residuals(name).to_numpy(), seen.ended(name), -weights, weights)
                axes.step(steps.index, steps["cumulative_hazard"], where="post")
                axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
                axes.set(title=name, xlabel="Cox-Snell residual", ylabel="its cumulative hazard")
        return figure

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | {"survival": self.average()}

    def _figures(self) -> dict[str, "Figure"]:
        return super()._figures() | {"survival": self.plot_survival(), "residuals": self.plot_residuals()}
