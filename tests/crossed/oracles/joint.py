"""A joint model of any families, run as its structural equations with SciPy's distributions."""

from functools import cached_property

import numpy as np

from tests.crossed.oracles import copulas
from tests.crossed.oracles.binary import BinaryOracle
from tests.crossed.oracles.common import assert_means, left_to_equivalents
from tests.crossed.readings import estimates
from tests.crossed.tolerances import SAME, assert_close
from tests.joint_truth import distribution

#: The error of the simulations, relative to a response's size.
SIMULATED = 0.006


class JointOracle(BinaryOracle):
    """Only binary responses are covariates here, or are conditioned on. tests/reports/joint has the other kinds."""

    def __init__(self, result, study):
        super().__init__(result, study)
        self.families = dict(
            zip(self.responses, np.broadcast_to(self.arguments["families"], len(self.responses)), strict=True)
        )

    def right_side(self, equation):
        return None if self.families.get(equation) == "ordinal" else self.equations.get(equation)

    def margin(self, name, rows):
        links = self.links(rows)
        varying = links.filter(regex=rf"^log_\w+\({name}\)$").to_numpy()
        second = np.exp(varying) if varying.size else self._dispersions.get(name)
        cuts = self._coefficients.loc[name].filter(like="|").to_numpy()
        return distribution(self.families[name], links[[name]].to_numpy(), second, cuts)

    @cached_property
    def _dispersions(self):
        table = self._coefficients.xs("Intercept", level="term")
        return {y: np.exp(value) for y in self.responses for key, value in table.items() if key.endswith(f"({y})")}

    @cached_property
    def _coefficients(self):
        return self.result.coefficients()["estimate"]

    def errors(self, rows):
        names = self.responses
        parameters = self.result.predict(rows, "dependence").to_numpy() if len(names) > 1 else None
        return dict(zip(names, copulas.draw(self.copula, parameters, names, 12 if len(rows) < 20 else 8), strict=True))

    def value(self, name, rows, uniforms):
        limits = self.arguments.get("censored", {}).get(name, {})
        return self.margin(name, rows).ppf(uniforms).clip(limits.get("lower", -np.inf), limits.get("upper", np.inf))

    def run(self, rows, errors, held=()):
        values = {y: rows[[y]].to_numpy(float) for y in held}
        for y in (y for y in self.responses if y not in held):
            if "d" in self.parents[y]:
                low, high = (self.value(y, rows.assign(d=d), errors[y]) for d in (0, 1))
                values[y] = np.where(values["d"] == 1, high, low)
            else:
                values[y] = self.value(y, rows, errors[y])
        return values

    def quantities(self, name, values):
        """Give what is averaged of a response (quantity, row, draw): itself, or a mark for each category."""
        return np.array([values == k for k in range(4)] if self.families[name] == "ordinal" else [values], dtype=float)

    def among(self, values, world, rows, known):
        """Give each row's means (row, quantity) among the draws in which the known responses are as in the row."""
        matches = np.all([np.ones(values.shape[1:]), *(world[y] == rows[[y]].to_numpy() for y in known)], axis=0)
        return ((values * matches).sum(axis=2) / np.maximum(matches.sum(axis=1), 1)).T

    def predict(self, found, data=None, kind="marginal", given=None, at=None, interval=False):
        rows = self.table if data is None else data
        if kind == "link":
            return self.assert_links_stand_alone(found, rows)
        if kind == "dependence":
            return None
        outcome = self.responses[-1]
        errors = self.errors(rows)
        facts = rows.assign(**(given or {}))
        world = self.run(rows, errors)
        values = world[outcome] if given else self.value(outcome, rows, errors[outcome])
        own = estimates(found.loc[:, found.columns.get_level_values(0).str.match(rf"{outcome}\b")])
        if kind == "quantile":  # The quantile parts the draws in the stated proportion, unless it is at a jump.
            below, at_most = (
                self.among(np.array([test(values, own)]), world, facts, given or ())
                for test in (np.less, np.less_equal)
            )
            assert (below < at + 0.02).all()
            assert (at_most > at - 0.02).all()
            return None
        values = np.array([values <= at[outcome]]) if kind == "probability" else self.quantities(outcome, values)
        return assert_close(
            own, self.among(values, world, facts, given or ()), 10 * SIMULATED if given or data is None else SIMULATED
        )

    def simulate(self, found, data, random_seed):
        rows = self.study.new
        world = self.run(rows, self.errors(rows))
        outcome = self.responses[-1]
        seen = np.all(
            [np.ones(world[outcome].shape), *(world[y] == 1 for y in self.selectors.get(outcome, ()))], axis=0
        )
        product = (world[outcome] * seen * world[self.responses[0]]).mean(axis=1)
        assert_means(found[outcome].fillna(0) * found[self.responses[0]], data["id"], product, outcome)

    def _assert_averages(self, found, means, rows, average):
        assert_close(estimates(found), self.averages(means, rows, **average).T, 3 * SIMULATED)

    def ate(
        self,
        found,
        treatment,
        outcome,
        values=(0, 1),
        effect="direct",
        treated=False,
        naive=False,
        data=None,
        **average,
    ):
        if naive:
            self._naive_oracle.ate(found.loc["naive"], treatment, outcome, data=data, **average)
            found = found.loc["joint"]
        rows = self.table if data is None else data
        rows = rows[rows[treatment] == 1] if treated else rows
        errors = self.errors(rows)
        known = {"d"} & set(self.responses) & {average.get("by"), treatment if treated else None}
        held = {"d"} & set(self.responses[:-1]) if effect == "direct" or treatment == "d" else ()
        low, high = (
            self.quantities(outcome, self.run(rows.assign(**{treatment: x}), errors, held)[outcome]) for x in values
        )
        self._assert_averages(found, self.among(high - low, self.run(rows, errors), rows, known), rows, average)

    def average(self, found, outcome, naive=False, data=None, **average):
        if naive:
            self._naive_oracle.average(found.loc["naive"], outcome, data=data, **average)
            found = found.loc["joint"]
        rows = self.table if data is None else data
        world = self.run(rows, self.errors(rows))
        known = {average.get("by")} & set(self.responses)
        self._assert_averages(
            found, self.among(self.quantities(outcome, world[outcome]), world, rows, known), rows, average
        )

    def marginal_effects(self, found, outcome, covariates, data, **average):
        def means(values):
            return self.result.predict(data.assign(**values), "mean").filter(regex=rf"^{outcome}\b").to_numpy()

        slopes = (means({"x": data["x"] + 1e-4}) - means({"x": data["x"] - 1e-4})) / 2e-4
        expected = [self.averages(each, data, **average).T for each in (slopes, means({"k": 1}) - means({"k": 0}))]
        assert_close(estimates(found), expected, 1e-5)

    def dispersion(self, found):
        for (name, parameter), estimate in found["estimate"].items():
            rows = self.table.dropna(subset=name)
            varying = self.links(rows).get(f"log_{parameter}({name})")
            expected = self._dispersions[name] if varying is None else self.averages(np.exp(varying.to_numpy()), rows)
            assert_close(estimate, expected, SAME)

    def residuals(self, found, random_seed):
        """The data come from about the fitted model."""
        assert found.isna().equals(self.table[self.responses].isna())
        assert (found.mean().abs() < 0.3).all()
        assert found.std().between(0.8, 1.2).all()

    def plot_residuals(self, found, random_seed):
        residuals = self.result.residuals(random_seed=random_seed)
        for axes, name in zip(found.axes[1::2], residuals, strict=True):
            assert np.isin(axes.lines[0].get_ydata(), residuals[name]).all()

    def to_idata(self, found, **options):
        self._assert_units(found)
        for name, observed in found["observed_data"].to_dataset().items():
            totals = found["posterior_predictive"][name].sum(observed.dims)
            assert abs(observed.sum() - totals.mean()) < 2.5 * totals.std(), (
                f"the total of {name} is far from the draws'"
            )

    def idata(self, found):
        super(BinaryOracle, self).idata(found)

    loglik = left_to_equivalents  # tests/likelihoods holds each row's to SciPy, and the reference cases the sum.

    @cached_property
    def _naive_oracle(self):
        alone = self.study.without_prior("correlation").having(
            copula="independent", dependence=None, correlation_prior=None
        )
        return JointOracle(alone.fit(), alone)
