"""The reports of a multilevel model: its variances, its group effects and its predictions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import name_rows, require_complete
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.likelihoods.counts import mean_of
from bayesjoint.models.multilevel.responses import whole_numbers
from bayesjoint.priors.covariance import Covariance
from bayesjoint.results.drawn import STATISTICS
from bayesjoint.results.result import Result, term_index
from bayesjoint.terms.blocks import spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesjoint.models.multilevel.model import Multilevel

_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


def _averaged_mean(link: str, predictor: Floats, variance: Floats) -> Floats:
    """Give the mean response when normal noise of this variance is added to the predictor."""
    if link == "log" or not variance.any():
        return mean_of(link, predictor + variance / 2)
    if link == "probit":
        return np.asarray(ndtr(predictor / np.sqrt(1 + variance)))
    sd = np.sqrt(variance)
    # The trapezoid rule is good to 1e-8 once its step is half of both the noise's scale and the link's.
    nodes = np.linspace(-7, 7, 1 + int(28 * np.clip(np.nan_to_num(sd).max(), 1, 30)))
    weights = np.exp(-(nodes**2) / 2)
    return np.asarray(
        sum(w * mean_of(link, predictor + sd * x) for x, w in zip(nodes, weights / weights.sum(), strict=True))
    )


class MultilevelReports(Result):
    """The reports of a multilevel model."""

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

        With random slopes a factor's variance is its mean over the fitted rows (Johnson 2014). The residual
        variance is the link's, or log(1 + 1 / mean count) for Poisson (Nakagawa, Johnson and Schielzeth 2017).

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
        model, shares = self.model, self.model.rows.weights / self.model.rows.weights.sum()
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
        from bayesjoint.results.plots import style

        tables = self.group_effects(group, level=level).groupby(["group", "term"], sort=False)
        with style.panels(len(tables)) as (figure, panels):
            for axes, ((name, term), table) in zip(panels, tables, strict=True):
                style.intervals(axes, table.droplevel([0, 1]).rename_axis(name).sort_values("estimate"))
                style.zero_line(axes)
                axes.set(title=f"{name}: {term}", ylabel="effect on the predictor")
        return figure

    def predict(
        self,
        data: Any = None,
        kind: str = "mean",
        *,
        groups: str = "conditional",
        new_groups: str = "error",
        interval: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict each row.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fitted rows. A row that lacks a covariate gets NaN.
        kind : {"mean", "link"}
            The chance of a success or the expected count, or the predictor.
        groups : {"conditional", "averaged", "zero"}
            Use each row's own group effects; average the mean over their distribution, which gives the
            population's value; or set them to zero, which gives a median group's.
        new_groups : {"error", "averaged"}
            What a conditional prediction does with a level that the fit did not see. Its other, known groups
            still count.
        interval : bool
            Add standard errors and intervals. These are of the prediction, and do not include the scatter
            among new groups.
        level : float
            The probability in each interval.

        Returns
        -------
        DataFrame
            One column named for the response, or with ``interval`` columns (response, statistic).
        """
        check_choice("kind", kind, ("mean", "link"))
        check_choice("groups", groups, ("conditional", "averaged", "zero"))
        check_choice("new_groups", new_groups, ("error", "averaged"))
        model, names = self.model, self.model.layout.predictors[self.model.response].formula.columns
        for term in model.terms if groups != "zero" else ():
            names += term.call.columns if groups == "conditional" else term.call.formula.columns
        frame = model.covariates(data, names)
        known = frame.notna().all(axis=1).to_numpy()
        columns, complete, unknown = model.layout.columns_where_known(model.response, frame), frame[known], []
        columns.offset[~known] = np.nan
        for bracket, (term, covariance) in enumerate(zip(model.terms, self._covariances, strict=True)):
            if groups == "zero" or not known.any():
                break
            matrix, new = term.matrix(complete), np.ones(len(complete), dtype=bool)
            if groups == "conditional":
                codes = term.codes(complete)
                new = self._check_new(codes < 0, complete[list(term.call.factor)], new_groups)
                columns += model.effect_columns(bracket, np.maximum(codes, 0), matrix * ~new[:, None]).spread(known)
            unknown += [(covariance, spread(matrix * new[:, None], known))] if new.any() else []

        def function(coefficients: Floats, rows: slice) -> Floats:
            predictor = columns.take(rows)(coefficients)
            if kind == "link":
                return predictor[..., None]
            variance = np.zeros_like(predictor)
            for covariance, matrix in unknown:
                variance += (
                    (np.tensordot(matrix[rows], covariance.factor(coefficients[:, covariance.positions].T), 1) ** 2)
                    .sum(axis=1)
                    .T
                )
            return _averaged_mean(model.link, predictor, variance)[..., None]

        source = self._complete_draws if groups == "conditional" else self
        return self._predictions(
            source._by_row(function, len(frame), level if interval else None), [model.response], frame, data
        )

    def simulate(self, data: Any = None, *, random_seed: int | None = None) -> pd.DataFrame:
        """Draw new responses, with new effects for every group.

        A fit uses its estimates, and a posterior one of its draws.

        Parameters
        ----------
        data : DataFrame, optional
            The covariates, groups and any numbers of trials. By default those of the fitted rows.
        random_seed : int, optional
            The same seed gives the same responses.

        Returns
        -------
        DataFrame
            One column named for the response.
        """
        model, rng, trials = self.model, np.random.default_rng(random_seed), self.model.arguments["trials"]
        names = [name for term in model.terms for name in term.call.columns] + ([trials] if trials else [])
        frame = model.covariates(data, model.layout.predictors[model.response].formula.columns + names)
        require_complete(frame)
        vector = self._one_vector(rng)
        predictor = model.layout.columns(model.response, frame)(vector)
        for term, covariance in zip(model.terms, self._covariances, strict=True):
            codes = frame.groupby(list(term.call.factor), observed=True).ngroup().to_numpy()
            factor = covariance.factor(vector[covariance.positions, None])[..., 0]
            effects = rng.normal(size=(codes.max() + 1, factor.shape[1])) @ factor.T
            predictor = predictor + (term.matrix(frame) * effects[codes]).sum(axis=1)
        mean, sizes = mean_of(model.link, predictor), whole_numbers(frame[trials]).astype(np.int64) if trials else 1
        drawn = rng.poisson(mean) if model.trials is None else rng.binomial(sizes, mean)
        return pd.DataFrame({model.response: drawn}, frame.index)

    @staticmethod
    def _check_new(new: Mask, factor: pd.DataFrame, rule: str) -> Mask:
        if new.any() and rule == "error":
            levels = listing(":".join(map(str, row)) for row in factor[new].drop_duplicates().itertuples(index=False))
            raise InputError(
                f"{':'.join(factor)!r} has levels that the fit did not see: {levels} in {name_rows(factor, new)}."
                " Pass new_groups='averaged' to average over their effects."
            )
        return new

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        own = {"group_sd": self.group_sd(level=level), "group_correlations": self.group_correlations(level=level)}
        return super()._tables(level) | own

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        return super()._further_tables() | {"icc": self.icc(), "group_effects": self.group_effects()}

    def _figures(self) -> dict[str, "Figure"]:
        return super()._figures() | {"group effects": self.plot_group_effects()}
