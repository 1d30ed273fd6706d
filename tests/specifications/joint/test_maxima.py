"""Likelihoods with two maxima: the search, its warnings, and profile-likelihood intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesjoint as bj
from bayesjoint.errors import collected
from bayesjoint.estimation.penalized import fit_penalized
from bayesjoint.reports.fitted import at_maximum
from bayesjoint.specifications.joint.dependence import to_taus

FORMULAS = ["d ~ x + z", "y ~ d + x"]


def weak(seed, rows=1500):
    """A treatment with a weak instrument, whose error has a correlation of 0.8 with the outcome's."""
    x, z, u, first, second, third = np.random.default_rng(seed).normal(size=(6, rows))
    d = 1 * (0.15 + 0.1 * x + 0.2 * z + first > 0)
    y = 1 * (-1 + 1.4 * d + 0.2 * x + 0.8 * first + 0.6 * second > 0)
    return pd.DataFrame({"x": x, "z": z, "u": u, "d": d, "y": y, "w": 1 * (u + 0.3 * first + third > 0)})


def curved(seed):
    """An outcome that is quadratic in x, whose linear model has maxima near taus of -0.3 and 0.7."""
    x, z, first, second, u, third = np.random.default_rng(seed).normal(size=(6, 2000))
    d = 1 * (-0.7 + 0.05 * z + first > 0)
    y = 1 * (0.2 - 1.35 * d + 0.6 * x - 0.28 * x**2 + 0.6 * first + 0.8 * second > 0)
    return pd.DataFrame({"x": x, "z": z, "u": u, "d": d, "y": y, "w": 1 * (u + third > 0), "n": 1 + (u > 0)})


def quiet(function, *arguments, **options):
    with collected():
        return function(*arguments, **options)


def from_one_start(model, start=None, held=None):
    """Climb once, with the dependence of d and y perhaps held at a tau."""
    specification = model._specification
    problem = specification.as_fitted(np.ones(len(specification.layout.penalties))).problem()
    if held is not None:
        at = specification.layout.owners.index(("d~y", "Intercept"))
        to_tau = to_taus([at], specification.copula.scales[:1])
        problem.lower[at] = problem.upper[at] = to_tau.backward(held).item()
    return fit_penalized(problem, specification.start() if start is None else start, specification.smoothing_rule(None))


def from_tau(model, tau):
    return from_one_start(model, from_one_start(model, held=tau).coefficients)


@pytest.fixture(scope="module")
def close():
    with pytest.warns(bj.ConvergenceWarning, match="second maximum, only 0.20 lower.* -1.00 rather than 0.37"):
        return bj.JointBinary(FORMULAS, weak(18, 400)).fit()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formulas": [*FORMULAS, "w ~ u"]},
        {"dependence": "~ x"},
        {"copula": "frank"},
        {"links": "logit", "weights": "n"},
        {"priors": {"correlation": "lkj(2)", "y: x": "normal(0, 1)"}},
    ],
    ids=str,
)
def test_the_fit_is_the_higher_of_two_maxima(options, monkeypatch):
    model = bj.JointBinary(data=curved(11), **{"formulas": FORMULAS} | options)
    lower, higher = sorted((from_tau(model, -0.5), from_tau(model, 0.7)), key=lambda found: found.penalized_loglik)
    assert higher.penalized_loglik > lower.penalized_loglik + 0.05
    monkeypatch.setattr(type(model._specification), "start", lambda _: lower.coefficients.copy())
    assert quiet(model.fit).loglik == pytest.approx(higher.loglik, abs=1e-3)


def test_smoothing_parameters_are_chosen_again_at_the_higher_maximum():
    model = bj.JointBinary(["d ~ s(x) + z", "y ~ d + s(x)"], weak(1))
    fit, expected = model.fit(), from_tau(model, 0.6)
    assert fit.loglik > from_one_start(model).loglik + 3
    assert [fit.loglik, fit.edf] == pytest.approx([expected.loglik, expected.edf.sum()], abs=0.02)


@pytest.mark.parametrize("order", [["w ~ u", *FORMULAS], [FORMULAS[1], "w ~ u", FORMULAS[0]]])
def test_each_of_three_correlations_is_searched(order):
    first, other = (bj.JointBinary(formulas, weak(9)).fit() for formulas in ([*FORMULAS, "w ~ u"], order))
    assert other.loglik == pytest.approx(first.loglik, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"correlation_prior": "ridge"},
        {"correlation_prior": "adaptive_lasso"},
        {"priors": {"correlation": "laplace(0, 1)"}},
        {"formulas": ["w ~ u", *FORMULAS], "priors": {"correlation": "laplace(0, 0.5)"}},
    ],
    ids=str,
)
def test_penalized_correlations_are_searched(options):
    fit = bj.JointBinary(data=weak(9), **{"formulas": FORMULAS} | options).fit()
    assert fit.dependence().loc["d~y", "estimate"] == pytest.approx(0.8, abs=0.1)


def test_refits_and_the_samplers_start_are_searched():
    model = bj.JointBinary(FORMULAS, weak(9))
    fit = model.fit()
    assert fit.independence_test()["statistic"] == pytest.approx(2 * (fit.loglik - fit.naive.loglik))
    assert model._specification.posterior_mode().loglik > fit.loglik - 1
    part = model._of(model._specification.reweighted(1.0 * (np.arange(len(weak(9))) < 1200)))
    assert part.fit().loglik == pytest.approx(from_tau(part, 0.6).loglik)


def test_partitions_are_searched():
    import dask.dataframe as dd

    data = weak(9)
    whole, parts = (bj.JointBinary(FORMULAS, table).fit() for table in (data, dd.from_pandas(data, npartitions=2)))
    assert parts.loglik == pytest.approx(whole.loglik)


def test_a_close_second_maximum_is_in_the_summary_and_in_a_saved_file(close, tmp_path):
    assert close.converged
    assert "second maximum" in str(close.summary())
    close.save(tmp_path / "fit.nc")
    with pytest.warns(bj.ConvergenceWarning, match="second maximum"):
        assert bj.load(tmp_path / "fit.nc").problems == close.problems


def test_chains_that_miss_a_second_mode_are_reported(tmp_path):
    model = bj.JointBinary(FORMULAS, curved(5))
    posterior = quiet(model.sample, 40, tune=60, chains=2, random_seed=0, progressbar=False)
    assert "The posterior has a second mode" in posterior.problems[-1]
    posterior.save(tmp_path / "posterior.nc")
    assert quiet(bj.load, tmp_path / "posterior.nc").problems == posterior.problems


def test_a_fit_at_the_lower_maximum_is_exposed_by_its_refits():
    model = bj.JointBinary(FORMULAS, weak(9))
    specification = model._specification
    old = model._fit_type(
        model,
        at_maximum(specification, specification.as_fitted(np.empty(0)), {"smoothing": None}, from_one_start(model)),
    )
    with pytest.warns(bj.ConvergenceWarning, match="Holding the correlation at 0.8 beats this fit"):
        figure = old.plot_sensitivity("d", "y", [-0.5, 0.8])
    assert figure.axes[1].lines[0].get_ydata()[1] > 10
    for report in (old.independence_test, lambda: old.dependence(profile=True)):
        with pytest.warns(bj.ConvergenceWarning, match="beats this fit"):
            report()


def test_a_restricted_model_that_wins_is_not_hidden():
    data = weak(0).assign(forced=-1.0)
    fit = bj.JointBinary(["w ~ u", "d ~ z"], data, dependence="0 + x + offset(forced)").fit()
    with pytest.warns(bj.ConvergenceWarning, match="restricted model beats the full one"):
        test = fit.independence_test()
    assert test["statistic"] < 0
    assert np.isnan(test["p_value"])


@pytest.mark.parametrize("formulas", [FORMULAS, ["w ~ u", *FORMULAS]])
def test_profile_intervals_end_where_held_fits_fall_by_the_critical_value(formulas):
    fit = bj.JointBinary(formulas, weak(9)).fit()
    for pair, row in fit.dependence(profile=True, level=0.9).iterrows():
        held = fit.sensitivity("d", "y", row[["lower", "upper"]].to_numpy(), pair=pair)
        np.testing.assert_allclose(2 * (fit.loglik - held["loglik"]), stats.chi2.ppf(0.9, 1), atol=2e-3)
        assert row["tau_upper"] == pytest.approx(2 / np.pi * np.arcsin(row["upper"]))


def test_a_profile_region_may_have_a_gap_and_reach_the_boundary(close):
    grid = np.linspace(-0.95, 0.9, 12)
    valley = 2 * (close.loglik - quiet(close.sensitivity, "d", "y", grid)["loglik"][:0.3].min())
    with pytest.warns(bj.ConvergenceWarning, match="not one interval: it is -1.000 to"):
        row = close.dependence(profile=True, level=stats.chi2.cdf((valley + 0.4) / 2, 1)).iloc[0]
    assert row["lower"] == row["tau_lower"] == -1
    assert 0.37 < row["upper"] < 1


def test_the_profile_interval_of_a_one_signed_copula():
    data = weak(1, 200).assign(y=lambda frame: 1 - frame["y"])
    fit = bj.JointBinary(["w ~ u", "y ~ x"], data, copula="clayton_90").fit()
    row = fit.dependence(profile=True, level=0.999).iloc[0]
    assert row["lower"] == row["tau_upper"] == 0

    def loss(margins):
        return -fit.model._specification.pointwise(np.append(margins, np.log(row["upper"]))[None]).sum()

    drop = fit.loglik + optimize.minimize(loss, fit._fitted.estimate.coefficients[:-1]).fun
    assert 2 * drop == pytest.approx(stats.chi2.ppf(0.999, 1), abs=1e-3)


def test_varying_dependence_has_no_profile_interval():
    with pytest.raises(bj.InputError, match="needs a constant dependence"):
        bj.JointBinary(["w ~ u", "d ~ z"], weak(0), dependence="~ x").fit().dependence(profile=True)


def test_a_profile_region_beyond_the_range_is_left_blank():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1500), "a": rng.integers(0, 2, 1500)})
    with pytest.warns(bj.ConvergenceWarning, match="runs to"):
        fit = bj.JointBinary(["a ~ x", "b ~ x"], data.assign(b=data["a"])).fit()
    assert fit.dependence(profile=True)[["lower", "upper"]].isna().all(axis=None)
