import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesjoint as bj
from bayesjoint.estimation.integrators.quadrature import Quadrature
from tests.support import assert_same_tables, load

SLOPES = "use ~ age + urban + (1 + urban | district)"
# lme4 1.1-31 on cbpp: the first three conditional modes, their sds, and the profile interval of the sd.
LME4_MODES = [0.5896, -0.2991, 0.4059]
LME4_SDS = [0.3482, 0.3655, 0.2973]
LME4_PROFILE = [0.3461, 1.1]


@pytest.fixture(scope="module")
def women():
    return load("contraception")


@pytest.fixture(scope="module")
def slopes(women):
    return bj.Multilevel(SLOPES, women, family="bernoulli").fit()


@pytest.fixture(scope="module")
def herds():
    return bj.Multilevel("incidence ~ C(period) + (1 | herd)", load("cbpp"), family="binomial", trials="size")


def test_effects_and_intervals_match_lme4(herds):
    fit = herds.fit()
    first = fit.group_effects().loc["herd", "Intercept"].head(3)
    np.testing.assert_allclose(first["estimate"], LME4_MODES, atol=2e-3)
    np.testing.assert_allclose(first["se"], LME4_SDS, atol=2e-3)
    np.testing.assert_allclose(fit.group_sd().iloc[0][["lower", "upper"]], LME4_PROFILE, atol=0.03)
    variance = fit.group_sd()["estimate"].iloc[0] ** 2
    assert fit.icc()["estimate"].iloc[0] == pytest.approx(variance / (variance + np.pi**2 / 3))


def test_equivalent_ways_to_write_a_model_agree(women):
    def loglik(groups, data=women, **options):
        return bj.Multilevel(f"use ~ age + {groups}", data, family="bernoulli", **options).fit().loglik

    women = women.assign(town=1.0 * (women["urban"] == "Y"), place=women["district"].astype(str) + women["urban"])
    assert loglik("(town || district)", women) == pytest.approx(loglik("(1 | district) + (0 + town | district)", women))
    assert loglik("(1 | district/urban)") == pytest.approx(loglik("(1 | place) + (1 | district)", women))
    assert loglik("homdiag(0 + urban | district)") == pytest.approx(loglik("(1 | district:urban)"))
    assert loglik("(1 | district) - 1") < loglik("(1 | district)")
    twice = np.resize([1, 2], len(women))
    repeated = women.loc[women.index.repeat(twice)].sample(frac=1, random_state=0)
    assert loglik("(1 | district)", women.assign(w=twice), weights="w") == pytest.approx(
        loglik("(1 | district)", repeated)
    )


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_unscaled_covariates_change_nothing():
    data = load("grouseticks")
    fits = [
        bj.Multilevel("TICKS ~ HEIGHT + YEAR + (1 + YEAR | LOCATION)", frame, family="poisson").fit()
        for frame in (
            data.assign(YEAR=data["YEAR"] - 96),
            data.assign(YEAR=data["YEAR"] + 1900, HEIGHT=data["HEIGHT"] * 1e6),
        )
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)
    assert_same_tables(fits[0].group_sd().iloc[1], fits[1].group_sd().iloc[1], 1e-3)


def test_a_smooth_beside_group_effects_matches_the_random_effect_smooth(women):
    fit = bj.Multilevel("use ~ s(age) + urban + (1 | district)", women, family="bernoulli").fit("reml")
    other = bj.JointBinary("use ~ s(age) + urban + s(district, bs='re')", women, links="logit").fit("reml")
    ours, theirs = (found.smooth_effect("use", "s(age)") for found in (fit, other))
    assert (abs(ours - theirs)["estimate"] / theirs["se"]).max() < 0.25
    ours, theirs = (found.predict(women.head(40), "link", interval=True)["use"] for found in (fit, other))
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.08)
    table = bj.compare(
        {"groups": fit, "none": bj.JointBinary("use ~ s(age) + urban", women, links="logit").fit()}, folds=3
    )
    assert table.index[0] == table["cv_loglik"].idxmax() == "groups"


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_boundaries_are_named_and_are_no_failure(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(30).repeat(8), "x": np.tile([-1, 1], 120), "flat": np.tile([2, 3, 3, 4], 60)})
    data["tied"] = np.round(np.exp(2 + rng.normal(0, 0.4, 30)[data["g"]] * (1 + data["x"] / 2)))
    fit = bj.Multilevel("flat ~ x + (1 | g)", data, family="poisson").fit(method=method)
    assert fit.converged
    assert fit.boundary == ["the variance of Intercept by g is 0"]
    assert fit.group_sd().iloc[0][["estimate", "lower"]].tolist() == [0, 0]
    assert fit.boundary[0] in str(fit.summary())
    fit = bj.Multilevel("tied ~ x + (x | g)", data, family="poisson").fit(method=method)
    assert fit.converged
    assert fit.boundary == ["the correlation of Intercept and x by g is +1"]
    fit = bj.Multilevel("flat ~ x + (x | g)", data, family="poisson").fit(method=method)
    assert len(fit.boundary) == 2
    assert fit.summary().tables["group_correlations"].isna().all(axis=None)


def test_separation_is_named(women):
    data = women.assign(marker=(women["use"] == 1) & (women["age"] > 15))
    with pytest.warns(bj.ConvergenceWarning, match="Separation.*'use: marker'"):
        assert not bj.Multilevel("use ~ urban + marker + (1 | district)", data, family="bernoulli").fit().converged


def test_predictions_are_conditional_averaged_or_at_zero(slopes, women):
    row, beta = women.iloc[[0]], slopes.coefficients().loc["use", "estimate"]
    fixed = beta @ [1, row["age"].iloc[0], 1]
    own = slopes.group_effects()["estimate"].xs("1", level="level").sum()
    (first, second), correlation = slopes.group_sd()["estimate"], slopes.group_correlations()["estimate"].iloc[0]
    sd = np.sqrt(first**2 + second**2 + 2 * correlation * first * second)
    averaged = integrate.quad(lambda e: special.expit(fixed + sd * e) * stats.norm.pdf(e), -10, 10)[0]
    expected = {"conditional": special.expit(fixed + own), "zero": special.expit(fixed), "averaged": averaged}
    for groups, value in expected.items():
        table = slopes.predict(row, groups=groups, interval=True)["use"].iloc[0]
        assert table["estimate"] == pytest.approx(value, abs=1e-8)
        assert table["lower"] < value < table["upper"]
    with pytest.raises(bj.InputError, match="'district' has levels that the fit did not see: '999' in row 0"):
        slopes.predict(row.assign(district=999))
    assert slopes.predict(row.assign(district=999), new_groups="averaged").iloc[0, 0] == pytest.approx(averaged)


def test_the_caterpillars_are_sorted(slopes):
    panels = slopes.plot_group_effects().axes
    assert [axes.get_title() for axes in panels] == ["district: Intercept", "district: urban[T.Y]"]
    assert (np.diff(panels[0].lines[0].get_ydata()) >= 0).all()


@pytest.mark.slow
def test_the_posterior_matches_importance_sampling_of_the_marginal_likelihood(herds):
    posterior, fit = herds.sample(chains=2, random_seed=0, progressbar=False), herds.fit(method="quadrature")
    proposal = stats.multivariate_t(
        fit._fitted.estimate.coefficients, 1.5 * fit._fitted.estimate.covariance, df=6, seed=0
    )
    points = proposal.rvs(3000)
    points, marginal = points[points[:, -1] > 0], Quadrature(herds._specification.marginal(), 9)
    prior = stats.t.logpdf(points, 4, scale=[3.6, 1.8, 1.8, 1.8, 1.8]).sum(axis=1)
    weights = special.softmax([marginal(point)[0] for point in points] + prior - proposal.logpdf(points))
    draws = posterior._fitted.draws.vectors[:, :5]
    assert (np.abs(draws.mean(axis=0) - weights @ points) / draws.std(axis=0)).max() < 0.15
    assert posterior.group_effects().shape == (15, 4)
    assert posterior.idata["posterior"]["herd_effect"].shape == (2, 1000, 15, 1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("negative ~ (1 | g)", {}, "'negative' has negative counts: -1 in row 0"),
        ("half ~ (1 | g)", {}, "'half' has fractional counts: 0.5"),
        ("y ~ (1 | g)", {"family": "binomial", "trials": "one"}, "'y' is above 'one': 2, 3 in rows 2, 3"),
        ("y ~ (1 | one)", {}, "'one' has one level"),
        ("y ~ (1 | gg)", {}, "unknown column 'gg'. Did you mean 'g'"),
        ("y ~ half", {}, "no group effect"),
        ("y ~ (1 | g) + (half | g)", {}, "'g: Intercept' is in two brackets"),
        ("y ~ half + 1 | g", {}, "its own bracket"),
        ("y ~ (1 | g)", {"family": "binomial"}, "needs trials="),
        ("y ~ (1 | g)", {"link": "logit"}, "unknown link for the poisson family"),
    ],
)
def test_bad_input_is_explained(formula, options, message):
    data = pd.DataFrame(
        {"y": [0, 1, 2, 3], "g": list("aabb"), "one": 1, "negative": [-1, 0, 1, 2], "half": [0.5, 1, 2, 3]}
    )
    with pytest.raises(bj.InputError, match=message):
        bj.Multilevel(formula, data, **{"family": "poisson"} | options)


def test_methods_refuse_what_they_cannot_do(women):
    crossed = bj.Multilevel("use ~ (1 | district) + (1 | livch)", women, family="bernoulli")
    for method, message in (("quadrature", "a single grouping factor"), ("cross_entropy", "two nested ones")):
        with pytest.raises(bj.InputError, match=message):
            crossed.fit(method=method)
    with pytest.raises(bj.InputError, match="25 nodes in 4 dimensions make 390,625 points.* nodes=10 or fewer"):
        bj.Multilevel("use ~ (livch | district)", women, family="bernoulli").fit(method="quadrature", nodes=25)


def test_simulated_groups_recover_the_fit():
    herds, formula, options = bj.datasets.load("cbpp"), "incidence ~ period + (1 | herd)", {"trials": "size"}
    fit = bj.Multilevel(formula, herds, family="binomial", **options).fit()
    many = pd.concat([herds.assign(herd=herds["herd"].astype(str) + f"-{k}") for k in range(60)], ignore_index=True)
    many["incidence"] = fit.simulate(many, random_seed=0)["incidence"]
    again = bj.Multilevel(formula, many, family="binomial", **options).fit()
    assert list(again.group_sd()["estimate"]) == pytest.approx(list(fit.group_sd()["estimate"]), abs=0.08)
    assert list(again.coefficients()["estimate"]) == pytest.approx(list(fit.coefficients()["estimate"]), abs=0.15)


def test_levels_keep_the_order_of_their_values():
    data = load("cbpp").assign(late=lambda d: pd.Categorical(np.where(d["period"] > 2, "a", "z"), ["z", "a"]))
    model = bj.Multilevel("incidence ~ (1 | late:herd)", data[::-1], family="poisson")
    assert model._specification.terms[0].level_labels[:11] == [f"z:{herd}" for herd in range(1, 12)]
