"""A survival model, worked out on a fine grid of times from its baseline and its predictors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, special, stats

import bayesjoint as bj
from tests.crossed.calls import LEVEL
from tests.crossed.oracles.common import RegressionOracle, assert_draws, assert_means, left_to_equivalents
from tests.crossed.readings import estimates
from tests.crossed.tolerances import EQUIVALENT, SAME, assert_close
from tests.survival_truth import COPULAS, LINKS, kendalls_tau

#: The error of interpolating, differencing and summing on the grid.
ON_THE_GRID = 2e-4
GRID = np.geomspace(1e-4, 6, 400)


#: Standard normal frailties, and their weights.
NODES = np.linspace(-6, 6, 121)
WEIGHTS = special.softmax(-(NODES**2) / 2)


class SurvivalOracle(RegressionOracle):
    def __init__(self, result, study):
        super().__init__(result, study)
        given = self.arguments
        self.link_names = {"event": given.get("link", "ph")}
        if "censoring" in given:
            self.link_names["censoring"] = given.get("censoring_link", "ph")
        self.time = given["formula"].split()[0]
        self.entries = self.table[given["entry"]].to_numpy() if "entry" in given else np.zeros(len(self.table))
        self.sd = result.group_sd()["estimate"].item() if "| site" in given["formula"] else 0
        self.copula = given.get("copula")
        self.parameter = self.copula and result.dependence()["estimate"].item()
        with warnings.catch_warnings(action="ignore", category=bj.DataWarning):  # The grid outruns the follow-up.
            self.changes = {name: self._change(name) for name in given.get("time_varying", ())}
            strata = self.table.groupby(self.strata(self.table))
            self.baselines = {(y, level): self._baseline(y, rows) for y in self.link_names for level, rows in strata}

    def right_side(self, equation):
        return self.arguments.get("formula" if equation == "event" else equation)

    def strata(self, rows):
        return rows[self.arguments["strata"]].to_numpy() if "strata" in self.arguments else np.zeros(len(rows))

    def predictor(self, equation, rows):
        return self.links(rows, groups="zero")[equation].to_numpy()

    def _change(self, name):
        """Give a column's coefficient over log time, less that in the predictor."""
        constant = np.diff(self.predictor("event", self.table.head(2).iloc[[0, 0]].assign(**{name: [0, 1]})))
        return interpolate.CubicSpline(np.log(GRID), self.result.time_varying(times=GRID)["estimate"][name] - constant)

    def _terms(self, equation, rows, logs):
        changes = self.changes.items() if equation == "event" else ()
        return self.predictor(equation, rows)[:, None] + sum(rows[[name]].to_numpy() * f(logs) for name, f in changes)

    def _baseline(self, equation, rows):
        """Read a baseline off the two most extreme rows' curves. Every other row's must follow from its terms."""
        pair = rows.iloc[np.argsort(self.predictor(equation, rows))[[0, -1]]]
        both = self.result.predict(pair, times=GRID, equation=equation, groups="zero").to_numpy()
        with np.errstate(divide="ignore"):
            found = LINKS[self.link_names[equation]][0](both) - self._terms(equation, pair, np.log(GRID))
        survival, values = (np.where(both[1] > 0.5, x[1], x[0]) for x in (both, found))
        readable = np.isfinite(values) & (survival < 1 - 1e-12)  # Nearer to 1, rounding is all that is left.
        return interpolate.CubicSpline(np.log(GRID)[readable], values[readable])

    def given_frailties(self, rows, equation, times, frailties):
        """Give the survival (rows, times, frailties) at times (rows or 1, times)."""
        times = np.broadcast_to(times, (len(rows), np.atleast_2d(times).shape[1]))
        strata = self.strata(rows)
        first = max(self.baselines[equation, level].x[0] for level in set(strata))
        logs = np.log(np.clip(times, np.exp(first), 1e3))
        baseline = sum((strata == level)[:, None] * self.baselines[equation, level](logs) for level in set(strata))
        predictor = (self._terms(equation, rows, logs) + baseline)[..., None] + frailties * (equation == "event")
        with np.errstate(over="ignore"):
            survival = LINKS[self.link_names[equation]][1](predictor)
        return np.select([times[..., None] == 0, np.isinf(times)[..., None]], [1.0, 0.0], survival)

    def frailties(self, rows, groups="averaged"):
        """Give the frailties to average over, and their weights."""
        if not self.sd or groups == "zero":
            return np.zeros(1), np.ones(1)
        if groups == "averaged":
            return self.sd * NODES, WEIGHTS
        effects = self.result.group_effects()["estimate"]["site"].droplevel("term")
        return effects[rows["site"]].to_numpy()[:, None, None], np.ones(1)

    def curve(self, rows, equation, groups="averaged", survived_to=0):
        """Give the function from times (rows or 1, times) to each row's survival."""
        frailties, weights = self.frailties(rows, groups)

        def survival(times):
            return self.given_frailties(rows, equation, times, frailties) @ weights

        return (lambda t: survival(np.maximum(t, survived_to)) / survival(survived_to)) if survived_to else survival

    def both(self, events, censorings):
        """Give the chance (rows, times, frailties) that the fitted rows' two times are after these."""
        frailties, _ = self.frailties(self.table)
        first = self.given_frailties(self.table, "event", events, frailties)
        if "censoring" not in self.link_names:
            return first * np.isfinite(censorings)[..., None]
        return COPULAS[self.copula](
            first, self.given_frailties(self.table, "censoring", censorings, 0.0), self.parameter
        )

    @staticmethod
    def of_curve(survival, kind, times):
        times = np.asarray(times, dtype=float)
        if kind == "restricted_mean":
            grids = [np.linspace(1e-9, horizon, 500) for horizon in times]
            return np.stack([integrate.trapezoid(survival(grid), grid) for grid in grids], axis=-1)
        if kind == "hazard":
            return np.log(survival(times * (1 - 1e-5)) / survival(times * (1 + 1e-5))) / (2e-5 * times)
        return survival(times) if kind == "survival" else -np.log(survival(times))

    def predict(self, found, data=None, kind="survival", times=None, equation="event", interval=False, **given):
        rows = self.table if data is None else data
        if kind == "link":
            return self.assert_links_stand_alone(found, rows)
        survival = self.curve(rows, equation, **given)
        if kind == "median":
            reached = estimates(found) < GRID[-1]
            return assert_close(survival(estimates(found))[reached], np.full(reached.sum(), 0.5), ON_THE_GRID)
        times = rows[[self.time]] if times is None else times
        return assert_close(estimates(found), self.of_curve(survival, kind, times), ON_THE_GRID)

    def average(self, found, kind="survival", times=None, at=None, equation="event", data=None, **average):
        rows = self.table if data is None else data
        scenarios = [rows.assign(**{name: value}) for name in at for value in at[name]] if at else [rows]
        expected = []
        for scenario in scenarios:
            own = self.curve(scenario, equation)
            expected.append(self.of_curve(lambda t, own=own: self.averages(own(t), rows, **average), kind, times))
        assert_close(estimates(found), expected, ON_THE_GRID)

    def ate(self, found, treatment, kind="survival", times=None, values=(0, 1), **average):
        low, high = (self.result.average(kind, times=times, at={treatment: [value]}, **average) for value in values)
        assert_close(estimates(found), estimates(high) - estimates(low), SAME)

    def simulate(self, found, data, random_seed):
        if self.sd:  # One draw of a few sites' frailties is not their distribution.
            found = self.result.simulate(data.assign(site=np.arange(len(data))), random_seed=random_seed)
        for equation, time in ((equation, time) for equation in self.link_names for time in (0.5, 2.0)):
            expected = self.curve(self.study.new, equation)(time)[:, 0]
            assert_means(found[equation] > time, data["id"], expected, f"{equation} after {time}")
        if self.copula and not self.sd:
            margins = (self.curve(self.study.new, equation)(1.0)[:, 0] for equation in self.link_names)
            expected = COPULAS[self.copula](*margins, self.parameter)
            assert_means(found.min(axis=1) > 1, data["id"], expected, "both after 1")

    def _ended(self, equation):
        died = self.table["upper"].notna() if "upper" in self.arguments else self.table[self.arguments["event"]]
        closed = self.table[self.arguments["administrative"]] if "administrative" in self.arguments else 0
        return (died if equation == "event" else 1 - died - closed).to_numpy(bool)

    def bounds(self, equation):
        """Give those of each row's time in an equation, as columns."""
        times, ended = self.table[self.time].to_numpy(), self._ended(equation)
        starts = np.maximum(times - self.arguments.get("resolution", 0), self.entries)
        ends = self.table["upper"].to_numpy() if "upper" in self.arguments else times
        return np.where(ended | self._ended("event"), starts, times)[:, None], np.where(ended, ends, np.inf)[:, None]

    def _since_entry(self, equation, times):
        if not self.copula:
            return np.log(
                self.curve(self.table, equation)(self.entries[:, None]) / self.curve(self.table, equation)(times)
            )
        edges = self.entries[:, None] + (times - self.entries[:, None]) * np.linspace(0, 1, 40) ** 2
        middles, weights = (edges[:, 1:] + edges[:, :-1]) / 2, self.frailties(self.table)[1]
        order = 1 if equation == "event" else -1
        before, after = (self.both(*(ends, middles)[::order]) @ weights for ends in (edges[:, :-1], edges[:, 1:]))
        return np.log(before / after).sum(axis=1, keepdims=True)

    def residuals(self, found, equation="event"):
        lower, upper = self.bounds(equation)
        first, last = (self._since_entry(equation, times) for times in (lower, np.where(upper < np.inf, upper, lower)))
        expected = np.where(last > first, stats.truncexpon(np.maximum(last - first, 1e-9), first).mean(), first)
        assert_close(found, expected, 0.005 if self.copula else ON_THE_GRID)

    def loglik(self, found):
        """Take each row's chance of its rectangle of times, in which an exact time is a narrow interval."""
        sides, widths = [], 1
        for equation in ("event", "censoring"):
            lower, upper = self.bounds(equation)
            if equation not in self.link_names:
                lower, upper = 0 * lower, lower + np.inf
            half = 1e-4 * lower * (lower == upper)
            sides.append((lower - half, upper + half))
            widths = widths * np.where(half > 0, 2 * half, 1)
        corners = [(-1) ** (j + k) * self.both(sides[0][j], sides[1][k]) for j in range(2) for k in range(2)]
        chances = [sum(corners)[:, 0] / widths, self.both(self.entries[:, None], self.entries[:, None])[:, 0]]
        weights = pd.Series(self.frequencies(self.table))
        units = self.table["site"].to_numpy() if self.sd else np.arange(len(self.table))
        of_units = weights.groupby(units).first() if self.study.survey_weights else 1
        totals = []
        for chance in chances:
            rows = pd.DataFrame(np.log(np.maximum(chance, 1e-300))).mul(
                1 if self.study.survey_weights else weights, axis=0
            )
            totals.append(special.logsumexp(rows.groupby(units).sum(), axis=1, b=self.frailties(self.table)[1]))
        assert_close(found, np.sum(of_units * (totals[0] - totals[1])), ON_THE_GRID)

    def dependence(self, found):
        assert found["tau"].item() == pytest.approx(kendalls_tau(self.copula, self.parameter), abs=0.005)

    def sensitivity(self, found, treatment, taus, **options):
        """At the fit's own tau a refit is the fit, and elsewhere it fits worse."""
        own = self.result.sensitivity(treatment, [self.result.dependence()["tau"].item()], **options)
        assert_close(estimates(own), estimates(self.result.ate(treatment, **options)), 0.002)
        assert list(found.index.unique("tau")) == taus
        assert max(found.attrs["gains"]) < 0.05

    def plot_sensitivity(self, found, treatment, taus):
        assert_draws(found, self.result.sensitivity(treatment, taus, level=LEVEL))

    def plot_time_varying(self, found):
        assert_draws(found, self.result.time_varying(level=LEVEL))

    def plot_group_effects(self, found, group):
        assert_draws(found, self.result.group_effects(group, level=LEVEL))

    def constancy_test(self, found):
        assert list(found.index) == self.arguments["time_varying"]
        assert found["p_value"].between(0, 1).all()

    # These define the model, and so are in every oracle above.
    time_varying = group_sd = group_correlations = group_effects = left_to_equivalents

    def _hazard_steps(self, rows, exits, entries, equation):
        """Give the share of those at risk that end at each time at which any do."""
        weights, ended = self.frequencies(self.table) * rows, self._ended(equation)
        times = np.unique(exits[ended & rows])[:, None]
        return (ended & (exits == times)) @ weights / (((entries < times) & (times <= exits)) @ weights)

    def plot_survival(self, found, by=None, equation="event"):
        groups = self.table[by].to_numpy() if by else np.zeros(len(self.table))
        curves = [line for line in found.axes[0].lines if len(line.get_xdata()) and line.get_linestyle() == "-"]
        exits, entries = self.table[self.time].to_numpy(), self.entries
        is_exact = not self.arguments.keys() & {"upper", "resolution"}
        for group, line in zip(np.unique(groups), curves, strict=True):
            if is_exact:  # Turnbull's estimate is held to R's in tests/models/survival.
                steps = self._hazard_steps(groups == group, exits, entries, equation)
                assert_draws(found, pd.DataFrame(np.cumprod(1 - steps)))
            rows, times = self.table[groups == group], line.get_xdata()
            if not found.axes[0].get_legend().get_title().get_text():
                assert_close(line.get_ydata(), self.averages(self.curve(rows, equation)(times), rows), ON_THE_GRID)
                continue
            # The legend says that it is the curve under the mean hazard of the rows at risk.
            lower, upper = self.bounds("event")
            leaving = np.where(upper < np.inf, (lower + upper) / 2, lower)[groups == group]
            edges = np.unique(np.r_[times, leaving[:, 0], entries[groups == group]])
            increments = -np.diff(np.log(self.curve(rows, equation)(edges) + 1e-300))
            at_risk = (entries[groups == group, None] <= edges[:-1]) & (edges[1:] <= leaving)
            shares = at_risk * self.frequencies(rows)[:, None]
            hazard = np.r_[0, np.cumsum((shares * increments).sum(axis=0) / np.maximum(shares.sum(axis=0), 1))]
            # The library takes the mean hazard on the grid that it draws.
            assert_close(line.get_ydata(), np.exp(-hazard[np.searchsorted(edges, times)]), 0.01)

    def plot_residuals(self, found):
        if self.arguments.keys() & {"upper", "resolution"}:  # The data come from about the model.
            for axes in found.axes:
                residuals, hazards = axes.lines[0].get_data()
                assert abs(np.interp(0.7, residuals, hazards) - 0.7) < 0.25
            return
        for equation in self.link_names:
            residuals = self.result.residuals(equation).to_numpy()
            assert_draws(found, pd.DataFrame(np.cumsum(self._hazard_steps(residuals > -1, residuals, -1, equation))))

    def to_idata(self, found, **options):
        if "upper" not in self.arguments:
            super().to_idata(found)
        entries = np.repeat(self.entries, 1 if self.study.has_design else self.frequencies(self.table).astype(int))
        drawn = found["posterior_predictive"]["outcomes_lower" if "upper" in self.arguments else "outcomes_time"]
        assert (drawn >= entries).all(), "a draw ends before its entry"

    def rank(self, found, links, folds):
        refit = self.study.having(link=links[0]).model().fit(self.study.fit_options.get("smoothing"))
        assert np.isclose(found["aic"], refit.aic, atol=EQUIVALENT).any()
