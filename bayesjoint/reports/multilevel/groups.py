"""Reports on a multilevel model's groups: their variances and their effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import check_choice
from bayesjoint.models.result import Result, term_index
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.reports.draws import STATISTICS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesjoint.models.multilevel import Multilevel

_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


class GroupReports(Result):
    """The tables and figures about the groups."""

    model: "Multilevel"

    @property
    def _covariances(self) -> list[Covariance]:
        return [group for group in self._groups if isinstance(group, Covariance)]

    def _of_covariances(self, method: str, labels: Sequence[tuple[str, str]], level: float, draws: bool) -> Any:
        def function(coefficients: Floats) -> Floats:
            return np.vstack([getattr(c, method)(coefficients[:, c.positions].T) for c in self._covariances]).T

        return self._table(function, term_index(labels).set_names("group", level=0), level, draws)

    def group_sd(self, *, level: float = 0.95, draws: bool = False) -> Any:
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
        """
        table = self._of_covariances(
            "sds", [(c.group, term) for c in self._covariances for term in c.terms], level, draws
        )
        return table if draws else self._at_boundary(table)

    def group_correlations(self, *, level: float = 0.95, draws: bool = False) -> Any:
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
        labels = [(c.group, f"{c.terms[j]}~{c.terms[k]}") for c in self._covariances for j, k in c.pairs]
        table = self._of_covariances("correlations", labels, level, draws)
        if not draws:
            table.loc[~(table["estimate"].abs() < 1 - 1e-12), STATISTICS[1:]] = np.nan
        return table

    @staticmethod
    def _at_boundary(table: pd.DataFrame) -> pd.DataFrame:
        """Let an interval reach zero where the estimate is near it; at zero there is no standard error."""
        table.loc[table["estimate"] <= table["lower"], "lower"] = 0.0
        table.loc[table["estimate"] == 0, "se"] = np.nan
        return table

    def icc(self, *, level: float = 0.95, draws: bool = False) -> Any:
        """Tabulate each grouping factor's share of the latent variance, given the covariates.

        With random slopes a factor's variance is its mean over the fitted rows, or their binomial trials (Johnson
        2014). The residual variance is the link's, for one trial. For Poisson it is log(1 + 1 / mean count), at the
        fitted rows' exposures (Nakagawa, Johnson and Schielzeth 2017).

        Parameters
        ----------
        level, draws
            As for `group_sd`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by group. The correlation of two rows in one inner
            group is the sum of its share and those of the groups around it.
        """
        model = self.model
        units = model.rows.weights * (1 if model.trials is None else model.trials)
        shares = units / units.sum()
        residual = _LATENT_VARIANCES.get(model.link) or np.log1p(1 / (shares @ model.chunk.response[0]))
        moments = [matrix.T * shares @ matrix for matrix in model.matrices]
        names = pd.Index(dict.fromkeys(c.group for c in self._covariances), name="group")

        def function(coefficients: Floats) -> Floats:
            variances = np.zeros((len(coefficients), len(names)))
            for c, moment in zip(self._covariances, moments, strict=True):
                factor = c.factor(coefficients[:, c.positions].T)
                variances[:, names.get_loc(c.group)] += np.einsum("ij,ikd,jkd->d", moment, factor, factor)
            return np.asarray(variances / (variances.sum(axis=1, keepdims=True) + residual))

        table = self._table(function, names, level, draws)
        return table if draws else self._at_boundary(table)

    def _effect_statistics(self, level: float) -> Floats:
        first = len(self.model.layout)
        return self._summarize(lambda coefficients: coefficients[:, first:], level)

    def group_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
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
        if group is not None:
            check_choice("group", group, [c.group for c in self._covariances])
        values, tables = self._effect_statistics(level).T, {}
        for c in (c for c in self._covariances if group in (None, c.group)):
            for term, at in zip(c.terms, c.effects.T - len(self.model.layout), strict=True):
                tables[c.group, term] = pd.DataFrame(values[at], pd.Index(c.levels), STATISTICS)
        table = pd.concat(tables)
        return table.set_axis(term_index(table.index.tolist(), ["group", "term", "level"]))

    def plot_group_effects(self, group: str | None = None, *, level: float = 0.95) -> "Figure":
        """Plot `group_effects` in order of size, with their intervals: a caterpillar for each term.

        Parameters
        ----------
        group, level
            As for `group_effects`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesjoint.reports.plots import style

        tables = self.group_effects(group, level=level).groupby(["group", "term"], sort=False)
        with style.panels(len(tables)) as (figure, panels):
            for axes, ((name, term), table) in zip(panels, tables, strict=True):
                style.intervals(axes, table.droplevel([0, 1]).rename_axis(name).sort_values("estimate"))
                style.zero_line(axes)
                axes.set(title=f"{name}: {term}", ylabel="effect on the predictor")
        return figure

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        own = {"group_sd": self.group_sd(level=level), "group_correlations": self.group_correlations(level=level)}
        return super()._tables(level) | own

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | {"icc": self.icc(), "group_effects": self.group_effects()}

    def _figures(self) -> dict[str, "Figure"]:
        return super()._figures() | {"group effects": self.plot_group_effects()}
