"""The C function that nutpie calls is the density, for every model, and chains do not depend on the cores."""

import ctypes

import numpy as np
import pytest

import bayesjoint as bj
from bayesjoint.bayes.callbacks import nutpie_model
from bayesjoint.bayes.sampling import posterior_density
from tests.reports.test_export import marked
from tests.support import load

pytestmark = pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning", "ignore::bayesjoint.DataWarning")

MODELS = {
    "binary": lambda: bj.JointBinary(["preterm ~ s(age, k=5)", "low_weight ~ smoker"], load("births").head(300)),
    "one equation": lambda: bj.JointBinary("preterm ~ smoker", load("births").head(300), links="cloglog"),
    "survival": lambda: bj.Survival("time ~ z1", load("censored").head(200), event="event", baseline="spline(6)"),
    "multilevel": lambda: bj.Multilevel("use ~ (urban | district)", load("contraception"), family="bernoulli"),
    "marked": marked,
}


def density_of(model):
    specification = model._specification.as_sampled(None)
    return posterior_density(specification, specification.posterior_mode())


def from_c(model, point):
    gradient, value = np.empty(len(point)), np.empty(1)
    pointers = [x.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for x in (point, gradient, value)]
    return model.compiled_logp_func.ctypes(len(point), *pointers, model.user_data.ctypes.data), value[0], gradient


@pytest.mark.parametrize("name", MODELS)
def test_the_callback_is_the_density(name):
    density = density_of(MODELS[name]())
    model, parallel = nutpie_model(density)
    assert parallel
    for point in np.random.default_rng(0).normal(size=(3, len(density))):
        status, value, gradient = from_c(model, point)
        assert (status, value) == (0, pytest.approx(density(point)[0], rel=1e-13))
        np.testing.assert_allclose(gradient, density(point)[1], rtol=1e-10, atol=1e-10)
    for wild in (np.nan, 1e300):  # A positive status is a divergence, and a negative one would end the run.
        assert from_c(model, np.full(len(density), wild))[0] > 0


@pytest.mark.parametrize("name", MODELS)
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(name, monkeypatch):
    def draws(cores):
        monkeypatch.setenv("BAYESJOINT_THREADS", cores)
        return MODELS[name]().sample(20, tune=30, chains=3, random_seed=5, progressbar=False)._chains.states

    np.testing.assert_array_equal(draws("1"), draws("3"))


def test_a_kernel_that_is_not_compiled_is_called_through_python():
    three = ["preterm ~ 1", "low_weight ~ 1", "smoker ~ 1"]
    patterns = load("births").groupby(["preterm", "low_weight", "smoker"]).size().reset_index(name="count")
    assert nutpie_model(density_of(bj.JointBinary(three[:2], patterns, weights="count", copula="frank")))[1]
    model = bj.JointBinary(three, patterns, weights="count", copula="frank")
    assert not nutpie_model(density_of(model))[1]
    posterior = model.sample(100, tune=100, chains=1, random_seed=0, progressbar=False)
    np.testing.assert_allclose(posterior.coefficients()["estimate"], model.fit().coefficients()["estimate"], atol=0.05)


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_the_statistics_have_arvizs_names(sampler):
    posterior = MODELS["one equation"]().sample(20, tune=20, chains=1, sampler=sampler, progressbar=False)
    names = {"diverging", "energy", "lp", "acceptance_rate", "n_steps", "tree_depth", "reached_max_treedepth"}
    assert names <= set(posterior.idata["sample_stats"])


def test_rows_that_are_alike_are_merged_with_their_weights(births):
    data = births.assign(w=1 + births["age"] % 3)
    loglik = bj.JointBinary(["preterm ~ smoker", "low_weight ~ nonwhite"], data, weights="w")._specification.loglik
    merged = loglik.distinct()
    assert len(merged.weights) == len(data[["preterm", "smoker", "low_weight", "nonwhite"]].drop_duplicates())
    point = np.random.default_rng(0).normal(size=5)
    assert merged(point).value == pytest.approx(loglik(point).value, rel=1e-12)
    np.testing.assert_allclose(merged(point).hessian, loglik(point).hessian, rtol=1e-10)
