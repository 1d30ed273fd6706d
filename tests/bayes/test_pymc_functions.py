"""`to_pymc()` gives a model like any other: PyMC's own functions work on it, for every class of model."""

import re
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model_graph import random_variable_symbol

import bayesjoint as bj
from bayesjoint.data.model_file import read_model_file
from tests.reports.test_export import marked
from tests.support import ROOT, differences, load

MODELS = {
    "binary": lambda: bj.JointBinary(["low_weight ~ smoker + age", "preterm ~ s(age, k=4)"], load("births").head(300)),
    "survival": lambda: bj.Survival("time ~ z1", load("censored").head(150), event="event", baseline="spline(4)"),
    "multilevel": lambda: bj.Multilevel("use ~ (urban | district)", load("contraception")[:300], family="bernoulli"),
    "marked": marked,
}
#: The free variables of the first release.
NAMES = {
    "binary": "low_weight_intercept_centred low_weight_slopes preterm_intercept_centred preterm_s(age)_trend"
    " preterm_s(age)_sd preterm_s(age) correlation",
    "survival": "event_intercept_centred event_slopes event_baseline_trend event_baseline_sd event_baseline",
    "multilevel": "use_intercept_centred district_sd district_partial district_innovation",
    "marked": "intensity_level score_factor log_noise intensity_mean_trend intensity_mean_sd intensity_mean_rough"
    " intensity_components_trend intensity_components_sd intensity_components_rough value_mean_trend value_mean_sd"
    " value_mean_rough value_components_trend value_components_sd value_components_rough",
}
QUIET = {"progressbar": False, "random_seed": 1}
UNCHECKED = {"quiet": True, "random_seed": 1, "compute_convergence_checks": False}
every_class = pytest.mark.parametrize("kind", MODELS)
model_and_fit = pytest.mark.parametrize("fitted", [False, True], ids=["model", "fit"])


@cache
def graph_of(kind, fitted=False):
    model = MODELS[kind]()
    return (model.fit() if fitted else model).to_pymc()


@pytest.fixture(params=["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def every_mode(request):
    with pytensor.config.change_flags(mode=request.param):
        yield


@every_class
def test_variables_keep_their_released_names(kind):
    assert {variable.name for variable in graph_of(kind).unobserved_RVs} >= set(NAMES[kind].split())


@every_class
@model_and_fit
def test_dimensions_are_labelled_and_distributions_named(kind, fitted):
    graph = graph_of(kind, fitted)
    for name, variable in graph.named_vars.items():
        labels = [graph.coords[dimension] for dimension in graph.named_vars_to_dims.get(name, ())]
        assert tuple(map(len, labels)) == variable.type.shape, name
    assert random_variable_symbol(graph["outcomes"]) == f"{kind.title().replace('Binary', 'Joint')}Outcomes"
    assert all(re.fullmatch("(?!Custom)[A-Za-z]+", random_variable_symbol(variable)) for variable in graph.basic_RVs)
    assert not re.search("Custom|Unknown", graph.str_repr())


def test_a_variable_with_several_families_of_priors_is_named(births):
    graph = bj.JointBinary("preterm ~ age + smoker", births, priors={"age": "normal(0, 1)"}).to_pymc()
    assert random_variable_symbol(graph["preterm_slopes"]) == "Independent"


@every_class
@pytest.mark.usefixtures("every_mode")
def test_draws_give_the_log_likelihood_and_predict_the_outcomes(kind):
    graph = graph_of(kind)
    options = {"nuts_sampler": "pymc", "idata_kwargs": {"include_transformed": True}, "max_treedepth": 5}
    idata = pm.sample(10, tune=40, chains=1, model=graph, **options, **UNCHECKED)
    last = idata["posterior"].isel(chain=0, draw=-1)
    point = {value.name: last[value.name].to_numpy() for value in graph.value_vars}
    loglik = pm.compute_log_likelihood(idata, model=graph, extend_inferencedata=False, progressbar=False)["outcomes"]
    log_prior = graph.compile_fn(graph.varlogp, inputs=graph.value_vars)(point)
    assert float(loglik[0, -1].sum()) + log_prior == pytest.approx(float(idata["sample_stats"]["lp"][0, -1]), abs=1e-7)

    observed = idata["observed_data"]["outcomes"]
    unit = observed.dims[0]
    drawn = pm.sample_posterior_predictive(idata, model=graph, **QUIET)["posterior_predictive"]["outcomes"]
    assert (abs(drawn.mean(["chain", "draw", unit]) - observed.mean(unit)) < 0.5 * observed.std(unit)).all()


@every_class
@pytest.mark.usefixtures("every_mode")
def test_the_prior_can_be_drawn_from(kind):
    graph = graph_of(kind)
    drawn = pm.sample_prior_predictive(5, model=graph, random_seed=1)
    assert set(drawn["prior"]) == {variable.name for variable in graph.unobserved_RVs}
    assert drawn["prior_predictive"]["outcomes"].shape == (1, 5, *drawn["observed_data"]["outcomes"].shape)
    assert np.isfinite(drawn["prior_predictive"]["outcomes"]).all()
    assert all((values.std("draw") > 0).any() for values in drawn["prior"].values())


@pytest.mark.slow
@every_class
def test_the_hessian_is_found(kind):
    graph = graph_of(kind)
    flat = pm.blocking.DictToArrayBijection
    start = flat.map(graph.initial_point())
    point = start._replace(data=start.data + 0.1 * np.random.default_rng(0).normal(size=len(start.data)))
    gradient = flat.mapf(graph.compile_dlogp())
    expected = differences(lambda x: gradient(point._replace(data=x)), point.data, 1e-6)
    found = pm.find_hessian(flat.rmap(point), model=graph, negate_output=False)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.slow
def test_the_mode_and_its_curvature_are_the_fits(births):
    fit = bj.JointBinary("preterm ~ age + smoker", births, links="logit").fit()
    graph = fit.to_pymc()
    found = pm.find_MAP(model=graph, jitter=False, return_inferencedata=True, progressbar=False)["posterior"]
    table = fit.coefficients().iloc[1:]
    np.testing.assert_allclose(found["preterm_slopes"].squeeze(), table["estimate"], atol=1e-3)
    plain = pm.model.transform.conditioning.remove_value_transforms(graph)
    point = {value.name: found[value.name].squeeze().to_numpy() for value in plain.value_vars}
    variables = [plain["preterm_intercept_centred"], plain["preterm_slopes"]]
    covariance = np.linalg.inv(-pm.find_hessian(point, variables, model=plain, negate_output=False))
    np.testing.assert_allclose(np.sqrt(np.diag(covariance))[1:], table["se"], rtol=1e-3)


@pytest.mark.slow
@every_class
def test_a_maximum_is_found(kind):
    graph = graph_of(kind, fitted=True)  # With a smooth's sd free, the density has no bound as that shrinks.
    options = {"jitter": False, "return_inferencedata": True, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    found = pm.find_MAP(model=graph, **options, **QUIET)["posterior"]
    assert all(np.isfinite(found[variable.name]).all() for variable in graph.unobserved_RVs)


def test_what_a_user_adds_or_changes_counts(births):
    graph = bj.JointBinary("preterm ~ age + smoker", births.head(200)).to_pymc()
    with graph, pytensor.config.change_flags(mode="FAST_COMPILE"):
        bias = pm.HalfNormal("bias")
        pm.Normal("study", graph["preterm_slopes"][1] + bias, observed=0.3)
        pm.Potential("tilt", -graph["preterm_intercept"])
        pm.Deterministic("twice", 2 * graph["preterm_slopes"])
        for transform in (graph.rvs_to_transforms[graph["preterm_slopes"]], pm.distributions.transforms.ordered):
            graph.rvs_to_transforms[graph["preterm_slopes"]] = transform
            point = {value.name: np.full(value.type.shape, 0.01) for value in graph.value_vars}
            terms = graph.compile_logp(sum=False)(point)
            assert graph.compile_logp()(point) == pytest.approx(sum(term.sum() for term in terms), abs=1e-7)
            recorded = {variable.name: variable for variable in graph.unobserved_value_vars}
            once, twice = graph.compile_fn(
                [recorded["preterm_slopes"], recorded["twice"]], inputs=graph.value_vars, on_unused_input="ignore"
            )(point)
            np.testing.assert_allclose(twice, 2 * once)


@every_class
def test_a_samplers_graph_has_few_nodes_and_tells_jax_why_it_fails(kind):
    graph = graph_of(kind)
    operations = [str(variable.owner.op) for variable in pytensor.graph.ancestors([graph.logp()]) if variable.owner]
    assert len(operations) < 5
    assert any("does not support JAX" in operation for operation in operations)


@pytest.mark.slow
@every_class
@pytest.mark.parametrize(
    ("fitted", "options"),
    [(False, {}), (False, {"nuts_sampler": "pymc", "mp_ctx": "spawn"}), (True, {})],
    ids=["threads", "processes", "fit"],
)
def test_chains_run_in_parallel_without_warnings(kind, fitted, options):
    idata = pm.sample(20, tune=50, chains=2, cores=2, model=graph_of(kind, fitted), **options, **UNCHECKED)
    assert all(np.isfinite(values).all() for values in idata["posterior"].values())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["births", "endogenous", "three_level"])
def test_plain_sampling_is_clean_on_model_files(name):
    described = read_model_file(ROOT / "models" / f"{name}.toml")
    graph = getattr(bj, described.model)(data=load(described.data), **described.arguments).to_pymc()
    idata = pm.sample(chains=4, model=graph, **UNCHECKED)
    assert idata["sample_stats"]["diverging"].mean() < 0.005
    assert all(values.max() < 1.02 for values in az.rhat(idata).values())
