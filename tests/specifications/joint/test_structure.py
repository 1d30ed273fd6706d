"""Endogenous treatments, selection, effects and correlation penalties."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesjoint as bj
from tests.support import assert_same_tables, load

CORRELATIONS = [0.5, -0.4, 0.3]


def errors(n, seed):
    rng = np.random.default_rng(seed)
    r12, r13, r23 = CORRELATIONS
    covariates = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z1", "z2"])
    return covariates, rng.multivariate_normal(np.zeros(3), [[1, r12, r13], [r12, 1, r23], [r13, r23, 1]], n).T


def assert_near(found, truth, in_se=3):
    assert np.max(np.abs(found["estimate"] - truth) / found["se"]) < in_se


@pytest.fixture(scope="module")
def mediated():
    """Treatment d, mediator m and outcome y, with every potential outcome known."""
    data, (e1, e2, e3) = errors(6000, 0)

    def mediator(d):
        return 1 * (-0.4 + 1.2 * d + data["z2"] + e2 > 0)

    def outcome(d, m):
        return 1 * (-0.6 + 0.5 * d + 0.9 * m + 0.3 * data["x"] + 0.6 * d * data["x"] + e3 > 0)

    data["d"] = 1 * (0.3 * data["x"] + data["z1"] + e1 > 0)
    data["m"] = mediator(data["d"])
    data["y"] = outcome(data["d"], data["m"])
    data["total"] = outcome(1, mediator(1)) - outcome(0, mediator(0))
    data["direct"] = outcome(1, data["m"]) - outcome(0, data["m"])
    data = data.assign(side=np.where(data["x"] > 0, "right", "left"), w=np.exp(data["x"] / 2))
    return data, bj.JointBinary(["y ~ d * x + m", "d ~ x + z1", "m ~ d + z2"], data).fit()


@pytest.mark.slow
def test_total_effects_match_the_potential_outcomes(mediated):
    data, fit = mediated
    total = fit.ate("d", "y", effect="total")
    assert total.name == "total effect of d on y"
    assert_near(total, data["total"].mean(), 2)
    assert total["estimate"] > fit.ate("d", "y")["upper"]


@pytest.mark.parametrize("effect", ["direct", "total"])
def test_effects_on_the_treated_match_the_potential_outcomes(mediated, effect):
    data, fit = mediated
    assert_near(fit.ate("d", "y", effect=effect, treated=True), data.query("d == 1")[effect].mean(), 2)


def test_the_direct_effect_follows_the_formula_with_weights_and_groups(mediated):
    data, fit = mediated
    change = fit.predict(data.assign(d=1))["y"] - fit.predict(data.assign(d=0))["y"]
    assert fit.ate("d", "y")["estimate"] == pytest.approx(change.mean())
    expected = (change * data["w"]).groupby(data["side"]).sum() / data["w"].groupby(data["side"]).sum()
    assert_same_tables(fit.ate("d", "y", weights="w", by="side")["estimate"], expected, 1e-12)
    assert fit.ate("d", "y", data=data.head(9))["estimate"] == pytest.approx(change[:9].mean())


def test_by_smooths_of_a_yes_no_treatment_are_recomputed(births):
    data = births.assign(smoker=births["smoker"].map({0: "no", 1: "yes"}))
    fit = bj.JointBinary("low_weight ~ smoker + s(age, by=smoker)", data).fit()
    change = fit.predict(data.assign(smoker="yes")) - fit.predict(data.assign(smoker="no"))
    assert fit.ate("smoker", "low_weight")["estimate"] == pytest.approx(change["low_weight"].mean())


def test_the_naive_estimate_is_the_single_equations(mediated):
    data, fit = mediated
    table, alone = fit.ate("d", "y", naive=True), bj.JointBinary("y ~ d * x + m", data).fit().ate("d", "y")
    assert table.loc["naive", "estimate"] == pytest.approx(alone["estimate"], abs=1e-6)
    assert table.loc["naive", "upper"] < table.loc["joint", "lower"]


def test_marginal_effects_have_their_closed_forms(mediated):
    data, fit = mediated
    table, beta = fit.marginal_effects("y")["estimate"], fit.coefficients().loc["y", "estimate"]
    slope = stats.norm.pdf(fit.predict(kind="link")["y"]) * (beta["x"] + beta["d:x"] * data["d"])
    assert table["x", "slope"] == pytest.approx(slope.mean(), rel=1e-7)
    assert table["d", "1 - 0"] == pytest.approx(fit.ate("d", "y")["estimate"])


@pytest.mark.slow
def test_patterns_and_simulation_follow_the_recursion(mediated):
    data, fit = mediated
    joint = fit.predict(data[["x", "z1", "z2"]], "joint")
    np.testing.assert_allclose(joint.sum(axis=1), 1, atol=1e-12)
    assert fit.prevalence("y")["estimate"] == pytest.approx(joint.filter(like="y=1").sum(axis=1).mean())
    for frame in (data, fit.simulate(random_seed=0)):
        shares = frame.groupby(["y", "d", "m"]).size() / len(frame)
        np.testing.assert_allclose(shares, joint.mean(), atol=0.017)


def test_independence_is_tested_by_the_likelihood_ratio(mediated):
    data, fit = mediated
    alone = sum(
        bj.JointBinary(formula, data).fit().loglik for formula in fit.model._specification.source.arguments["formulas"]
    )
    assert list(fit.independence_test()[:2]) == pytest.approx([2 * (fit.loglik - alone), 3])
    one, wald = fit.independence_test(("m", "y")), fit.dependence().loc["y~m"]
    assert one["df"] == 1
    assert one["statistic"] == pytest.approx((wald["estimate"] / wald["se"]) ** 2, rel=0.2)


def test_the_sensitivity_curve_passes_through_the_fit_and_the_naive_estimate(mediated):
    fit = bj.JointBinary(["d ~ x + z1", "y ~ d + s(x)"], mediated[0]).fit()
    estimated = fit.dependence()["estimate"].iloc[0]
    curve = fit.sensitivity("d", "y", [estimated, 0, 0.6])
    assert list(curve["estimate"][:2]) == pytest.approx(list(fit.ate("d", "y", naive=True)["estimate"]), abs=1e-3)
    assert curve["loglik"].idxmax() == estimated
    assert len(fit.plot_sensitivity("d", "y", [-0.5, 0]).axes) == 2


def test_holding_a_later_pair_at_its_estimate_gives_the_fit(mediated):
    fit = mediated[1]
    held = fit.sensitivity("m", "y", [fit.dependence().loc["y~m", "estimate"]]).iloc[0]
    assert [held["loglik"], held["estimate"]] == pytest.approx([fit.loglik, fit.ate("m", "y")["estimate"]], abs=1e-5)


@pytest.mark.slow
def test_selection_with_a_treatment_seen_for_everyone_recovers_the_truth():
    data, (e1, e2, e3) = errors(12_000, 1)
    data["s"], data["d"] = 1 * (0.3 + data["z1"] + e1 > 0), 1 * (-0.2 + data["z2"] + e2 > 0)
    y0, y1 = (1 * (-0.4 + 0.8 * d + 0.5 * data["x"] + e3 > 0) for d in (0, 1))
    everyone = y1.where(data["d"] == 1, y0)
    data["y"] = everyone.where(data["s"] == 1)
    fit = bj.JointBinary(["s ~ z1", "d ~ z2", "y ~ d + x"], data, observed_if={"y": ["s"]}).fit()
    assert fit.n_obs == len(data)
    assert_near(fit.coefficients(), [0.3, 1, -0.2, 1, -0.4, 0.8, 0.5])
    assert_near(fit.dependence(), CORRELATIONS)
    assert_near(fit.ate("d", "y"), (y1 - y0).mean())
    prevalence = fit.prevalence("y", naive=True)
    assert_near(prevalence.loc["joint"], everyone.mean())
    assert prevalence.loc["naive", "upper"] < everyone.mean()


def test_what_is_not_seen_may_be_blank_or_zero_and_needs_no_covariates():
    data = load("double_selection").head(2500).assign(late=lambda d: d["z1"] ** 2)
    formulas, rule = ["y1 ~ v1 + v2 + v3", "y2 ~ v1 + v2", "y3 ~ s(late)"], {"y2": "y1", "y3": "y2"}
    blank = data.assign(
        y2=data["y2"].where(data["y1"] == 1), **{x: data[x].where(data["y2"] == 1) for x in ("y3", "late")}
    )
    first, second = (bj.JointBinary(formulas, frame, observed_if=rule).fit() for frame in (data, blank))
    assert second.n_obs == len(data)
    assert_same_tables(second.coefficients(), first.coefficients(), 1e-9)
    assert second.predict()["y3"].isna().equals(blank["late"].isna())
    drawn = first.simulate(random_seed=0)
    assert drawn["y3"].notna().equals(drawn["y2"] == 1)
    with pytest.raises(bj.InputError, match="the average needs every row, but 'late' is missing"):
        second.prevalence("y3")


def test_a_missing_instrument_is_warned_of(births):
    with pytest.warns(bj.DataWarning, match="Equation 'smoker' has no instrument"):
        bj.JointBinary(["smoker ~ s(age)", "preterm ~ smoker + age"], births)


def test_effects_that_do_not_exist_are_refused(mediated):
    fit = mediated[1]
    with pytest.raises(bj.InputError, match="'y' is not in the equation of 'd'"):
        fit.ate("y", "d")
    with pytest.raises(bj.InputError, match="must be 0/1 or yes/no"):
        fit.ate("x", "y")


def test_the_dependence_curve_averages_the_predictions():
    data = load("varying")
    fit = bj.JointBinary([f"y{m} ~ v1 + z1" for m in "123"], data, dependence=["~ v1 + s(z1)", "1", "~ z1"]).fit()
    curve = fit.dependence_curve("z1", [0.3]).xs("estimate", axis=1, level=1).iloc[0]
    assert_same_tables(curve, fit.predict(data.assign(z1=0.3), "dependence").mean(), 1e-12)
    r12, r13, r23 = fit.predict(data.assign(z1=np.linspace(-50, 50, len(data))), "dependence").to_numpy().T
    assert (1 + 2 * r12 * r13 * r23 - r12**2 - r13**2 - r23**2 > 0).all()


@pytest.mark.parametrize(("scale", "zeros"), [(1.0, 0), (0.1, 1), (0.03, 2), (0.001, 3)])
def test_the_lasso_reaches_the_optimum_that_a_derivative_free_search_finds(scale, zeros):
    from bayesjoint.numerics import cholesky

    formulas = [
        "y3 ~ v1 + z1",
        "y1 ~ v1 + z1",
        "y2 ~ v1 + z1",
    ]  # The weak pair is last, where the kink is curved.
    fit = bj.JointBinary(formulas, load("linear_weak"), priors={"correlation": f"laplace(0, {scale})"}).fit()
    fisher = np.arctanh(fit.dependence()["estimate"].to_numpy())

    def loss(values):
        coefficients = np.r_[fit._fitted.estimate.coefficients[:-3], cholesky.entries(np.tanh(values))]
        return np.nan_to_num(
            np.abs(values).sum() / scale - fit.model._specification.pointwise(coefficients[None]).sum(), nan=1e9
        )

    assert fit.converged
    assert (np.abs(fisher) < 1e-15).sum() == zeros
    assert optimize.minimize(loss, fisher + 0.02, method="Nelder-Mead").fun > loss(fisher) - 1e-7


@pytest.mark.parametrize("prior", ["ridge", "lasso", "adaptive_lasso(2)"])
def test_penalties_combine_with_selection_smooths_and_varying_correlations(prior):
    formulas = ["y1 ~ v1 + s(z1) + v2 + v3", "y2 ~ v1 + z1 + v2", "y3 ~ y2 + v1 + z1"]
    options = {"observed_if": {"y2": "y1", "y3": "y1"}, "dependence": ["~ v1", "1", "1"], "links": "logit"}
    plain = bj.JointBinary(formulas, load("endogenous_selection"), **options)
    fit, unpenalized = plain.rebuilt(correlation_prior=prior).fit(), plain.fit()
    assert fit.converged
    assert fit.aic < unpenalized.aic
    assert fit.dependence()["estimate"].abs().sum() < unpenalized.dependence()["estimate"].abs().sum()
