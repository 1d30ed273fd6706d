"""The naive fit, the test of independence and the sensitivity curve keep the options of their model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from bayesjoint.errors import collected
from tests.support import assert_same_tables

FORMULAS = ["d ~ z + offset(o)", "correlation_y ~ d + s(x)"]


def sample(seed, rows=600, correlation=lambda x: 0.0):
    x, z, v, o, first, second = np.random.default_rng(seed).normal(size=(6, rows))
    error = correlation(x) * first + np.sqrt(1 - correlation(x) ** 2) * second
    d = 1 * (z + o / 3 + first > 0)
    data = pd.DataFrame({"x": x, "z": z, "v": v, "o": o / 3, "d": d, "n": 1 + np.arange(rows) % 3})
    return data.assign(correlation_y=1 * (0.5 * d + np.sin(2 * x) + error > 0), w=1 * (0.5 * x + error > 0))


def test_refits_keep_fixed_smoothing_priors_weights_links_and_offsets():
    data, smoothing = sample(0), {"s(x)": 500.0}
    options = {"weights": "n", "links": "logit", "priors": {"correlation_y: d": "normal(0, 0.2)"}}
    fit = bj.JointBinary(FORMULAS, data, **options).fit(smoothing)
    alone = bj.JointBinary(FORMULAS, data, copula="independent", **options).fit(smoothing)
    assert_same_tables(fit.naive.coefficients(), alone.coefficients())
    held = fit.sensitivity("d", "correlation_y", [0, fit.dependence()["estimate"].iloc[0]])
    assert list(held["loglik"]) == pytest.approx([alone.loglik, fit.loglik])
    gain = fit._fitted.estimate.penalized_loglik - alone._fitted.estimate.penalized_loglik
    assert list(fit.independence_test()) == pytest.approx([2 * gain, 1, stats.chi2.sf(2 * gain, 1)])


def test_a_prior_that_only_the_dependence_had_does_not_stop_a_refit():
    priors = {"v": "normal(0, 1)", "z": "normal(0, 0.05)"}
    fit = bj.JointBinary(["d ~ z", "w ~ x"], sample(1), dependence="~ v", priors=priors).fit()
    alone = bj.JointBinary("d ~ z", sample(1), priors={"z": priors["z"]}).fit()
    assert_same_tables(fit.naive.coefficients().loc["d"], alone.coefficients().loc["d"])


def p_value(data, smoothing=None):
    with collected():
        return bj.JointBinary(["d ~ z", "w ~ x"], data, dependence="~ s(x)").fit(smoothing).independence_test()


def test_smooth_dependence_is_tested_at_a_preset_smoothness_unless_that_is_fixed():
    data = sample(2, 1500, lambda x: 0.5 * np.cos(2 * x))
    assert p_value(data)["p_value"] < 1e-4
    assert p_value(data)["df"] == pytest.approx(4, abs=0.5)
    assert p_value(data, {"s(x)": 1e9})["df"] == pytest.approx(2, abs=0.01)


def test_p_values_with_smooth_dependence_are_uniform_under_independence():
    assert stats.kstest([p_value(sample(seed))["p_value"] for seed in range(15)], "uniform").pvalue > 0.05


def test_independence_under_student_t_is_tested_with_the_gaussian_copula():
    student, gaussian = (
        bj.JointBinary(["d ~ z", "w ~ x"], sample(3, 300), copula=name).fit() for name in ("student_t", "gaussian")
    )
    with pytest.warns(bj.DataWarning, match="zero correlation is not independence"):
        assert_same_tables(student.independence_test(("d", "w")), gaussian.independence_test())
