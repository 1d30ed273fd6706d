"""A joint binary model, run as the structural equations that it is."""

import re
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from tests.crossed.calls import LEVEL
from tests.crossed.oracles import copulas
from tests.crossed.oracles.common import (
    INVERSE_LINKS,
    RegressionOracle,
    assert_draws,
    assert_means,
)
from tests.crossed.readings import estimates
from tests.crossed.tolerances import EQUIVALENT, SAME, assert_close

#: The error of the simulations, which draw about 250,000 outcomes for each table.
SIMULATED = 0.004


class BinaryOracle(RegressionOracle):
    def __init__(self, result, study):
        super().__init__(result, study)
        self.equations = {formula.split()[0]: formula.split("~")[1] for formula in study.formulas}
        self.responses = list(self.equations)
        self.parents = {
            y: [p for p in self.responses if re.search(rf"\b{p}\b(?!\()", f)] for y, f in self.equations.items()
        }
        self.selectors = self.arguments.get("observed_if", {})
        self.copula = self.arguments.get("copula", "gaussian")
        self._errors = {}

    def right_side(self, equation):
        return self.equations.get(equation)

    def predictor(self, equation, rows):
        return self.links(rows)[equation].to_numpy()

    def margins(self, rows):
        names = np.broadcast_to(self.arguments.get("links", "probit"), len(self.responses))
        return {
            y: INVERSE_LINKS[name](values.to_numpy())
            for name, (y, values) in zip(names, self.links(rows).items(), strict=True)
        }

    def errors(self, rows):
        """Draw each response's uniform error (row, draw). It is None under a copula that has no latent errors."""
        people = tuple(rows["id"])
        if people not in self._errors:
            coupled = len(self.responses) > 1 and self.copula != "independent"
            parameters = self.result.predict(rows, "dependence").to_numpy() if coupled else None
            drawn = copulas.draw(self.copula, parameters, self.responses, 15 if len(rows) < 20 else 11)
            self._errors[people] = drawn if drawn is None else dict(zip(self.responses, drawn, strict=True))
        return self._errors[people]

    def run(self, rows, errors, held=()):
        """Give each response (row, draw). Those ``held`` keep the row's value; the rest follow their equations."""
        values = {y: rows[y].to_numpy()[:, None] == 1 for y in held}
        causes = [y for y in self.responses if y not in held and any(y in own for own in self.parents.values())]
        settings = [dict(zip(causes, setting, strict=True)) for setting in product((0, 1), repeat=len(causes))]
        margins = [self.margins(rows.assign(**setting)) for setting in settings]
        while waiting := [y for y in self.responses if y not in values]:
            y = next(y for y in waiting if set(self.parents[y]) <= set(values))
            values[y] = False
            for setting, margin in zip(settings, margins, strict=True):
                one = errors[y] < margin[y][:, None]
                for parent in set(self.parents[y]) & set(causes):
                    one = one & (values[parent] == bool(setting[parent]))
                values[y] = values[y] | one
        return values

    def ancestors(self, response, of=None):
        parents = [*self.parents[response], *(of or {}).get(response, ())]
        return {name for parent in parents for name in (parent, *self.ancestors(parent, of))}

    def _given(self, event, world, rows, known):
        """Give each row's mean of an event among the draws in which the known responses came out as in the row."""
        matches = np.ones(event.shape, dtype=bool)
        for y in known:
            matches &= (world[y] == (rows[y].to_numpy()[:, None] == 1)) | rows[y].isna().to_numpy()[:, None]
        # The rare row whose pattern never came up has little weight in an average.
        return (event * matches).sum(axis=1) / np.maximum(matches.sum(axis=1), 1)

    def _as_seen(self, rows):
        return rows.assign(**{y: rows[y].where(rows[by].all(axis=1)) for y, by in self.selectors.items()})

    def predict(self, found, data=None, kind="marginal", given=None, interval=False):
        rows = self.table if data is None else data
        if kind == "link":
            return self.assert_links_stand_alone(found, rows)
        if kind == "marginal":
            return assert_close(estimates(found), pd.DataFrame(self.margins(rows)), SAME)
        if kind == "dependence" or (errors := self.errors(rows)) is None:
            return None
        world = self.run(rows, errors)
        if kind == "joint":
            patterns = [dict(re.findall(r"(\w+)=(\d)", label)) for label in found.columns.unique(0)]
            events = [np.all([world[y] == (value == "1") for y, value in p.items()], axis=0) for p in patterns]
            return assert_close(estimates(found), np.mean(events, axis=2).T, SIMULATED)
        facts = rows.assign(**given) if given else self._as_seen(rows)
        chances = [self._given(world[y], world, facts, set(given or self.responses) - {y}) for y in found]
        # A row's condition may hold in as few as one draw in a hundred.
        return assert_close(found, np.transpose(chances), 10 * SIMULATED)

    def simulate(self, found, data, random_seed):
        rows = self.study.new
        if (errors := self.errors(rows)) is None:
            return
        world = self.run(rows, errors)
        for y, by in self.selectors.items():
            assert found[y].notna().equals((found[by] == 1).all(axis=1)), f"{y} is not blank where it is unseen"
            world[y] = world[y] & np.all([world[selector] for selector in by], axis=0)
        for event in [*([y] for y in self.responses), self.responses]:
            expected = np.all([world[y] for y in event], axis=0).mean(axis=1)
            assert_means((found[event] == 1).all(axis=1), data["id"], expected, event)

    def ate(self, found, treatment, outcome, effect="direct", treated=False, naive=False, data=None, **average):
        if naive:
            self._naive_oracle.ate(found.loc["naive"], treatment, outcome, effect, treated, data=data, **average)
            found = found.loc["joint"]
        rows = self.table if data is None else data
        rows = rows[rows[treatment] == 1] if treated else rows
        if (errors := self.errors(rows)) is None:
            return
        conditions = [y for y in (average.get("by"), treatment if treated else None) if y in self.responses]
        known = {name for y in conditions for name in (y, *self.ancestors(y, self.selectors))}
        held = set() if effect == "total" else self.ancestors(outcome)
        known |= held if known else set()
        held |= {treatment} & set(self.responses)
        high, low = (self.run(rows.assign(**{treatment: value}), errors, held)[outcome] for value in (1, 0))
        effects = self._given(high.astype(np.int8) - low, self.run(rows, errors) if known else {}, rows, known)
        assert_close(estimates(found), self.averages(effects, rows, **average), SIMULATED)

    def prevalence(self, found, outcome, naive=False, data=None, **average):
        if naive:
            self._naive_oracle.prevalence(found.loc["naive"], outcome, data=data, **average)
            found = found.loc["joint"]
        rows = self.table if data is None else data
        if (errors := self.errors(rows)) is None:
            return
        world = self.run(rows, errors)
        chances = self._given(world[outcome], world, rows, {average.get("by")} & set(self.responses))
        assert_close(estimates(found), self.averages(chances, rows, **average), SIMULATED)

    def marginal_effects(self, found, outcome, covariates=None, data=None, **average):
        rows = self.table if data is None else data
        for (name, contrast), own in found.groupby(["covariate", "contrast"], sort=False):
            if contrast == "slope":
                ends, step = (rows[name] + 1e-5, rows[name] - 1e-5), 2e-5
            elif contrast.startswith("+"):
                ends, step = (rows[name] + float(contrast), rows[name]), 1
            else:
                ends, step = [int(level) if level.isdigit() else level for level in contrast.split(" - ")], 1
            high, low = (self.margins(rows.assign(**{name: values}))[outcome] for values in ends)
            assert_close(estimates(own), self.averages((high - low) / step, rows, **average), 1e-5, name)

    def _mean_dependence(self, rows):
        return self.averages(self.result.predict(rows, "dependence").to_numpy(), rows)

    def dependence(self, found, profile=False):
        if len(found):
            assert_close(estimates(found), self._mean_dependence(self.table), SAME)
        if profile:
            assert (found["lower"] < found["upper"]).all()

    def dependence_curve(self, found, covariate, values):
        expected = [self._mean_dependence(self.table.assign(**{covariate: value})) for value in values]
        assert_close(estimates(found), expected, SAME)

    def plot_dependence(self, found, covariate):
        assert_draws(found, self.result.dependence_curve(covariate, level=LEVEL))

    def plot_map(self, found, region, kind="marginal", data=None):
        rows = self.table if data is None else data
        assert_draws(found, pd.DataFrame(self.averages(self.result.predict(rows, kind).to_numpy(), rows, by=region)))

    def _pointwise(self):
        joint = self.result.predict(self.table, "joint")
        patterns = np.array([re.findall(r"=(\d)", label) for label in joint], dtype=float)
        clashes = self.table[self.responses].to_numpy(float)[:, None] == 1 - patterns
        return np.log((joint.to_numpy() * ~clashes.any(axis=2)).sum(axis=1))

    def loglik(self, found):
        expected = self.frequencies(self.table) @ self._pointwise() if len(self.responses) < 4 else np.nan
        assert_close(found, expected, SAME)

    def idata(self, found):
        if len(self.responses) < 4:
            super().idata(found)

    @cached_property
    def _naive_oracle(self):
        alone = self.study.without_prior("correlation").having(
            copula="independent", dependence=None, correlation_prior=None
        )
        fit = alone.model().fit() if self.arguments.get("dependence") else alone.fit()
        return BinaryOracle(fit, alone)

    def naive(self, found):
        assert_close(found.loglik, self._naive_oracle.result.loglik, SAME)

    @property
    def _is_plain_maximum(self):
        penalized = len(self.result.smooths()) or self.arguments.keys() & {"priors", "correlation_prior"}
        return not penalized and not self.copula.startswith("student_t")

    def independence_test(self, found, pair=None):
        if self.study.has_design:  # tests/estimation/test_sandwich.py checks its value.
            assert "Wald" in found.name
        elif self._is_plain_maximum and (pair is None or len(self.responses) == 2):
            assert_close(found["statistic"], 2 * (self.result.loglik - self._naive_oracle.result.loglik), EQUIVALENT)

    def sensitivity(self, found, treatment, outcome, correlations, pair, data):
        if self._is_plain_maximum and len(self.responses) == 2:
            self._naive_oracle.ate(found.loc[0.0], treatment, outcome, data=data)

    def plot_sensitivity(self, found, *arguments):
        assert_draws(found, self.result.sensitivity(*arguments, level=LEVEL))
