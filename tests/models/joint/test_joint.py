"""`Joint`: its agreement with `JointBinary`, its freedom from units, its posterior, and bad input."""

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from tests.joint_truth import treated_sample
from tests.support import assert_density_is_pymcs, assert_objective_derivatives, assert_same_tables, load

FORMULAS = ["d ~ x + z", "y ~ d + x"]
NUTS = {"tune": 300, "chains": 2, "random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("copula", ["gaussian", "clayton"])
def test_binary_responses_are_as_in_joint_binary(births, copula):
    formulas = ["low_weight ~ smoker + s(gained)", "preterm ~ smoker"]
    ours = bj.Joint(formulas, births, families="bernoulli", copula=copula).fit()
    theirs = bj.JointBinary(formulas, births, copula=copula).fit()
    assert str(ours.summary()) == str(theirs.summary())
    assert ours.predict(kind="mean").equals(theirs.predict())


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma"])
@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_a_responses_unit_changes_nothing(family, unit):
    table = treated_sample(family, 600)
    options = {"families": ["bernoulli", family], "dispersion": {"y": "~ s(x, k=4)"}}
    models = [
        bj.Joint(["d ~ x + z", "y ~ d + s(x, k=6)"], table.assign(y=table["y"] * u), **options) for u in (1, unit)
    ]
    plain, scaled = (model.fit() for model in models)
    assert scaled.converged
    assert scaled.loglik == pytest.approx(plain.loglik - len(table) * np.log(unit), abs=1e-3)
    assert_same_tables(scaled.smooths()[["edf", "p_value"]], plain.smooths()[["edf", "p_value"]], 1e-3)
    assert_same_tables(scaled.ate("d", "y") / unit, plain.ate("d", "y"), 1e-3)
    factor = unit if family == "gaussian" else 1
    assert_same_tables(scaled.smooth_effect("y", "s(x)") / factor, plain.smooth_effect("y", "s(x)"), 1e-3)
    peaks = [model._specification.as_sampled(None).posterior_mode() for model in models]
    assert peaks[1].loglik == pytest.approx(peaks[0].loglik - len(table) * np.log(unit), abs=1e-3)
    np.testing.assert_allclose(peaks[1].covariance, peaks[0].covariance, atol=1e-5)


def test_a_stated_prior_is_in_the_responses_unit():
    table = treated_sample("gaussian", 200).assign(y=lambda t: 1000 * t["y"])
    priors = {"y: x": "normal(50, 0.01)", "y: Intercept": "normal(-7, 0.01)"}
    fit = bj.Joint("y ~ x", table.assign(x=table["x"] - table["x"].mean()), families="gaussian", priors=priors).fit()
    np.testing.assert_allclose(fit.coefficients().loc["y", ["estimate", "se"]], [[-7, 0.01], [50, 0.01]], rtol=1e-3)


def test_one_gaussian_equation_is_least_squares():
    table = treated_sample("gaussian", 300).assign(y=lambda t: 2e6 + t["y"])
    columns = np.c_[np.ones(300), table[["x", "d"]]]
    expected, (squares,), *_ = np.linalg.lstsq(columns, table["y"] - 2e6)
    fit = bj.Joint("y ~ x + d", table, families="gaussian").fit()
    found = fit.coefficients().loc["y"]
    assert fit.converged
    np.testing.assert_allclose(found["estimate"] - [2e6, 0, 0], expected, atol=1e-5)
    np.testing.assert_allclose(found["se"] ** 2, np.diag(np.linalg.inv(columns.T @ columns)) * squares / 300, 1e-4)


def three_kinds(size=150):
    table = treated_sample("ordinal", size)
    table["amount"] = 500 * treated_sample("gaussian", size)["seen"]
    formulas = ["d ~ x + z", "y ~ x + d", "amount ~ s(x, k=4)"]
    return bj.Joint(formulas, table, families=["bernoulli", "ordinal", "gaussian"], observed_if={"amount": ["d"]})


def test_the_objective_has_its_derivatives_through_the_cut_points():
    specification = three_kinds()._specification
    assert_objective_derivatives(specification.objective(), specification.start() + 0.1)


@pytest.mark.slow
def test_the_sampled_density_is_the_pymc_models():
    assert_density_is_pymcs(three_kinds(60))


def test_the_posterior_agrees_with_the_fit_and_opens_in_arviz():
    table = treated_sample("lognormal", 500)
    model = bj.Joint(["d ~ x + z", "seen ~ x"], table, families=["bernoulli", "lognormal"], observed_if={"seen": ["d"]})
    posterior, fit = model.sample(500, **NUTS), model.fit()
    for report in (lambda result: result.coefficients(), lambda result: result.average("seen").to_frame().T):
        found, expected = report(posterior), report(fit)
        np.testing.assert_allclose((found["estimate"] - expected["estimate"]) / expected["se"], 0, atol=0.35)
        np.testing.assert_allclose(found["se"], expected["se"], rtol=0.2)
    view = posterior.to_idata(predictive=True, response="seen")
    observed, drawn = (np.log(view[group]["seen"]) for group in ("observed_data", "posterior_predictive"))
    assert float(drawn.mean()) == pytest.approx(float(observed.mean()), abs=0.02)


def test_four_binary_responses_have_a_full_likelihood_and_state_its_error():
    table = load("wheeze")
    fit = bj.Joint([f"age{age} ~ smoke" for age in range(7, 11)], table, families="bernoulli").fit()
    patterns = fit.predict(table.head(1), "joint")
    assert patterns.sum(axis=1).item() == pytest.approx(1)
    assert patterns.filter(like="age9=1").sum(axis=1).item() == pytest.approx(
        fit.predict(table.head(1))["age9"].item(), abs=1e-5
    )
    assert "integration error: about" in str(fit.summary())
    drawn = fit.simulate(table.iloc[[0] * 20_000], random_seed=0)
    assert drawn.all(axis=1).mean() == pytest.approx(patterns.iloc[0, -1], abs=0.005)


def test_counts_without_overdispersion_are_named():
    table = treated_sample("bernoulli", 400)
    with pytest.warns(bj.ConvergenceWarning, match="size of 'y' runs to infinity.*'poisson'"):
        fit = bj.Joint("y ~ x", table, families="negative_binomial").fit()
    assert fit.loglik == pytest.approx(bj.Joint("y ~ x", table, families="poisson").fit().loglik, abs=0.02)


def test_identification_by_functional_form_warns():
    with pytest.warns(bj.DataWarning, match="identified by the assumed distribution alone"):
        bj.Joint(["d ~ x", "y ~ d + x"], treated_sample("gaussian", 200), families=["bernoulli", "gaussian"])


def test_only_likelihoods_of_the_same_measure_are_compared():
    table = treated_sample("negative_binomial", 300)
    fits = {
        name: bj.Joint("y ~ x", table, families=name).fit() for name in ("poisson", "negative_binomial", "gaussian")
    }
    with pytest.raises(bj.InputError, match="different outcomes"):
        bj.compare(fits, folds=None)
    del fits["gaussian"]
    assert bj.compare(fits, folds=2).index[0] == "negative_binomial"


def test_an_empty_category_is_announced():
    table = treated_sample("ordinal", 200)
    table["y"] = pd.Categorical(table["y"].astype(int), [0, 1, 2, 2.5, 3], ordered=True)
    with pytest.warns(bj.DataWarning, match="No fitted row of 'y' is 2.5"):
        bj.Joint("y ~ x", table, families="ordinal")


TABLE = treated_sample("gaussian", 60).assign(
    count=np.arange(60) % 5, share=np.linspace(0, 1, 60), word=list("abc") * 20
)


@pytest.mark.parametrize(
    ("formulas", "options", "words"),
    [
        ("y ~ x", {"families": "gamma"}, r"'y' is not above 0: .* in rows \d.*'gaussian'"),
        ("y ~ x", {"families": "poisson"}, "negative counts.*'gaussian'"),
        ("share ~ x", {"families": "beta"}, "in rows 0, 59.*censored="),
        ("count ~ x", {"families": "lognormal"}, "'negative_binomial'"),
        ("count ~ x", {"families": "bernoulli"}, "'negative_binomial' or 'ordinal'"),
        ("word ~ x", {"families": "ordinal"}, "in no known order"),
        ("word ~ x", {"families": "gaussian"}, "must hold numbers"),
        ("y ~ x", {"families": "ordinal"}, "60 categories"),
        ("count ~ 0 + x", {"families": "ordinal"}, "take the intercept's place"),
        ("y ~ x", {"families": "normal"}, "unknown family 'normal'. Did you mean 'gaussian'"),
        ("y ~ x", {"families": "gaussian", "links": "logit"}, "link for the gaussian family"),
        (FORMULAS, {"families": ["bernoulli"]}, "one for each"),
        (FORMULAS, {"families": {"d": "bernoulli"}}, "Equation 'y'.*family"),
        ("y ~ x", {"families": "gaussian", "censored": {"y": {"lower": 0}}}, "beyond its limits.*clip"),
        ("y ~ x", {"families": "gaussian", "censored": {"y": 0}}, "give a dict"),
        ("y ~ x", {"families": "gaussian", "censored": {"y": {"lower": 1, "upper": 0}}}, "below the upper"),
        ("share ~ x", {"families": "gamma", "censored": {"share": {"lower": 0}}}, "no chance of reaching 0"),
        ("d ~ x", {"families": "bernoulli", "censored": {"d": {"lower": 0}}}, "cannot be censored"),
        ("count ~ x", {"families": "poisson", "dispersion": {"count": "~ x"}}, "no dispersion parameter"),
        ("y ~ x", {"families": "gaussian", "dispersion": "~ x"}, "a dict by response"),
        ("y ~ x", {"families": "gaussian", "dispersion": {"y": "~ y"}}, "cycle"),
        (["d ~ z", "y ~ x"], {"families": ["bernoulli", "gaussian"], "observed_if": {"y": ["d"]}}, "not seen. Blank"),
        (["x ~ z", "y ~ z"], {"families": "gaussian", "observed_if": {"y": ["x"]}}, "'x' is not binary"),
        (["x ~ 1", "y ~ 1", "z ~ 1"], {"families": "gaussian", "copula": "frank"}, "only if all are binary"),
    ],
)
def test_bad_input_names_the_cause_and_the_cure(formulas, options, words):
    with pytest.raises(bj.InputError, match=words):
        bj.Joint(formulas, TABLE, **options)


def test_more_than_eight_equations_are_refused():
    table = pd.DataFrame(np.eye(9), columns=list("abcdefghi"))
    with pytest.raises(bj.InputError, match="up to 8 equations"):
        bj.Joint([f"{name} ~ 1" for name in table], table, families="gaussian")


def test_ordinal_and_count_models_of_one_column_are_compared():
    table = treated_sample("ordinal", 300).assign(y=lambda t: 2 * t["y"])
    fits = {name: bj.Joint("y ~ x", table, families=name).fit() for name in ("poisson", "ordinal")}
    assert bj.compare(fits, folds=None).index[0] == "ordinal"
    tobit = bj.Joint("y ~ x", table, families="poisson", censored={"y": {"upper": 6}}).fit()
    with pytest.raises(bj.InputError, match="censored at 6"):
        bj.compare([fits["poisson"], tobit])
