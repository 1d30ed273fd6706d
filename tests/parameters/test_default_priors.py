"""Default priors do not depend on a covariate's origin or unit, and stated ones mean what they say."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from tests.support import assert_density_is_pymcs

QUICK = {"tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def panel():
    rng, n = np.random.default_rng(0), 600
    x, z, t, g = rng.integers(-10, 11, n), rng.normal(size=n), rng.binomial(1, 0.5, n), np.arange(n) % 12
    predictor = -0.3 + 0.05 * t * x + 0.1 * x * z + 0.5 * rng.normal(size=12)[g] + 0.05 * x * rng.normal(size=12)[g]
    columns = {"x": x, "z": z, "t": t, "g": g, "k": np.array(list("abc"))[np.arange(n) % 3], "e": rng.uniform(1, 2, n)}
    outcomes = {"y": rng.binomial(1, stats.norm.cdf(predictor)), "time": rng.exponential(np.exp(-predictor))}
    return pd.DataFrame(columns | outcomes).assign(d=rng.binomial(1, 0.7, n))


def binary(terms, **options):
    return lambda data: bj.JointBinary(f"y ~ {terms}", data, **options)


def multilevel(terms, **options):
    return lambda data: bj.Multilevel(f"y ~ {terms}", data, **{"family": "bernoulli"} | options)


def survival(terms, **options):
    return lambda data: bj.Survival(f"time ~ {terms}", data, event="d", baseline="linear", **options)


MODELS = {
    "interaction": binary("t * x"),
    "three-way": binary("k * x * z"),
    "powers in any order": binary("I(x**3) + x + I(x**2)"),
    "raw polynomial by a factor": binary("k * poly(x, 2, raw=True)"),
    "written product": binary("x + z + I(x * z)"),
    "product by cases": binary("x + d + ifelse(d == 1, x, 0)"),
    "logarithm": binary("t * log(e) + I(log(e)**2)"),
    "no intercept": binary("0 + k + x + k:x"),
    "linear part in a smooth": binary("s(z, k=4) + x + x:z"),
    "offset": binary("t + offset(log(e))"),
    "stated elsewhere": binary("t * x + z", priors={"z": "normal(0, 0.1)"}),
    "dependence": lambda data: bj.JointBinary(["y ~ z", "d ~ z"], data, dependence="~ t * x"),
    "survival": survival("t * x + offset(log(e))"),
    "shared interaction": survival("t * x", censoring="~ t * x", shared=["t:x"]),
    "random slope": multilevel("t * x + (1 + x | g)"),
    "random slope with a stated spread": multilevel("x + z + (1 + x + z | g)", priors={"g: sd(z)": "half_normal(1)"}),
    "counts": multilevel("t * x + offset(log(e)) + (1 | g)", family="poisson"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_mode_does_not_depend_on_origins_or_units(panel, name):
    def at_the_mode(data):
        model = MODELS[name](data)
        mode = model._specification.as_sampled(None).posterior_mode()
        return mode.loglik, mode.penalized_loglik, np.linalg.slogdet(mode.information @ mode.covariance)[1]

    moved = panel.assign(x=12 * (panel["x"] + 2010), t=panel["t"] + 1, e=1000 * panel["e"])
    found, expected = at_the_mode(moved), at_the_mode(panel)
    # Densities of standard deviations gain a constant from the units, so their totals are not comparable.
    compared = [0, 2] if "slope" in name else [0, 1, 2]
    np.testing.assert_allclose(np.take(found, compared), np.take(expected, compared), atol=2e-3)


@pytest.mark.parametrize(
    "build",
    [
        binary("t * x + I(x**2)", priors={"x": "normal(0.01, 0.5)"}),
        binary("s(z, k=4) + x + x:z + s(e, by=x, k=4)"),
        survival("t * x"),
        multilevel("t * x + (1 + x + z | g)"),
    ],
    ids=["stated and default", "smooths", "survival", "multilevel"],
)
def test_the_sampler_and_pymc_have_one_density(panel, build):
    assert_density_is_pymcs(build(panel.head(200).assign(x=lambda data: data["x"] + 30)))


def test_centred_group_effects_keep_their_jacobian(panel):
    data = panel.head(120).assign(x=lambda data: data["x"] + 30, g=lambda data: data["g"] % 4)
    assert_density_is_pymcs(multilevel("x + (1 + x | g)")(data))


@pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")
def test_variables_keep_their_meaning_in_calendar_years(panel):
    model = multilevel("t * x + (1 + x | g)")(panel.assign(x=panel["x"] + 2010))
    posterior, fit = model.sample(200, **QUICK), model.fit()
    drawn = posterior.idata["posterior"].to_dataset().mean(["chain", "draw"])
    table = posterior.coefficients()["estimate"]
    np.testing.assert_allclose(drawn["y_slopes"], table.iloc[1:])
    np.testing.assert_allclose(drawn["g_sd"], posterior.group_sd()["estimate"])
    assert ((table - fit.coefficients()["estimate"]).abs() < 0.6 * fit.coefficients()["se"]).all()

    graph = model.to_pymc()
    first = posterior.idata["posterior"].to_dataset().isel(chain=0, draw=0)
    values = {variable: first[variable.name].to_numpy() for variable in graph.free_RVs}
    for variable in graph.deterministics:
        found = variable.eval(values, on_unused_input="ignore", mode="FAST_COMPILE")
        np.testing.assert_allclose(found, first[variable.name], rtol=1e-6, atol=1e-8, err_msg=variable.name)


@pytest.mark.parametrize("term", ["t", "x", "t:x"])
def test_a_stated_prior_is_on_the_coefficient_as_written(panel, term):
    fit = binary("t * x", priors={term: "normal(0.123, 1e-5)"})(panel.assign(x=panel["x"] + 5)).fit()
    assert fit.coefficients().loc[("y", term), "estimate"] == pytest.approx(0.123, abs=1e-5)


@pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning", "ignore:Equation 'd' has no instrument")
@pytest.mark.parametrize(
    ("build", "key"),
    [
        (lambda data: binary("rare + z")(data.assign(rare=(data["y"] == 1) & (data["z"] > 2))), "y: rare"),
        (lambda data: binary("t * d + z")(data.assign(y=data["y"] * (data["t"] | data["d"]))), "y: t:d"),
        (lambda data: binary("C(g)")(data.assign(y=data["y"] * (data["g"] > 0))), r"y: C\(g\).*"),
        (lambda data: binary("z + twin")(data.assign(twin=data["z"] + 1e-3 * data["x"] % 2e-3)), "y: twin"),
        (lambda data: multilevel("z + (1 | t)")(data.head(6)), r"t: sd\(Intercept\)"),
        (lambda data: bj.JointBinary(["d ~ 1", "y ~ d"], data.head(100)), "correlation"),
    ],
    ids=["separation", "in a cell", "in the reference level", "collinearity", "two groups", "no instrument"],
)
def test_a_default_that_outweighs_the_data_is_named(panel, build, key):
    with pytest.warns(bj.DataWarning, match=f"default prior of .*'{key}'.* outweighs the data"):
        build(panel).sample(200, **QUICK)
