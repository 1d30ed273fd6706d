import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesjoint as bj
from tests.support import assert_density_is_pymcs, assert_find_map_lands_on, grid_neighbors, load

#: Random weights exercise the arithmetic, and rightly look like a survey's.
pytestmark = pytest.mark.filterwarnings("ignore:.*look like survey weights")
QUIET = {"progressbar": False, "random_seed": 1}
SMOOTH = [
    "y1 ~ v1 + s(z1, k=5) + z2",
    "y2 ~ y1 + te(z1, z2, k=3)",
    "y3 ~ s(region, bs='mrf', k=6) + s(clinic, bs='re')",
]
VARIANTS = {
    "one equation": {"formulas": SMOOTH[:1], "links": "cloglog"},
    "endogenous, weighted": {"formulas": ["y1 ~ v1 + z2", "y2 ~ y1 + s(z2, k=5)"], "weights": "w"},
    "selection, varying": {
        "formulas": SMOOTH,
        "observed_if": {"y3": "y1"},
        "dependence": ["~ z1", "1", "1"],
        "links": "logit",
        "priors": {"correlation": "lkj(8)"},
    },
    "ridge": {"formulas": ["y1 ~ v1", "y2 ~ z1", "y3 ~ z2"], "correlation_prior": "ridge"},
}


def build(**options):
    data = load("spatial").head(2000).assign(w=lambda d: 0.5 + d["z1"])
    data["y3"] *= data["y1"] if "observed_if" in options else 1
    return bj.JointBinary(data=data, neighbors={"region": grid_neighbors()}, **options)


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_find_map_lands_on_the_trust_region_fit(options):
    assert_find_map_lands_on(build(**options).fit())


@pytest.mark.parametrize(
    "options",
    [*VARIANTS.values(), VARIANTS["ridge"] | {"correlation_prior": "adaptive_lasso"}],
    ids=[*VARIANTS, "lasso"],
)
def test_nutpie_and_pymc_have_one_density(options):
    assert_density_is_pymcs(build(**options))


@pytest.mark.slow
def test_births_sample_cleanly_with_default_settings(births):
    smooths = "s(gained) + s(age)"
    formulas = [
        f"multiple ~ nonwhite + {smooths}",
        *(f"{y} ~ nonwhite + smoker + {smooths}" for y in ("low_weight", "preterm")),
    ]
    model = bj.JointBinary(formulas, births)
    posterior, fit = model.sample(**QUIET), model.fit("reml")
    assert posterior.divergences == 0
    assert az.rhat(posterior.idata).to_dataset().max().to_dataarray().max() <= 1.01
    for table in ("coefficients", "dependence"):
        drawn, mode = getattr(posterior, table)(), getattr(fit, table)()
        assert (abs(drawn["estimate"] - mode["estimate"]) / mode["se"]).max() < 0.8
        np.testing.assert_allclose(drawn["se"], mode["se"], rtol=0.15)


def test_the_posterior_of_an_intercept_matches_quadrature(births):
    data = births.head(40)
    posterior = bj.JointBinary("preterm ~ 1", data).sample(2000, chains=2, **QUIET)
    grid, ones = np.linspace(-8, 4, 4001), data["preterm"].sum()
    density = stats.t.pdf(grid, 4, scale=2) * stats.norm.cdf(grid) ** ones * stats.norm.sf(grid) ** (40 - ones)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    assert list(posterior.coefficients().iloc[0, :2]) == pytest.approx([mean, sd], abs=0.08 * sd)


def test_the_pymc_model_draws_outcomes_and_has_a_log_likelihood_for_each_row():
    model = build(**VARIANTS["selection, varying"])
    graph, quick = model.to_pymc(), {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    assert [variable.name for variable in graph.observed_RVs] == ["outcomes"]
    assert not graph.potentials
    with pytest.warns(bj.ConvergenceWarning):
        idata = model.sample(20, tune=150, chains=2, **QUIET).idata
    theirs = pm.compute_log_likelihood(idata, model=graph, extend_inferencedata=False, progressbar=False, **quick)
    np.testing.assert_allclose(theirs["outcomes"], idata["log_likelihood"]["outcomes"], rtol=1e-9)
    drawn = pm.sample_posterior_predictive(idata, model=graph, **QUIET, **quick)["posterior_predictive"]["outcomes"]
    assert ((drawn.sel(response="y3") == -1) == (drawn.sel(response="y1") == 0)).all()
    observed = idata["observed_data"].to_dataset().to_dataarray("response").drop_vars("response")
    np.testing.assert_allclose((drawn == 1).mean(["chain", "draw", "row"]), (observed == 1).mean("row"), atol=0.02)
    prior = pm.sample_prior_predictive(30, model=graph, random_seed=1, **quick)
    assert prior["prior_predictive"]["outcomes"].shape == (1, 30, 2000, 3)
