"""Standard errors under a sampling design, against sums of numerical scores and textbook formulas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesjoint as bj
from tests.support import assert_same_tables, differences

SURVEY = {"weights": "w", "strata": "stratum", "cluster": "psu"}
FORMULAS = ["d ~ x + z", "y ~ d + s(x, k=5)"]


def households(seed=0, clusters=60, size=15):
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(clusters), size)
    shared = rng.normal(size=(3, clusters))[:, psu]
    x, z = (shared[:2] + rng.normal(size=(2, len(psu)))) / np.sqrt(2)
    error = 0.6 * shared[2] + 0.8 * rng.normal(size=len(psu))
    d = 1 * (z + 0.3 * x + 0.5 * error + 0.87 * rng.normal(size=len(psu)) > 0)
    table = pd.DataFrame({"x": x, "z": z, "d": d, "y": 1 * (0.6 * d + np.sin(x) + error > 0.3), "psu": psu})
    table["time"] = rng.exponential(size=len(psu)) * np.exp(-0.4 * x - 0.5 * shared[2])
    table["died"] = 1 * (rng.random(len(psu)) < 0.7)
    table["w"] = rng.lognormal(3, 0.5, len(psu))
    table["group_weight"] = 1.0 + psu % 4
    return table.assign(stratum=psu % 6, population=12 + 9 * (psu % 6), year=rng.integers(35, size=len(psu)))


@pytest.fixture(scope="module")
def table():
    return households()


@pytest.fixture(scope="module")
def survey_fit(table):
    return bj.JointBinary(FORMULAS, table, survey=SURVEY).fit()


def between_clusters(scores, clusters):
    totals = pd.DataFrame(scores).groupby(clusters).sum().to_numpy()
    return totals.T @ totals * len(totals) / (len(totals) - 1)


def within_strata(scores, table, finite=False):
    variance = 0
    for _, stratum in table.reset_index(drop=True).groupby("stratum"):
        totals = pd.DataFrame(scores[stratum.index]).groupby(stratum["psu"].to_numpy()).sum()
        unsampled = 1 - len(totals) / stratum["population"].iloc[0] if finite else 1
        variance = variance + unsampled * len(totals) * totals.cov().to_numpy()
    return variance


def probit_by_hand(table, weights):
    """Give the estimates, the inverse information and the weighted scores of y ~ x + d."""
    columns = np.c_[np.ones(len(table)), table[["x", "d"]]]

    def rows(beta):
        return weights * special.log_ndtr((2 * table["y"].to_numpy() - 1) * (columns @ beta))

    beta = optimize.root(lambda beta: differences(rows, beta).sum(axis=1), np.zeros(3)).x
    hessian = differences(lambda beta: differences(rows, beta, 1e-4).sum(axis=1), beta, 1e-4)
    return beta, np.linalg.inv(-hessian), differences(rows, beta).T


def two_way(scores, t):
    both = between_clusters(scores, [t["psu"], t["year"]])
    return between_clusters(scores, t["psu"]) + between_clusters(scores, t["year"]) - both


@pytest.mark.parametrize(
    ("design", "middle", "degrees"),
    [
        ({"robust": True}, lambda scores, t: between_clusters(scores, t.index), 899),
        ({"cluster": "psu"}, lambda scores, t: between_clusters(scores, t["psu"]), 59),
        ({"cluster": ["psu", "year"]}, two_way, 34),
        ({"survey": SURVEY}, within_strata, 54),
        ({"survey": SURVEY | {"fpc": "population"}}, lambda scores, t: within_strata(scores, t, finite=True), 54),
        ({"survey": {"weights": "w"}}, lambda scores, t: between_clusters(scores, t.index), 899),
    ],
)
def test_each_design_is_its_sandwich(table, design, middle, degrees):
    beta, bread, scores = probit_by_hand(table, table["w"].to_numpy() if "survey" in design else 1)
    se = np.sqrt(np.diag(bread @ middle(scores, table) @ bread))
    found = bj.JointBinary("y ~ x + d", table, **design).fit().coefficients()
    np.testing.assert_allclose(found["estimate"], beta, atol=1e-6)
    np.testing.assert_allclose(found["se"], se, rtol=1e-4)
    np.testing.assert_allclose(found["upper"], beta + stats.t.ppf(0.975, degrees) * se, atol=1e-4)
    np.testing.assert_allclose(found["p_value"], 2 * stats.t.sf(abs(beta / se), degrees), rtol=1e-2)


def test_the_criterion_charges_the_design_effect(table):
    weights = (table["w"] / table["w"].mean()).to_numpy()
    _, bread, scores = probit_by_hand(table, weights)
    fit = bj.JointBinary("y ~ x + d", table, survey=SURVEY | {"fpc": "population"}).fit()
    assert fit.edf == pytest.approx(np.trace(bread @ within_strata(scores, table)), rel=1e-4)
    assert fit.aic == pytest.approx(2 * fit.edf - 2 * fit.loglik)


def test_a_subset_keeps_the_units_that_it_leaves_empty(table):
    table = table.assign(inside=(table["psu"] >= 12) & (table["z"] > -0.5))
    _, bread, scores = probit_by_hand(table, (table["w"] * table["inside"]).to_numpy())
    found = bj.JointBinary("y ~ x + d", table, survey=SURVEY | {"subset": "inside"}).fit()
    np.testing.assert_allclose(
        found.coefficients()["se"] ** 2, np.diag(bread @ within_strata(scores, table) @ bread), 1e-3
    )
    with pytest.warns(bj.DataWarning, match="Dropped"):
        blank = bj.JointBinary("y ~ x + d", table.assign(x=table["x"].where(table["inside"])), survey=SURVEY).fit()
    assert_same_tables(blank.coefficients(), found.coefficients())


def test_a_prevalence_has_the_error_of_a_surveys_mean(table):
    """A logit with an intercept reproduces the weighted share, whatever its covariates."""
    share = np.average(table["y"], weights=table["w"])
    influence = (table["w"] * (table["y"] - share) / table["w"].sum()).to_numpy()[:, None]
    found = bj.JointBinary("y ~ x + d", table, links="logit", survey=SURVEY).fit().prevalence("y")
    assert found["estimate"] == pytest.approx(share)
    assert found["se"] == pytest.approx(np.sqrt(within_strata(influence, table).item()), rel=0.03)


def test_so_has_that_within_each_group(table):
    fit = bj.JointBinary("y ~ x + d", table, links="logit", survey=SURVEY).fit()
    for level, found in fit.prevalence("y", by="d").iterrows():
        weights = table["w"] * (table["d"] == level)
        influence = weights * (table["y"] - np.average(table["y"], weights=weights)) / weights.sum()
        assert found["se"] == pytest.approx(np.sqrt(within_strata(influence.to_numpy()[:, None], table).item()), 0.04)


def reports(fit):
    curve = fit.smooth_effect("y", "s(x)").head(5)
    return [
        fit.coefficients(),
        fit.smooths(),
        fit.dependence(),
        curve,
        fit.ate("d", "y"),
        pd.Series([fit.aic, fit.bic]),
    ]


def test_nothing_depends_on_the_weights_scale(table, survey_fit):
    scaled = bj.JointBinary(FORMULAS, table.assign(w=table["w"] * 1e6), survey=SURVEY).fit()
    for found, expected in zip(reports(scaled), reports(survey_fit), strict=True):
        assert_same_tables(found, expected, 1e-5)


def test_copies_within_a_cluster_add_nothing(table):
    """Five copies of each row carry the information of one, so the curve must not grow rougher or its band shrink."""
    once = bj.JointBinary("y ~ s(x)", table, cluster="psu").fit()
    copied = bj.JointBinary("y ~ s(x)", table.loc[table.index.repeat(5)], cluster="psu").fit()
    assert_same_tables(copied.smooths()["edf"], once.smooths()["edf"], 0.02)
    assert_same_tables(copied.smooth_effect("y", "s(x)"), once.smooth_effect("y", "s(x)"), 0.01)


@pytest.mark.parametrize("design", [{"robust": True}, {"cluster": "psu"}])
def test_a_frequency_is_that_many_rows(table, design):
    table = table.assign(count=1 + table.index % 3)
    weighted = bj.JointBinary(FORMULAS, table, weights="count", **design).fit()
    repeated = bj.JointBinary(FORMULAS, table.loc[table.index.repeat(table["count"])], **design).fit()
    for found, expected in zip(reports(weighted), reports(repeated), strict=True):
        assert_same_tables(found, expected, 1e-3)


@pytest.mark.parametrize("design", [{"robust": True}, {"cluster": ["psu", "year"]}, {"survey": SURVEY}])
def test_clusters_may_span_partitions(table, design):
    parts = dd.from_pandas(table.sample(frac=1, random_state=0).reset_index(drop=True), 3)
    found, expected = (
        bj.Survival("time ~ x", t, event="died", baseline="linear", **design).fit() for t in (parts, table)
    )
    assert_same_tables(found.coefficients(), expected.coefficients(), 1e-5)
    assert found.aic == pytest.approx(expected.aic)


def test_a_saved_result_keeps_its_design(table, tmp_path):
    fit = bj.JointBinary(FORMULAS, table.assign(part=table["psu"] > 8), survey=SURVEY | {"subset": "part"}).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    for found, expected in zip(reports(loaded), reports(fit), strict=True):
        assert_same_tables(found, expected, 1e-9)
    assert_same_tables(loaded.naive.coefficients(), fit.naive.coefficients())
    assert "60 clusters in 6 strata, weighted by w; 54 degrees of freedom" in str(loaded.summary())


def test_independence_is_tested_by_wald(table):
    fit = bj.JointBinary(["d ~ x + z", "y ~ d + x"], table, survey=SURVEY).fit()
    found = fit.independence_test()
    correlation, se = fit.dependence().iloc[0, :2]
    assert "Wald" in found.name
    assert found["statistic"] == pytest.approx((np.arctanh(correlation) * (1 - correlation**2) / se) ** 2, rel=0.1)
    assert found["p_value"] == pytest.approx(stats.f.sf(found["statistic"], 1, 54))
    with pytest.raises(bj.InputError, match="does not hold under a sampling design"):
        fit.dependence(profile=True)


def test_a_wald_test_beyond_the_degrees_of_freedom_is_refused(table):
    with pytest.warns(bj.DataWarning, match="only 3 clusters"):
        model = bj.JointBinary(["d ~ z", "y ~ x"], table.assign(c=table["psu"] % 3), dependence="~ x + z", cluster="c")
    with pytest.raises(bj.InputError, match="degrees of freedom"):
        model.fit().independence_test()


def test_cross_validation_keeps_clusters_whole():
    """Each cluster's rows are alike, so a rough curve through the clusters predicts well only if they are split."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"psu": np.repeat(np.arange(40), 20), "y": np.repeat(rng.integers(2, size=40), 20)})
    table.loc[::10, "y"] = 1 - table.loc[::10, "y"]

    def score(**design):
        fit = bj.JointBinary("y ~ s(psu, k=35)", table, **design).fit({"s(psu)": 0.001})
        return bj.compare([fit])["cv_loglik"].item() / len(table)

    assert score() > -0.5
    assert score(cluster="psu") < np.log(0.5)


def test_the_posterior_is_rescaled_and_says_so(table):
    model = bj.JointBinary("y ~ x + d", table, survey=SURVEY)
    posterior = model.sample(600, tune=300, chains=2, random_seed=0, progressbar=False)
    found, expected = posterior.coefficients(), model.fit().coefficients()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.12)
    np.testing.assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=0.2)
    assert "rescaled to the sandwich" in str(posterior.summary())
    with pytest.warns(bj.DataWarning, match="ignore the sampling design"):
        model.to_pymc()


def groups_by_hand(table, weights):
    """The same as `probit_by_hand` for a logit with random intercepts, by a fine grid."""
    grid = np.linspace(-7, 7, 141)[:, None]
    signs = 2 * table["y"].to_numpy() - 1

    def groups(theta):
        rows = special.log_expit(signs * (theta[0] + theta[1] * table["x"].to_numpy() + theta[2] * grid))
        return weights * special.logsumexp(rows.reshape(len(grid), 60, -1).sum(axis=2) - grid**2 / 2, axis=0)

    theta = optimize.root(lambda theta: differences(groups, theta).sum(axis=1), [0, 1, 1]).x
    hessian = differences(lambda theta: differences(groups, theta, 1e-4).sum(axis=1), theta, 1e-4)
    return theta, np.linalg.inv(-hessian), differences(groups, theta).T


@pytest.mark.parametrize("design", [{"robust": True}, {"survey": SURVEY | {"weights": "group_weight"}}])
def test_a_multilevel_models_units_are_its_groups(table, design):
    groups = table.drop_duplicates("psu")
    theta, bread, scores = groups_by_hand(table, groups["group_weight"].to_numpy() if "survey" in design else 1)
    middle = within_strata(scores, groups) if "survey" in design else between_clusters(scores, np.arange(60))
    se = np.sqrt(np.diag(bread @ middle @ bread))
    fit = bj.Multilevel("y ~ x + (1 | psu)", table, family="bernoulli", **design).fit(method="quadrature", nodes=15)
    np.testing.assert_allclose(fit.coefficients()[["estimate", "se"]], np.c_[theta, se][:2], rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(fit.group_sd().iloc[0, :2], [theta[2], se[2]], rtol=0.05)


@pytest.mark.slow
def test_a_weighted_multilevel_posterior_agrees_with_its_fit(table):
    model = bj.Multilevel("y ~ x + (1 | psu)", table, family="bernoulli", survey={"weights": "group_weight"})
    found = model.sample(500, tune=300, chains=2, random_seed=0, progressbar=False).coefficients()
    expected = model.fit(method="quadrature").coefficients()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.15)
    np.testing.assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=0.3)
    with pytest.raises(bj.InputError, match="marginal log-likelihood"):
        model.to_pymc()
