"""The view of one response, and frequency weights, in the export to ArviZ."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesjoint as bj
from tests.few_draws import few_draws  # noqa: F401
from tests.support import load

pytestmark = pytest.mark.filterwarnings("ignore:These draws come from")
CHECKED = ("observed_data", "posterior_predictive", "log_likelihood")


def marked():
    data = bj.datasets.simulate_marked_process(30, rate=10, random_seed=1)
    return bj.MarkedProcess(data, subject="subject", time="time", value="value", components=(1, 1), knots=1)


VIEWS = {
    "preterm": lambda: bj.JointBinary(["low_weight ~ smoker", "preterm ~ age"], load("births").head(200)),
    "t": lambda: bj.Survival("t ~ z1", load("censored").head(100).assign(t=lambda d: d["time"]), event="event"),
    "incidence": lambda: bj.Multilevel(
        "incidence ~ C(period) + (1 | herd)", load("cbpp"), family="binomial", trials="size"
    ),
    "count": lambda: marked().fit().bootstrap(4),
}


@pytest.mark.filterwarnings("ignore::UserWarning:arviz", "ignore:Left out")
@pytest.mark.parametrize("response", VIEWS)
@pytest.mark.usefixtures("few_draws")
def test_a_view_gives_one_name_to_a_response_and_keeps_the_whole_units_log_likelihood(response):
    built = VIEWS[response]()
    result = built.fit() if hasattr(built, "fit") else built
    view = result.to_idata(predictive=True, response=response)
    assert all(list(view[group]) == [response] for group in CHECKED)
    np.testing.assert_array_equal(view["log_likelihood"][response], result.idata["log_likelihood"]["outcomes"])
    if response != "count":  # Four refits are too few for Pareto smoothing.
        assert 0.4 < float(az.loo_pit(view)[response].mean()) < 0.6
    with pytest.raises(bj.InputError, match=f"unknown response 'other'.*'{response}'"):
        result.to_idata(response="other")


def test_a_selected_response_is_drawn_given_that_it_is_seen():
    rng = np.random.default_rng(0)
    z, u, v = rng.normal(size=(3, 800))
    seen = z + u > 0
    data = {"z": z, "s": seen, "y": np.where(seen, 0.7 * u + 0.7 * v > 0, np.nan)}
    fit = bj.JointBinary(["s ~ z", "y ~ 1"], data, observed_if={"y": ["s"]}).fit()
    view = fit.to_idata(predictive=True, response="y")
    assert all(list(view[group]["row"]) == list(np.flatnonzero(seen)) for group in CHECKED)
    links, rho = fit.predict(kind="link")[seen], fit.dependence()["estimate"].iloc[0]
    exact = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(links) / stats.norm.cdf(links["s"])
    np.testing.assert_allclose(view["posterior_predictive"]["y"].mean(["chain", "draw"]), exact, atol=0.05)


@pytest.mark.parametrize(
    "build",
    [
        lambda data, **more: bj.JointBinary(["y ~ s(x, k=4)", "e ~ x"], data, **more),
        lambda data, **more: bj.Survival("t ~ x", data, event="e", baseline="spline(5)", **more),
        lambda data, **more: bj.Multilevel("k ~ x + (1 | g)", data, family="binomial", trials="n", **more),
    ],
    ids=["binary", "survival", "multilevel"],
)
@pytest.mark.usefixtures("few_draws")
def test_whole_weights_export_as_repeated_rows(build):
    rng, g = np.random.default_rng(0), np.arange(60) % 6
    y, e, w = rng.integers([2, 2, 5], size=(60, 3)).T
    columns = {"x": rng.normal(size=60), "t": rng.exponential(size=60), "k": rng.binomial(9, 0.2 + g / 10)}
    cells = pd.DataFrame(columns).assign(y=y, e=e, w=w, g=g, n=9)
    weighted = build(cells, weights="w").fit().to_idata(predictive=True)
    repeated = build(cells.loc[cells.index.repeat(w)]).fit().to_idata()
    assert weighted["observed_data"].equals(repeated["observed_data"])
    assert weighted["posterior_predictive"].sizes["row"] == w.sum()
    found, expected = (tree["log_likelihood"]["outcomes"].mean(["chain", "draw"]) for tree in (weighted, repeated))
    np.testing.assert_allclose(found, expected, rtol=0.06)


@pytest.mark.parametrize(("weight", "obstacle"), [(1.5, "not whole"), (1000, "add up to over")])
@pytest.mark.filterwarnings("ignore:.*look like survey weights")
def test_weights_that_cannot_be_repeated_are_warned_of(births, weight, obstacle):
    fit = bj.JointBinary("preterm ~ age", births.head(100).assign(w=weight), weights="w").fit()
    with pytest.warns(bj.DataWarning, match=f"{obstacle}.*compare"):
        assert fit.idata["log_likelihood"].sizes["row"] == 100
    assert fit.to_idata(log_likelihood=False)["observed_data"].sizes["row"] == 100
