"""Dispersions, extra zeros and categories: their integrals, limits, checks and refusals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from bayesjoint.bayes.sampling import posterior_density
from bayesjoint.errors import collected
from tests.joint_truth import distribution
from tests.support import assert_density_is_pymcs, differences

KINDS = {
    "gaussian": {"family": "gaussian", "dispersion": "~ k"},
    "gamma": {"family": "gamma", "dispersion": "~ x"},
    "beta": {"family": "beta"},
    "ordinal": {"family": "ordinal", "link": "probit"},
    "negative_binomial": {"family": "negative_binomial", "dispersion": "~ k"},
    "inflated": {"family": "poisson", "zero_inflation": "~ x"},
    "both": {"family": "negative_binomial", "zero_inflation": "~ 1"},
}


def sample(groups=30, size=12, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(groups).repeat(size)
    table = pd.DataFrame({"g": g, "h": rng.integers(4, size=len(g)), "x": rng.normal(size=len(g)), "k": g % 2})
    predictor = (0.8 + 0.4 * table["x"] + 0.6 * rng.normal(size=groups)[g]).to_numpy()
    for name in ("gaussian", "gamma", "beta", "ordinal", "negative_binomial", "poisson"):
        table[name] = distribution(name, predictor - 0.8 * (name == "ordinal")).ppf(rng.random(len(g)))
    kept = rng.random(len(g)) > 0.3
    tight = rng.binomial(12, np.minimum(np.exp(predictor) / 20, 0.9))
    # Among small overdispersed counts, extra zeros are barely identified, and NUTS warns that it mixes slowly.
    large = distribution("negative_binomial", predictor + 1.5).ppf(rng.random(len(g)))
    return table.assign(inflated=table["poisson"] * kept, both=large * kept, tight=tight)


DATA = sample()


def model(kind, groups="(1 | g)", table=DATA, **options):
    return bj.Multilevel(f"{kind} ~ x + {groups}", table, **KINDS.get(kind, {}) | options)


def estimates(result):
    return np.r_[result.coefficients()["estimate"], result.group_sd()["estimate"]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("groups", "method"), [("(x | g) + (1 | h)", "laplace"), ("(x | g)", "quadrature")])
def test_the_marginal_gradient_is_exact(kind, groups, method):
    options = {
        "method": method,
        "nodes": 3 if method == "quadrature" else None,
        "cross_entropy": None,
        "random_seed": 0,
    }
    specification = model(kind, groups, DATA.head(96))._specification.with_options(options)
    point = specification.start() + np.random.default_rng(1).uniform(0.1, 0.4, len(specification.layout))
    marginal = specification.marginal()
    np.testing.assert_allclose(marginal(point)[1], differences(lambda x: marginal(x)[0], point), atol=2e-5)
    np.testing.assert_allclose(
        marginal.scores(point).sums(0 * np.unique(marginal.units))[0], marginal(point)[1], atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_search_and_the_sampler_agree_with_quadrature(kind):
    ml = {"reml": False} if kind == "gaussian" else {}
    fit = model(kind).fit(method="quadrature", **ml)
    errors = np.r_[fit.coefficients()["se"], fit.group_sd()["se"]]
    searched = model(kind).fit(method="cross_entropy", cross_entropy={"candidates": 300, "importance_draws": 16}, **ml)
    assert np.abs((estimates(searched) - estimates(fit)) / errors).max() < 0.25
    with collected(bj.DataWarning):
        posterior = model(kind).sample(random_seed=0, progressbar=False)
    assert np.abs((estimates(posterior) - estimates(fit)) / errors).max() < 1


@pytest.mark.parametrize("kind", ["gaussian", "ordinal", "both"])
def test_the_sampled_density_is_pymcs(kind):
    assert_density_is_pymcs(model(kind, table=DATA.head(48)))


def test_draws_of_the_effects_have_their_conditional_covariance():
    fit = model("inflated", "(x | g) + (1 | h) + (1 | k)", DATA.head(96))._specification
    mode = fit.marginal().require_mode(fit.start() + 0.4)
    assert mode.rows[2].max() > 0
    identity = np.eye(len(mode.effects))
    root = np.array([mode.curvature.draw(unit) for unit in identity])
    np.testing.assert_allclose(root.T @ root, [mode.curvature.solve(unit) for unit in identity], atol=1e-12)


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "negative_binomial"}, "the size is infinite.*'poisson'"),
        ({"family": "negative_binomial", "dispersion": "~ k + s(x, k=4)"}, "the size is infinite"),
        ({"family": "poisson", "zero_inflation": "~ 1"}, "no extra zeros.*Leave out"),
        ({"family": "negative_binomial", "zero_inflation": "~ 0 + C(k)"}, "no extra zeros"),
    ],
)
def test_a_parameter_at_its_limit_is_named_and_gives_the_simpler_fit(options, words, method):
    table = DATA.assign(tight=DATA["tight"].clip(1))
    fit, simpler = (model("tight", table=table, **each).fit(method=method) for each in (options, {"family": "poisson"}))
    assert fit.converged
    assert pd.Series(fit.boundary).str.contains(words).any()
    assert fit.loglik == pytest.approx(simpler.loglik, abs=0.01)
    np.testing.assert_allclose(fit.coefficients().loc[["tight"]], simpler.coefficients(), rtol=2e-3, atol=1e-4)
    assert fit.coefficients().drop("tight")["se"].isna().all()
    assert set(fit.dispersion()["estimate"]) <= {0, np.inf}
    np.testing.assert_allclose(fit.predict(groups="averaged"), simpler.predict(groups="averaged"), rtol=1e-3)


@pytest.mark.parametrize(
    ("other", "options"),
    [
        ("negative_binomial", {"family": "negative_binomial", "dispersion": "~ k"}),
        ("inflated", {"family": "poisson", "zero_inflation": "~ k"}),
    ],
)
def test_a_limit_in_some_rows_leaves_the_others_their_estimates(other, options):
    table = DATA.assign(y=np.where(DATA["k"], DATA["tight"].clip(1), DATA[other]))
    fit = model("y", table=table, **options).fit()
    assert fit.converged
    assert fit.boundary[0].endswith("in 180 of the 360 rows")
    (name,) = set(options) - {"family"}
    far = 25 if name == "dispersion" else -25
    held = model("y", table=table.assign(far=far * table["k"]), **options | {name: "~ 1 + offset(far)"}).fit()
    assert np.isnan(fit.coefficients()["se"].iloc[-1])
    np.testing.assert_allclose(fit.coefficients().iloc[:-1], held.coefficients(), rtol=5e-3, atol=1e-3)


def test_an_empty_category_is_named(tmp_path):
    numbers = DATA["ordinal"].replace(3, 4).astype(int)
    labelled = pd.Categorical.from_codes(numbers, list("abcde"), ordered=True)
    with pytest.warns(bj.DataWarning, match="No fitted row of 'ordinal' is 'd'"):
        fit = model("ordinal", table=DATA.assign(ordinal=labelled)).fit()
    fit.save(tmp_path / "fit.nc")
    assert fit.converged
    assert bj.load(tmp_path / "fit.nc").boundary == ["the category 'd' is empty, so its probability is 0"]
    assert list(fit.predict()) == [f"ordinal={each}" for each in "abce"]
    assert set(fit.simulate(random_seed=0)["ordinal"]) == set("abce")
    assert "'3' is empty" in model("ordinal", table=DATA.assign(ordinal=numbers)).fit().boundary[0]


def test_two_categories_are_a_binary_response_whatever_the_origin():
    table = DATA.assign(y=1 * (DATA["ordinal"] > 1), x=2000 + DATA["x"])
    ordinal, binary = (model("y", table=table, family=family).fit() for family in ("ordinal", "bernoulli"))
    assert ordinal.loglik == pytest.approx(binary.loglik)
    np.testing.assert_allclose(ordinal.predict()["y=1"], binary.predict()["y"], atol=1e-6)
    np.testing.assert_allclose(ordinal.marginal_effects().iloc[1], binary.marginal_effects().iloc[0], rtol=0.02)


def test_the_checks_name_the_family_to_try():
    table = sample(60, 30)
    with pytest.warns(bj.DataWarning, match="overdispersed.*family='negative_binomial'"):
        model("negative_binomial", table=table, family="poisson", dispersion=None).fit()
    with pytest.warns(bj.DataWarning, match="overdispersed.*family='negative_binomial'"):
        model("both", table=table, family="poisson").fit()
    with pytest.warns(bj.DataWarning, match="excess zeros.*zero_inflation="):
        model("inflated", table=table, family="negative_binomial", zero_inflation=None).fit()
    for kind in ("negative_binomial", "inflated", "both"):
        assert not model(kind, table=table).fit().summary().problems


@pytest.mark.parametrize("kind", KINDS)
def test_residuals_are_independent_normals_even_in_small_groups(kind):
    with collected(bj.DataWarning):
        values = model(kind, table=sample(600, 3)).fit(method="quadrature", nodes=5).residuals()[kind].to_numpy()
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert values.std() == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(values[::3], values[1::3])[0, 1]) < 0.12


def test_residuals_show_a_wrong_family():
    values = model("gamma", table=sample(100), family="gaussian", dispersion=None).fit().residuals()["gamma"]
    assert stats.kstest(values, "norm").pvalue < 1e-6


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("poisson", {"family": "poisson", "dispersion": "~ x"}, "no dispersion parameter.*negative_binomial"),
        ("gamma", {"zero_inflation": "~ 1"}, "no zeros of its own.*bernoulli"),
        ("ordinal", {"zero_inflation": "~ 1"}, "It takes counts"),
        ("inflated", {"zero_inflation": True}, "zero_inflation: expected a right-hand side"),
        ("inflated", {"zero_inflation": "~ 0"}, "has no terms"),
        ("inflated", {"zero_inflation": "~ x + (1 | g)"}, "brackets go in the mean's formula"),
        ("gamma", {"dispersion": "~ gamma"}, "cannot be a covariate"),
        ("gamma", {"link": "identity"}, "link for the gamma family"),
        ("poisson", {"family": "gamma"}, "is not above 0"),
        ("gamma", {"family": "beta"}, "is not between 0 and 1"),
        ("ordinal", {"groups": "0 + (1 | g)"}, "cut points take the intercept's place"),
        ("ordinal", {"table": DATA.assign(ordinal=2)}, "is 2 in every row"),
        ("gamma", {"table": DATA.assign(gamma=2)}, "is 2 in every row"),
    ],
)
def test_bad_input_is_refused_with_its_cure(kind, options, words):
    with pytest.raises(bj.InputError, match=words):
        model(kind, **options)


def test_reml_is_refused_where_it_has_no_meaning():
    with pytest.raises(bj.InputError, match="'gaussian' and 'lognormal' families only"):
        model("gamma").fit(reml=True)
    with pytest.raises(bj.InputError, match="REML takes no survey weights"):
        model("gaussian", table=DATA.assign(w=1 + DATA["k"]), survey={"weights": "w"}).fit(reml=True)


def test_a_survey_weighted_posterior_of_cut_points_peaks_at_its_mode():
    table = DATA.assign(w=1 + DATA["k"])
    specification = model("ordinal", table=table, survey={"weights": "w"})._specification.as_sampled(None)
    density = posterior_density(specification, specification.posterior_mode())
    assert np.abs(density(np.zeros(len(density)))[1]).max() < 0.5


def test_a_weakly_determined_chance_of_zeros_does_not_spoil_an_effect():
    """The delta method on glmmTMB 1.1.5's fit gives -2.11 with a standard error of 0.37."""
    options = {"family": "negative_binomial", "zero_inflation": "~ mined"}
    fit = bj.Multilevel("count ~ mined + spp + (1 | site)", bj.datasets.load("salamanders"), **options).fit()
    effect = fit.marginal_effects(covariates="mined").iloc[0]
    assert list(effect[["estimate", "se"]]) == pytest.approx([-2.11, 0.37], abs=0.04)
    assert effect["upper"] < -1.2


def test_a_false_peak_of_laplaces_approximation_names_its_cure():
    rng = np.random.default_rng(101)
    g, x = np.arange(90) // 3, rng.normal(size=90)
    y = rng.poisson(np.exp(1.5 + 0.5 * x + 1.3 * rng.normal(size=30)[g])) * (rng.random(90) > 0.3)
    model = bj.Multilevel("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family="poisson", zero_inflation="~ 1")
    with pytest.warns(bj.ConvergenceWarning, match="false peak.*method='quadrature'"):
        assert not model.fit().converged
    assert model.fit(method="quadrature").converged
