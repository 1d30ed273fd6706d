"""Stated priors in the fit of a marked process."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize

import bayesjoint as bj
from bayesjoint.specifications.marked.fitting import Penalized, pivots_of

XI = [1e-4, 1e-5, 1e-4, 1e-5]
NOISE = ("value", "sd(noise)")
#: Those of the first kind mean the same under any pivots.
PRIORS = [
    {"intensity: Intercept": "normal(2, 0.1)", "value: log_noise": "cauchy(0, 0.2)", "trend(mean)": "normal(0, 0.05)"},
    {"scores: factor": "normal(0, 0.1)", "trend(components)": "student_t(3, 0, 0.1)"},
]


def model(priors=None):
    data = bj.datasets.simulate_marked_process(50, rate=15, random_seed=1)
    columns = {"subject": "subject", "time": "time", "value": "value", "domain": (0, 1)}
    return bj.MarkedProcess(data, **columns, components=(1, 1), knots=1, priors=priors)


@pytest.mark.parametrize("priors", PRIORS)
@pytest.mark.parametrize("smoothing", [XI, None])
def test_the_fit_is_the_mode_of_its_pymc_model(priors, smoothing):
    fit = model(priors).fit(smoothing)
    assert fit.converged
    assert fit.loglik < model().fit(fit.smoothing_parameters).loglik - 1
    graph = fit.to_pymc()
    slope = graph.compile_fn(graph.dlogp(jacobian=False), mode="FAST_COMPILE")
    blocks = fit._fitted.specification.fitted_blocks(fit._fitted.estimate)

    def steepest(vector):
        values = {x.name: x.values[0] for b in blocks for x in b.variables(vector[None], fit._fitted.smoothing_draws)}
        return np.abs(slope(pm.initial_point.make_initial_point_fn(model=graph, overrides=values)(0))).max()

    assert steepest(fit._fitted.estimate.coefficients) < 1e-3 < 1 < steepest(fit._fitted.draws.vectors[0])


def test_the_mode_and_its_height_are_scipys():
    fit = model({"scores: factor": "normal(0, 0.1)", "value: log_noise": "normal(0, 0.1)"}).fit(XI)
    start = model().fit()._fitted.estimate
    process = fit.model._specification.loglik
    penalized = Penalized(process, fit._fitted.estimate.smoothing_parameters)
    free = ~pivots_of(start)

    def loss(values):
        vector = start.coefficients.copy()
        vector[free] = values
        return (vector[-4:] ** 2).sum() / 0.02 - penalized(vector)[0]

    found = optimize.minimize(loss, start.coefficients[free], jac="3-point")
    estimate = fit._fitted.estimate
    np.testing.assert_allclose(estimate.coefficients[free], found.x, atol=1e-4)
    assert estimate.penalized_loglik == pytest.approx(-found.fun, abs=1e-6)
    assert fit.loglik == pytest.approx(process.score(estimate.coefficients)[0], abs=1e-8)


def test_a_tight_prior_holds_a_coefficient_in_the_fit_the_bootstrap_and_a_saved_file(tmp_path):
    plain = model().fit(XI)
    fit = model({"value: log_noise": "normal(-0.5, 0.001)"}).fit(XI)
    expected = np.exp(-0.5) * fit.model._specification.subjects.values.std()
    fit.save(tmp_path / "fit.nc")
    for result in (fit, fit.bootstrap(4), bj.load(tmp_path / "fit.nc").bootstrap(4)):
        row = result.coefficients().loc[NOISE]
        np.testing.assert_allclose(row[["estimate", "lower", "upper"]], expected, rtol=3e-3)
    assert fit.coefficients().loc[NOISE, "se"] == pytest.approx(0.001 * expected, rel=0.02)
    assert fit._fitted.estimate.edf[-1] < 0.01 < 0.99 < plain._fitted.estimate.edf[-1]
    draws = fit._fitted.draws.vectors[:5]
    np.testing.assert_allclose(fit._log_priors(draws) - plain._log_priors(draws), -((draws[:, -1] + 0.5) ** 2) / 2e-6)


def test_a_prior_on_the_factor_has_the_samplers_pivots_and_holds_in_the_bootstrap():
    tight = model({"scores: factor": "normal(0, 0.02)"})
    fit = tight.fit(XI)
    sampled = tight._specification.as_sampled(None).posterior_mode()
    np.testing.assert_array_equal(pivots_of(fit._fitted.estimate), pivots_of(sampled))
    spreads = [np.linalg.norm(result.bootstrap(6)._refits[:, -4:-1], axis=1) for result in (fit, model().fit(XI))]
    assert spreads[0].max() < spreads[1].min()


def test_priors_on_the_standard_deviations_set_the_smoothing():
    def sds(priors, smoothing=None):
        fit = model(priors).fit(smoothing)
        assert fit.converged
        return fit._fitted.estimate.smoothing_parameters**-0.5

    assert sds({"value: sd(mean)": "fixed(0.3)"})[2] == pytest.approx(0.3)
    np.testing.assert_allclose(sds({"sd": f"lognormal({np.log(0.3)}, 0.005)"}), 0.3, rtol=5e-3)
    np.testing.assert_allclose(sds({"sd": "lognormal(0, 1000)"})[2], sds(None)[2], rtol=0.02)
    np.testing.assert_allclose(sds({"sd": "fixed(0.3)"}, XI), sds(None, XI))
    with pytest.raises(bj.InputError, match="'aic' cannot use the stated prior"):
        model({"sd": "half_normal(1)"}).fit("aic")


def test_prior_sensitivity_moves_a_fit_as_normal_theory_says():
    plain = model().fit(XI)._fitted.estimate
    mean = plain.coefficients[-1]
    se = np.sqrt(plain.covariance[-1, -1])
    priors = {"default": {}, "as strong as the data": {"value: log_noise": f"normal({mean + 2 * se}, {se})"}}
    table = bj.prior_sensitivity(model(), priors, "value: sd(noise)", smoothing=XI).table
    assert table["converged"].all()
    np.testing.assert_allclose(table["shift"], [0, 1], atol=0.08)
    assert table["se"].iloc[1] / table["se"].iloc[0] == pytest.approx(np.sqrt(0.5), rel=0.08)
