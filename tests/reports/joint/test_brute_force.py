"""Each report against latent variables simulated here from the fitted coefficients."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from tests.support import grid_polygons

DISTRIBUTIONS = {"probit": stats.norm.cdf, "logit": stats.logistic.cdf, "cloglog": stats.gumbel_l.cdf}
CHAIN = ["d ~ x + z + t", "m ~ d + u", "y ~ d + m + x + t"]
MODELS = {
    "chain": {"formulas": CHAIN, "links": ["logit", "probit", "cloglog"], "dependence": "~ x", "weights": "n"},
    "selection": {"formulas": ["d ~ x + z + t", "m ~ u + t", "y ~ m + x + t"], "observed_if": {"y": "d"}},
    "clayton": {"formulas": ["d ~ x + z + t", "y ~ d + x + t"], "copula": "clayton", "weights": "n"},
}
UNITS, TOLERANCE = 300_000, 0.008


def sample(rows, seed):
    rng = np.random.default_rng(seed)
    x, z, u = rng.normal(size=(3, rows))
    first, second, third = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), rows).T
    t = rng.integers(0, 2, rows)
    d = 1 * (0.4 * x + z + 0.8 * t - 0.3 + first > 0)
    m = 1 * (0.5 * d + u - 0.3 + second > 0)
    y = 1 * (0.8 * d + 0.6 * m + 0.4 * x + 0.6 * t - 1.4 + third > 0)
    return pd.DataFrame({"x": x, "z": z, "u": u, "t": t, "d": d, "m": m, "y": y, "n": rng.integers(1, 4, rows)})


class World:
    """Many units with the covariates of some rows, each with uniform errors that no intervention changes."""

    def __init__(self, fit, rows):
        self.fit, rng = fit, np.random.default_rng(1)
        self.row = rng.integers(len(rows), size=UNITS)
        self.covariates = {name: rows[name].to_numpy()[self.row] for name in "xzut"}
        self.responses = fit.model._specification.structure.responses
        parameters = fit.predict(rows, "dependence").to_numpy()
        if fit.model._specification.copula.elliptical:
            matrices = np.tile(np.eye(3), (len(rows), 1, 1))
            matrices[:, [1, 2, 2], [0, 0, 1]] = parameters
            normal = np.einsum("nij,nj->in", np.linalg.cholesky(matrices)[self.row], rng.normal(size=(UNITS, 3)))
            uniform = stats.norm.cdf(normal)
        else:  # Marshall and Olkin's construction of Clayton's copula.
            theta = parameters[0, 0]
            uniform = (1 + rng.exponential(size=(2, UNITS)) / rng.gamma(1 / theta, size=UNITS)) ** (-1 / theta)
        self.errors = dict(zip(self.responses, uniform, strict=True))
        self.facts = self.under()

    def under(self, **setting):
        values, table = self.covariates | {"Intercept": 1} | setting, self.fit.coefficients()["estimate"]
        for name, link in zip(
            self.responses,
            [family.link.name for family in self.fit.model._specification.equations.families],
            strict=True,
        ):
            if name not in setting:
                predictor = sum(value * values[term] for term, value in table[name].items())
                values[name] = 1 * (self.errors[name] < DISTRIBUTIONS[link](predictor))
        return values

    def direct(self, **setting):
        return self.under(**{name: self.facts[name] for name in self.responses[:-1]} | setting)["y"]

    def cells(self, rows):
        """Give the distinct covariates and responses, with their counts."""
        units = pd.DataFrame({"row": self.row} | {name: self.facts[name] for name in self.responses})
        cells = units.value_counts().rename("count").reset_index()
        return cells.join(rows[list("xzut")], on="row")


@pytest.fixture(scope="module", params=list(MODELS))
def case(request):
    data, selected = sample(1500, 0), "observed_if" in MODELS[request.param]
    fit = bj.JointBinary(data=data.assign(y=data["y"] * data["d"]) if selected else data, **MODELS[request.param]).fit()
    rows = data.head(6)
    world = World(fit, rows)
    cells = world.cells(rows)
    population = {"data": cells.assign(y=cells["y"] * cells["d"]) if selected else cells, "weights": "count"}
    return fit, world, population, rows


def assert_means(found, values, groups, tolerance=TOLERANCE):
    expected = pd.Series(values).groupby(groups).mean()
    np.testing.assert_allclose(found["estimate"], expected, atol=tolerance)


def test_prevalence_by_each_response_conditions_on_it(case):
    fit, world, population, _ = case
    assert fit.prevalence("y", **population)["estimate"] == pytest.approx(world.facts["y"].mean(), abs=TOLERANCE)
    for outcome, by in product(world.responses, repeat=2):
        if outcome != by and not fit.model._specification.structure.selectors[by]:
            assert_means(fit.prevalence(outcome, by=by, **population), world.facts[outcome], world.facts[by])


def test_direct_effects_by_a_response_condition_on_it(case):
    fit, world, population, _ = case
    for treatment, by in product(["t", fit.model._specification.structure.parents["y"][0]], world.responses[:-1]):
        change = world.direct(**{treatment: 1}) - world.direct(**{treatment: 0})
        assert_means(fit.ate(treatment, "y", by=by, **population), change, world.facts[by])


def test_total_effects_and_those_in_the_treated(case):
    fit, world, population, _ = case
    treatment = fit.model._specification.structure.parents["y"][0]
    for name in ("t", treatment):
        change = world.under(**{name: 1})["y"] - world.under(**{name: 0})["y"]
        found = fit.ate(name, "y", effect="total", **population)["estimate"]
        assert found == pytest.approx(change.mean(), abs=TOLERANCE)
    both = fit.ate(treatment, "y", effect="total", by=treatment, **population)
    assert_means(both, change, world.facts[treatment])
    treated = fit.ate(treatment, "y", effect="total", treated=True, **population)
    assert treated["estimate"] == pytest.approx(both["estimate"].iloc[1])


def test_marginal_effects_by_a_response_condition_on_it(case):
    fit, world, population, _ = case
    table, x = fit.marginal_effects("y", ["x", "t"], by="d", **population), world.facts["x"]
    assert_means(table.loc["x"], (world.direct(x=x + 0.2) - world.direct(x=x - 0.2)) / 0.4, world.facts["d"])
    assert_means(table.loc["t"], world.direct(t=1) - world.direct(t=0), world.facts["d"])


def test_predictions_and_simulation(case):
    fit, world, _, rows = case
    facts = pd.DataFrame({name: world.facts[name] for name in world.responses})
    shares = pd.crosstab(world.row, [facts[name] for name in facts], normalize="index")
    np.testing.assert_allclose(fit.predict(rows, "joint"), shares, atol=TOLERANCE)
    given = facts[facts["d"] == 1].groupby(world.row[facts["d"] == 1]).mean().drop(columns="d")
    np.testing.assert_allclose(fit.predict(rows, "conditional", given={"d": 1}), given, atol=3 * TOLERANCE)
    drawn = fit.simulate(rows.iloc[world.row[:40_000]], random_seed=0).fillna(0)
    seen = facts.assign(y=facts["y"] * facts[list(fit.model._specification.structure.selectors["y"])].all(axis=1))
    np.testing.assert_allclose(drawn.T.to_numpy() @ drawn / len(drawn), seen.T @ seen / len(seen), atol=TOLERANCE)


def test_groups_that_have_no_meaning_are_refused():
    data = sample(600, 2)
    fit = bj.JointBinary(CHAIN, data, correlation_prior="ridge").fit()
    with pytest.raises(bj.InputError, match="is all 0 or all 1"):
        fit.prevalence("y", by="y")
    with pytest.raises(bj.InputError, match="which is that outcome or comes after it"):
        fit.ate("d", "m", by="y")
    with pytest.raises(bj.InputError, match="which is that outcome or comes after it"):
        fit.marginal_effects("y", by="y")
    with pytest.raises(bj.InputError, match="the total effect lets 'm' follow"):
        fit.ate("d", "y", effect="total", by="m")


def test_a_response_with_unseen_values_groups_only_the_rows_where_it_is_seen():
    data = sample(1500, 3).assign(m=lambda frame: frame["m"] * frame["d"])
    fit = bj.JointBinary(["d ~ x + z + t", "m ~ u", "y ~ x + t"], data, observed_if={"m": "d"}).fit()
    for rows in (None, data):
        with pytest.raises(bj.InputError, match="by='m' is a response that is missing or not seen"):
            fit.prevalence("y", by="m", data=rows)
    seen = data.query("d == 1").head(40)
    assert_means(fit.prevalence("y", by="m", data=seen), fit.predict(seen, "conditional")["y"], seen["m"], 1e-9)


def test_a_pair_copula_reads_its_conditioning_response_in_new_data():
    data = sample(500, 4)
    fit = bj.JointBinary(["d ~ z", "m ~ u", "y ~ m + x"], data, copula="pair_copula(d, gaussian)").fit()
    expected = fit.predict(data.head(3), "joint").filter(like="y=1").sum(axis=1).mean()
    assert fit.prevalence("y", data=data.head(3))["estimate"] == pytest.approx(expected)


def test_weighted_rows_give_the_map_and_the_dependence_of_repeated_ones():
    data = sample(600, 5).assign(y=lambda frame: frame["y"] * frame["d"], region=["r0_0", "r0_1", "r1_0", "r1_1"] * 150)
    options = {"observed_if": {"y": "d"}, "dependence": "~ x + t", "neighbors": {"region": grid_polygons(2)}}
    formulas, repeated = ["d ~ x + z", "y ~ x + s(region, bs='mrf')"], data.loc[data.index.repeat(data["n"])]
    weighted = bj.JointBinary(formulas, data, weights="n", **options).fit({"s(region)": 5.0})
    correlations = weighted.predict(repeated.assign(x=0.5), "dependence")["d~y"]
    assert weighted.dependence_curve("x", [0.5]).iloc[0, 0] == pytest.approx(correlations.mean())
    assert weighted.dependence().iloc[0, 0] == pytest.approx(weighted.predict(repeated, "dependence")["d~y"].mean())
    expected = weighted.predict(repeated)["d"].groupby(repeated["region"].to_numpy()).mean()
    for rows in (None, data):
        np.testing.assert_allclose(weighted.plot_map("region", data=rows).axes[0].collections[0].get_array(), expected)


def test_a_map_takes_numbers_for_regions_that_are_named_with_a_leading_zero():
    polygons = grid_polygons(2)
    for number, feature in enumerate(polygons["features"]):
        feature["id"] = f"0{number}"
    data = sample(600, 5).assign(region=[0, 1, 2, 3] * 150)
    spatial = "s(region, bs='mrf')"
    model = bj.JointBinary([f"d ~ {spatial}", "y ~ x"], data, dependence=spatial, neighbors={"region": polygons})
    fit = model.fit({"s(region)": 5.0})
    for figure, values in (
        (fit.plot_map("region"), fit.predict()["d"]),
        (fit.plot_dependence("region"), fit.predict(kind="dependence")["d~y"]),
    ):
        colours = figure.axes[0].collections[0].get_array().filled(np.nan)
        np.testing.assert_allclose(colours, values.groupby(data["region"]).mean())
