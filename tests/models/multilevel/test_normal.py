"""Gaussian and lognormal responses, against dense linear algebra and R."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from bayesjoint.errors import collected
from bayesjoint.estimation import compression
from bayesjoint.estimation.linear_mixed import Restricted
from tests.support import differences

SLOPES = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(scope="module")
def sleep():
    return bj.datasets.load("sleep")


@pytest.fixture(scope="module")
def data():
    rng, size = np.random.default_rng(0), 150
    table = pd.DataFrame({"g": rng.integers(12, size=size), "h": rng.integers(5, size=size)})
    table = table.assign(
        x=rng.normal(size=size), u=rng.uniform(size=size), w=rng.integers(1, 4, size), arm=table["g"] % 2
    )
    effects = rng.normal(size=(3, 12))
    groups = effects[0, table["g"]] + 0.6 * effects[1, table["g"]] * table["x"] + effects[2, table["h"]]
    return table.assign(y=3 + table["x"] + np.sin(5 * table["u"]) + groups + np.exp(table["u"]) * rng.normal(size=size))


def gaussian(formula, table, **options):
    return bj.Multilevel(formula, table, family="gaussian", **options)


def numbers(fit):
    return np.r_[fit.coefficients().to_numpy().ravel(), fit.group_sd()["estimate"], fit.loglik]


@pytest.mark.parametrize("reml", [True, False])
def test_the_likelihood_and_the_errors_are_those_of_the_dense_model(data, reml):
    fit = gaussian("y ~ x + arm + (x || g) + (1 | h)", data, dispersion="~ u").fit(reml=reml)
    table, sds = fit.coefficients(), fit.group_sd()["estimate"].to_numpy()
    g, h, x, y = (data[name].to_numpy() for name in "ghxy")
    own = np.exp(2 * np.polyval(table.loc["log_sd(y)", "estimate"][::-1], data["u"]))
    variance = (g[:, None] == g) * (sds[0] ** 2 + sds[1] ** 2 * np.outer(x, x)) + (h[:, None] == h) * sds[2] ** 2
    variance += np.diag(own)
    design = np.column_stack([np.ones(len(y)), x, data["arm"]])
    information = design.T @ np.linalg.solve(variance, design)
    estimates = np.linalg.solve(information, design.T @ np.linalg.solve(variance, y))
    restriction = (3 * np.log(2 * np.pi) - np.linalg.slogdet(information)[1]) / 2
    assert fit.loglik == pytest.approx(
        stats.multivariate_normal.logpdf(y, design @ estimates, variance) + reml * restriction
    )
    np.testing.assert_allclose(table.loc["y", "estimate"], estimates, atol=1e-6)
    np.testing.assert_allclose(table.loc["y", "se"], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-6)


def test_the_restricted_gradient_is_exact(data):
    specification = gaussian(
        "y ~ x + s(u, k=5) + (x | g) + (1 | h)", data, dispersion="~ u", weights="w"
    )._specification
    point = np.random.default_rng(1).uniform(0.2, 0.6, len(specification.layout))
    restricted = Restricted(specification.marginal()).under(np.diag(3 * specification.layout.penalties[0]))
    np.testing.assert_allclose(restricted(point)[1], differences(lambda x: restricted(x)[0], point), atol=1e-5)


def test_a_balanced_design_has_the_t_tests_of_its_group_means(sleep):
    table = sleep.assign(arm=sleep["Subject"] > 334)
    found = gaussian("Reaction ~ arm + (1 | Subject)", table).fit().coefficients().iloc[1]
    means = table.groupby("Subject").mean()
    test = stats.ttest_ind(*(means.loc[means["arm"] == arm, "Reaction"] for arm in (1, 0)))
    assert found["df"] == pytest.approx(16, rel=1e-3)
    assert found["p_value"] == pytest.approx(test.pvalue, rel=1e-3)
    assert found["upper"] == pytest.approx(test.confidence_interval().high, rel=1e-3)


@pytest.mark.parametrize(("reml", "expected"), [(True, [10.13954, 12.23316]), (False, [10.68707, 13.07738])])
def test_degrees_of_freedom_are_lmertests(sleep, reml, expected):
    """The values are lmerTest 3.1-3's."""
    found = gaussian(SLOPES, sleep[np.arange(180) % 7 < 4].head(80)).fit(reml=reml).coefficients()
    np.testing.assert_allclose(found.loc["Reaction", "df"], expected, rtol=2e-3)


def test_a_smooth_by_reml_is_mgcvs(sleep):
    """The values are mgcv 1.8-41's for s(Days, k=5) + s(Subject, bs="re") by REML."""
    table = sleep.assign(y=sleep["Reaction"] + 25 * np.sin(sleep["Days"] / 1.5))
    fit = gaussian("y ~ s(Days, k=5) + (1 | Subject)", table).fit()
    found = [fit.smooths()["edf"].item(), fit.group_sd()["estimate"].item(), fit.dispersion()["estimate"].item()]
    np.testing.assert_allclose(found, [3.577578, 37.11602, 31.08429], rtol=1e-3)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-9), (0, 1e9), (1e7, 1)])
def test_the_responses_unit_and_origin_change_nothing(sleep, origin, unit):
    plain = gaussian(SLOPES, sleep).fit()
    moved = gaussian(SLOPES, sleep.assign(Reaction=origin + unit * sleep["Reaction"])).fit()
    np.testing.assert_allclose(moved.group_sd() / unit, plain.group_sd(), rtol=1e-3)
    np.testing.assert_allclose(moved.coefficients()["df"], plain.coefficients()["df"], rtol=1e-3)
    assert moved.loglik == pytest.approx(plain.loglik - 178 * np.log(unit), abs=1e-4)


def test_variances_are_found_beside_an_overwhelming_fixed_effect(sleep):
    plain = gaussian(SLOPES, sleep).fit()
    steep = gaussian(SLOPES, sleep.assign(Reaction=sleep["Reaction"] + 1e7 * sleep["Days"])).fit()
    np.testing.assert_allclose(steep.group_sd(), plain.group_sd(), rtol=1e-3)


def test_a_lognormal_response_is_the_gaussian_of_its_logarithm(sleep):
    fit = bj.Multilevel(SLOPES, sleep, family="lognormal").fit()
    logged = gaussian(SLOPES, sleep.assign(Reaction=np.log(sleep["Reaction"]))).fit()
    np.testing.assert_allclose(numbers(fit)[:-1], numbers(logged)[:-1], rtol=1e-5)
    assert fit.loglik == pytest.approx(logged.loglik - np.log(sleep["Reaction"]).sum())


@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
@pytest.mark.parametrize(
    ("groups", "options"), [("(x | g) + (1 | arm)", {"weights": "w"}), ("(x | g)", {"robust": True})]
)
def test_sufficient_statistics_give_the_fit_of_the_rows(data, family, groups, options, monkeypatch):
    table = data.assign(y=np.exp(data["y"] / 4), x=2000 + data["x"])
    with collected(bj.DataWarning):
        model = bj.Multilevel(f"y ~ x + s(u, k=5) + offset(u / 9) + {groups}", table, family=family, **options)
        whole = model.fit()
        monkeypatch.setattr(compression, "_FEWEST_ROWS", 0)
        specification = model._specification
        scalings = [each.standardization for each in specification.covariances]
        assert compression.compressed(specification.loglik, specification.family, specification.start(), scalings)
        np.testing.assert_allclose(numbers(model.fit()), numbers(whole), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("reml", [True, False])
def test_every_method_finds_the_exact_maximum(sleep, reml):
    model = gaussian("Reaction ~ Days + (1 | Subject)", sleep.head(60))
    exact = model.fit(reml=reml)
    np.testing.assert_array_equal(numbers(model.fit(reml=reml, method="quadrature")), numbers(exact))
    searched = model.fit(reml=reml, method="cross_entropy", cross_entropy={"candidates": 200, "importance_draws": 16})
    assert searched.loglik == pytest.approx(exact.loglik, abs=0.01)
    assert searched.group_sd()["estimate"].item() == pytest.approx(exact.group_sd()["estimate"].item(), rel=0.03)


def test_restricted_likelihoods_are_ranked_only_under_the_same_fixed_effects(sleep):
    slopes, intercepts = gaussian(SLOPES, sleep), gaussian("Reaction ~ Days + (1 | Subject)", sleep)
    assert bj.compare({"slopes": slopes.fit(), "intercepts": intercepts.fit()}).index[0] == "slopes"
    others = {
        "fixed effects differ": gaussian("Reaction ~ 1 + (1 | Subject)", sleep).fit(),
        "their fixed effects": intercepts.rebuilt(sleep.assign(Days=24 * sleep["Days"])).fit(),
        "the others are not": intercepts.fit(reml=False),
        "families differ": intercepts.rebuilt(family="lognormal").fit(),
    }
    for words, other in others.items():
        with pytest.raises(bj.InputError, match=f"{words}.*reml=False"):
            bj.compare([slopes.fit(), other])
    alone = bj.Joint("Reaction ~ Days", sleep, families="gaussian").fit()
    fits = {"normal": intercepts.fit(reml=False), "gamma": intercepts.rebuilt(family="gamma").fit(), "alone": alone}
    assert list(bj.compare(fits, folds=None).index) == ["gamma", "normal", "alone"]


def test_variances_that_the_rows_cannot_tell_apart_are_named(sleep):
    with pytest.raises(bj.InputError, match="'row' has one row a level"):
        gaussian("Reaction ~ (1 | row)", sleep.assign(row=range(180)))
    with collected() as messages:
        gaussian(SLOPES, sleep[sleep["Days"].isin([0, 5])]).fit()
        gaussian("y ~ Days + (1 | Subject)", sleep.assign(y=sleep["Subject"] % 7)).fit()
    assert any("from the rows' own" in message for message in messages)
    assert any("no scatter" in message for message in messages)
    with pytest.raises(bj.InputError, match="fit the response exactly"):
        gaussian(SLOPES, sleep.assign(Reaction=2 * sleep["Days"]))
