"""Priors, ArviZ, prior sensitivity, and use inside PyMC."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import bayesjoint as bj
from bayesjoint.bayes.distributions import draw_correlations
from bayesjoint.parameters.priors import Prior
from tests.support import assert_density_is_pymcs, assert_find_map_lands_on, load

# The chains are short, and the tables too small to say much of a correlation.
pytestmark = pytest.mark.filterwarnings("ignore:R-hat|The effective sample size|The default prior of .*correlation")
SHORT = {"draws": 200, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
PAIR = ["low_weight ~ smoker + s(gained, k=5)", "preterm ~ low_weight + age"]
MODELS = {
    "binary": lambda: bj.JointBinary(PAIR, load("births").head(500)),
    "survival": lambda: bj.Survival("time ~ z1", load("censored").head(200), event="event", baseline="spline(5)"),
    "multilevel": lambda: bj.Multilevel(
        "use ~ age + (urban | district)", load("contraception").head(400), family="bernoulli"
    ),
}


@pytest.fixture(scope="module", params=MODELS)
def posterior(request):
    return MODELS[request.param]().sample(**SHORT, target_accept=0.95)


@pytest.mark.filterwarnings("ignore::UserWarning:arviz")
def test_arviz_works_on_the_result_as_it_is(posterior):
    idata = posterior.to_idata(prior=True, predictive=True)
    groups = {"posterior", "sample_stats", "observed_data", "log_likelihood", "log_prior"}
    assert set(idata.children) == groups | {"prior", "prior_predictive", "posterior_predictive"}
    assert set(idata["prior"]) == set(idata["posterior"])
    assert not any("row" in variable.dims for variable in idata["posterior"].values())
    name = next(name for name in idata["posterior"] if name.endswith("_slopes"))
    assert az.summary(idata, var_names=name, round_to=9)["mean"].iloc[0] == pytest.approx(
        posterior.coefficients()["estimate"].iloc[1]
    )
    assert 1 < az.loo(idata).p < 25
    assert next(iter(az.compare({"one": idata, "two": idata}).columns)) == "rank"
    assert az.psense_summary(idata, var_names=name)["likelihood"].gt(0.02).all()
    for plot in (az.plot_trace, az.plot_forest):
        assert plot(idata, var_names=name).viz["figure"].item().axes
    plot = az.plot_ppc_dist if isinstance(posterior.model, bj.Survival) else az.plot_ppc_pava
    assert len(plot(idata).viz["plot"].data_vars) == len(idata["observed_data"])


def test_a_fit_has_the_same_variables_and_its_pareto_k_warns_of_a_poor_approximation(births):
    good = bj.JointBinary(["low_weight ~ smoker", "preterm ~ age"], births).fit()
    assert good.idata["posterior"].attrs["pareto_k"] < 0.7
    assert az.loo(good.idata).p == pytest.approx(5, abs=0.6)
    options = {"links": "logit", "priors": {"coefficients": "normal(0, 20)"}}  # Nearly separated, so very skewed.
    poor = bj.JointBinary("multiple ~ smoker + nonwhite + age + gained", births.head(160), **options).fit()
    with pytest.warns(bj.ConvergenceWarning, match=r"Pareto k .* Use sample\(\)"):
        poor.to_idata()


@pytest.mark.filterwarnings("ignore:These draws come from")
@pytest.mark.parametrize("kind", MODELS)
def test_a_fit_exports_and_its_pymc_model_takes_the_export(kind):
    fit = MODELS[kind]().fit()
    assert fit.idata["log_likelihood"]["outcomes"].shape == (4, 500, fit.n_obs)
    assert {v.name for v in fit.to_pymc().unobserved_RVs if "standardized" not in v.name} <= set(fit.idata["posterior"])


def test_derived_quantities_become_variables_and_can_be_power_scaled():
    posterior = MODELS["binary"]().sample(**SHORT)
    idata = posterior.idata
    idata["posterior"]["effect"] = posterior.ate("low_weight", "preterm", draws=True)
    idata["posterior"]["prevalence"] = posterior.prevalence("low_weight", by="smoker", draws=True)
    assert float(idata["posterior"]["effect"].mean()) == pytest.approx(
        posterior.ate("low_weight", "preterm")["estimate"]
    )
    assert len(az.psense_summary(idata, var_names=["effect", "prevalence"])) == 3
    assert posterior.ate("low_weight", "preterm", naive=True).shape == (2, 4)
    curves = MODELS["survival"]().fit().average(times=[1, 2], at={"z1": [0, 1]}, draws=True)
    assert curves.shape == (4, 500, 4)


def test_the_same_seed_gives_the_same_draws_and_trouble_is_warned_of(births, tmp_path):
    model = bj.JointBinary("preterm ~ s(age)", births.head(200), links="cloglog")
    with pytest.warns(bj.ConvergenceWarning) as caught:
        first, again, other = (
            model.sample(**SHORT | {"draws": 30, "random_seed": seed}, target_accept=0.02) for seed in (1, 1, 2)
        )
    assert first.coefficients().equals(again.coefficients())
    assert not first.coefficients().equals(other.coefficients())
    for advice in ("diverged.*Raise target_accept", "R-hat.*Raise draws", "effective sample size.*Raise draws"):
        assert any(re.search(advice, str(warning.message)) for warning in caught)
    first.save(tmp_path / "diverged.nc")
    with pytest.warns(bj.ConvergenceWarning, match="diverged"):
        assert bj.load(tmp_path / "diverged.nc").divergences == first.divergences > 0


def test_smoothing_parameters_can_be_held_at_the_fits(births):
    model = bj.JointBinary("preterm ~ s(age)", births)
    held = model.sample(**SHORT, smoothing="reml")
    assert held.smooths()["smoothing_parameter"].iloc[0] == pytest.approx(
        model.fit("reml").smoothing_parameters.iloc[0]
    )
    assert "preterm_s(age)_sd" not in held.idata["posterior"]


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.slow
def test_pymcs_own_sampler_and_nutpie_on_the_pymc_model_agree_with_ours(births):
    model = bj.JointBinary(["low_weight ~ smoker", "preterm ~ 1"], births.head(500))
    options = SHORT | {"draws": 500}
    ours, theirs = (model.sample(**options, sampler=name).dependence().iloc[0] for name in ("nutpie", "pymc"))
    assert theirs["estimate"] == pytest.approx(ours["estimate"], abs=0.25 * ours["se"])
    # A fallback to numba's object mode would warn, and fail this test.
    direct = pm.sample(model=model.to_pymc(), nuts_sampler="nutpie", compute_convergence_checks=False, **options)
    assert float(direct["posterior"]["correlation"].mean()) == pytest.approx(ours["estimate"], abs=0.25 * ours["se"])


def test_a_stated_prior_holds_in_the_fit(births):
    fit = bj.JointBinary("preterm ~ age + smoker", births, links="logit", priors={"age": "normal(0.05, 0.01)"}).fit()
    design, signs = np.c_[np.ones(len(births)), births[["age", "smoker"]]], 2 * births["preterm"].to_numpy() - 1

    def loss(beta):
        return -special.log_expit(signs * (design @ beta)).sum() - stats.norm.logpdf(beta[1], 0.05, 0.01)

    expected = optimize.minimize(loss, np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}).x
    np.testing.assert_allclose(fit.coefficients()["estimate"], expected, atol=1e-5)
    assert 2 < fit.edf < 2.5


def test_the_most_specific_key_wins_and_the_model_shows_it(births):
    priors = {
        "coefficients": "normal(0, 3)",
        "preterm": {"coefficients": "cauchy(0, 1)", "age": "normal(0, 0.1)"},
        ("low_weight", "Intercept"): "normal(-1, 0.5)",
        "sd": "exponential(4)",
        "low_weight: sd(s( gained, k=5))": "lognormal(-2, 1)",
        "correlation": "normal(0.2, 0.3)",
    }
    model = bj.JointBinary([PAIR[0] + " + s(age, k=4)", "preterm ~ age + nonwhite"], births, priors=priors)
    shown = " ".join(repr(model).split())
    for line in [
        "low_weight: smoker normal(0, 3) *",
        "preterm: age normal(0, 0.1) *",
        "preterm: nonwhite cauchy(0, 1) *",
        "preterm: Intercept student_t(4, 0, 2) ",
        "low_weight: sd(s(gained)) lognormal(-2, 1) *",
        "low_weight: sd(s(age)) exponential(4) *",
    ]:
        assert line in shown
    assert_density_is_pymcs(model)
    assert_find_map_lands_on(model.fit())
    with pytest.raises(bj.InputError, match="cannot use the stated prior"):
        model.fit("aic")


def test_a_prior_keeps_a_group_variance_off_zero_and_cures_separation(births):
    data = births.assign(g=np.arange(len(births)) % 7, marker=(births["preterm"] == 1) & (births["age"] > 35))
    priors = {"sd": "half_normal(1)", "marker": "normal(0, 2)"}
    fit = bj.Multilevel("preterm ~ marker + (1 | g)", data, family="bernoulli", priors=priors).fit()
    assert fit.converged
    assert fit.group_sd()["estimate"].iloc[0] > 0.05


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"smokr": "normal(0, 1)"}, "unknown key of priors 'smokr'. Did you mean 'smoker'"),
        ({"preterm: smoker": "normal(0, 1)"}, "unknown key of priors"),
        ({"smoker": "gamma(1, 1)"}, "unknown prior for a coefficient 'gamma'"),
        ({"smoker": "normal(0)"}, r"must be normal\(mean, sd\)"),
        ({"sd": "half_normal(-1)"}, "scale must be positive"),
        ({"smoker": 1}, "write a prior as a string"),
    ],
)
def test_a_bad_prior_is_explained(births, priors, message):
    with pytest.raises(bj.InputError, match=message):
        bj.JointBinary(PAIR, births, priors=priors)


def test_default_priors_give_sensible_prior_predictive_draws():
    shares = (
        MODELS["binary"]()
        .sample(**SHORT)
        .to_idata(prior=True)["prior_predictive"]
        .to_dataset()
        .to_dataarray()
        .mean("row")
    )
    assert 0.6 < float(((shares > 0.02) & (shares < 0.98)).mean()) < 0.98


def test_lkj_draws_have_their_known_margins():
    rng = np.random.default_rng(0)
    draws = np.array([draw_correlations(Prior("lkj", (2.0,)), np.ones(3), rng) for _ in range(3000)])
    for margin in draws.T:
        assert stats.kstest((margin + 1) / 2, stats.beta(2.5, 2.5).cdf).pvalue > 0.005


def test_prior_sensitivity_tabulates_and_plots_refits_from_other_processes(births):
    model, priors = bj.JointBinary(PAIR, births), {"flat": {}, "tight": {"correlation": "normal(0, 0.05)"}}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        table, figure = bj.prior_sensitivity(model, priors, lambda fit: fit.dependence(), executor=executor)
    expected = model.rebuilt(priors=priors["tight"]).fit().dependence()["estimate"].iloc[0]
    assert table.loc[("low_weight~preterm", "tight"), "estimate"] == pytest.approx(expected)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["flat", "tight"]
    priors = {"wide": {}, "tight": {"age": "normal(0.1, 0.001)"}}
    table = bj.prior_sensitivity(
        bj.JointBinary("preterm ~ age", births), priors, "preterm: age", method="sample", **SHORT | {"draws": 800}
    ).table
    assert table["shift"].iloc[1] > 10


def test_the_exported_distribution_has_the_models_likelihood_and_draws(births):
    links = ["logit", "probit", "cloglog"]
    fit = bj.JointBinary(["multiple ~ age", "low_weight ~ smoker", "preterm ~ gained"], births, links=links).fit()
    predictors, (r12, r13, r23) = fit.predict(kind="link"), fit.dependence()["estimate"]
    with pm.Model() as model:
        matrix = np.array([[1, r12, r13], [r12, 1, r23], [r13, r23, 1]])
        variable = bj.MultivariateBinary(
            "y", list(predictors.to_numpy().T), matrix, links=links, observed=births[list(predictors)]
        )
    assert model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(fit.loglik)
    patterns = pm.draw(variable, 50, random_seed=0, mode="FAST_COMPILE") @ [4, 2, 1]
    np.testing.assert_allclose(
        np.bincount(patterns.ravel()) / patterns.size, fit.predict(kind="joint").mean(), atol=0.004
    )
