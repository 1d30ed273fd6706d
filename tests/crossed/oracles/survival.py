"""A survival model, worked out on a fine grid of times from its baseline and its predictors."""

import warnings

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, special

import bayesjoint as bj
from tests.crossed.oracles.common import RegressionOracle, assert_draws, assert_means
from tests.crossed.readings import estimates
from tests.crossed.tolerances import EQUIVALENT, assert_close

#: Each link's g(S), and its inverse.
LINKS = {
    "ph": (lambda survival: np.log(-np.log(survival)), lambda predictor: np.exp(-np.exp(predictor))),
    "po": (lambda survival: -special.logit(survival), lambda predictor: special.expit(-predictor)),
    "probit": (lambda survival: -special.ndtri(survival), lambda predictor: special.ndtr(-predictor)),
}
#: The error of interpolating, differencing and summing on the grid.
ON_THE_GRID = 2e-4
GRID = np.geomspace(1e-4, 6, 400)


class SurvivalOracle(RegressionOracle):
    def __init__(self, result, study):
        super().__init__(result, study)
        self.link_names = {"event": self.arguments.get("link", "ph")}
        if "censoring" in self.arguments:
            self.link_names["censoring"] = self.arguments.get("censoring_link", "ph")
        self.entries = self.table[self.arguments["entry"]] if "entry" in self.arguments else 0 * self.table["time"]
        self.baselines = {equation: self._baseline(equation) for equation in self.link_names}

    def right_side(self, equation):
        return self.arguments["formula" if equation == "event" else equation]

    def predictor(self, equation, rows):
        return self.links(rows)[equation].to_numpy()

    def _baseline(self, equation):
        """Read the baseline off one row's curve. Every other row's must then follow from its predictor."""
        row = self.table.iloc[[np.argmin(self.predictor(equation, self.table))]]
        with warnings.catch_warnings(action="ignore", category=bj.DataWarning):  # The grid outruns the follow-up.
            survival = self.result.predict(row, times=GRID, equation=equation).to_numpy()[0]
        values = LINKS[self.link_names[equation]][0](survival) - self.predictor(equation, row)
        readable = np.isfinite(values) & (survival < 1 - 1e-12)  # Nearer to 1, rounding is all that is left.
        return interpolate.CubicSpline(np.log(GRID)[readable], values[readable])

    def curve(self, rows, equation):
        """Give the function from times (rows or 1, times) to each row's survival."""
        predictor, inverse = self.predictor(equation, rows)[:, None], LINKS[self.link_names[equation]][1]

        def survival(times):
            baseline = self.baselines[equation](np.log(np.maximum(times, np.exp(self.baselines[equation].x[0]))))
            return np.where(np.equal(times, 0), 1, inverse(predictor + baseline))

        return survival

    @staticmethod
    def of_curve(survival, kind, times):
        times = np.asarray(times, dtype=float)
        if kind == "restricted_mean":
            grids = [np.linspace(1e-9, horizon, 500) for horizon in times]
            return np.stack([integrate.trapezoid(survival(grid), grid) for grid in grids], axis=-1)
        if kind == "hazard":
            return np.log(survival(times * (1 - 1e-5)) / survival(times * (1 + 1e-5))) / (2e-5 * times)
        return survival(times) if kind == "survival" else -np.log(survival(times))

    def predict(self, found, data=None, kind="survival", times=None, equation="event", interval=False):
        rows = self.table if data is None else data
        if kind == "link":
            return self.assert_links_stand_alone(found, rows)
        survival = self.curve(rows, equation)
        if kind == "median":
            reached = estimates(found) < GRID[-1]
            return assert_close(survival(estimates(found))[reached], np.full(reached.sum(), 0.5), ON_THE_GRID)
        times = rows[["time"]] if times is None else times
        return assert_close(estimates(found), self.of_curve(survival, kind, times), ON_THE_GRID)

    def average(self, found, kind="survival", times=None, at=None, equation="event", data=None, **average):
        rows = self.table if data is None else data
        scenarios = [rows.assign(**{name: value}) for name in at for value in at[name]] if at else [rows]
        expected = []
        for scenario in scenarios:
            own = self.curve(scenario, equation)
            expected.append(self.of_curve(lambda t, own=own: self.averages(own(t), rows, **average), kind, times))
        assert_close(estimates(found), expected, ON_THE_GRID)

    def simulate(self, found, data, random_seed):
        for equation, time in ((equation, time) for equation in self.link_names for time in (0.5, 2.0)):
            expected = self.curve(self.study.new, equation)(time)[:, 0]
            assert_means(found[equation] > time, data["id"], expected, f"{equation} after {time}")

    def _ended(self, equation):
        closed = self.table[self.arguments["administrative"]] if "administrative" in self.arguments else 0
        return (self.table["died"] if equation == "event" else 1 - self.table["died"] - closed).to_numpy()

    def _exposures(self, equation):
        survival = self.curve(self.table, equation)(np.c_[self.entries, self.table["time"]])
        return np.log(survival[:, 0] / survival[:, 1])

    def residuals(self, found, equation="event"):
        assert_close(found, self._exposures(equation), ON_THE_GRID)

    def loglik(self, found):
        total = 0
        for equation in self.link_names:
            hazards = self.of_curve(self.curve(self.table, equation), "hazard", self.table[["time"]])[:, 0]
            total += self._ended(equation) * np.log(hazards) - self._exposures(equation)
        assert_close(found, self.frequencies(self.table) @ total, ON_THE_GRID)

    def _hazard_steps(self, rows, exits, entries, equation):
        """Give the share of those at risk that end at each time at which any do."""
        weights, ended = self.frequencies(self.table) * rows, self._ended(equation) == 1
        times = np.unique(exits[ended & rows])[:, None]
        return (ended & (exits == times)) @ weights / (((entries < times) & (times <= exits)) @ weights)

    def plot_survival(self, found, by=None, equation="event"):
        groups = self.table[by].to_numpy() if by else np.zeros(len(self.table))
        curves = [line for line in found.axes[0].lines if len(line.get_xdata())]
        exits, entries = self.table["time"].to_numpy(), self.entries.to_numpy()
        for group, line in zip(np.unique(groups), curves, strict=True):
            steps = self._hazard_steps(groups == group, exits, entries, equation)
            assert_draws(found, pd.DataFrame(np.cumprod(1 - steps)))
            rows, times = self.table[groups == group], line.get_xdata()
            if not found.axes[0].get_legend().get_title().get_text():
                assert_close(line.get_ydata(), self.averages(self.curve(rows, equation)(times), rows), ON_THE_GRID)
                continue
            # The legend says that it is the curve under the mean hazard of the rows at risk.
            edges = np.unique(np.r_[times, rows["time"], entries[groups == group]])
            increments = -np.diff(np.log(self.curve(rows, equation)(edges) + 1e-300))
            at_risk = (entries[groups == group, None] <= edges[:-1]) & (edges[1:] <= rows[["time"]].to_numpy())
            shares = at_risk * self.frequencies(rows)[:, None]
            hazard = np.r_[0, np.cumsum((shares * increments).sum(axis=0) / np.maximum(shares.sum(axis=0), 1))]
            # The library takes the mean hazard on the grid that it draws.
            assert_close(line.get_ydata(), np.exp(-hazard[np.searchsorted(edges, times)]), 0.01)

    def plot_residuals(self, found):
        for equation in self.link_names:
            residuals = self.result.residuals(equation).to_numpy()
            assert_draws(found, pd.DataFrame(np.cumsum(self._hazard_steps(residuals > -1, residuals, -1, equation))))

    def to_idata(self, found, **options):
        super().to_idata(found)
        entries = np.repeat(
            self.entries.to_numpy(), 1 if self.study.has_design else self.frequencies(self.table).astype(int)
        )
        assert (found["posterior_predictive"]["outcomes_time"] >= entries).all(), "a draw ends before its entry"

    def rank(self, found, links, folds):
        refit = self.study.having(link=links[0]).fit()
        assert np.isclose(found["aic"], refit.aic, atol=EQUIVALENT).any()
