"""The family on the manual's page, and a continuous one made from it, through all of `Multilevel`."""

import importlib
import re
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesjoint as bj
from bayesjoint.errors import collected
from bayesjoint.families.catalogue import FAMILIES
from tests.support import ROOT

PAGE = (ROOT / "docs" / "adding-a-family.md").read_text(encoding="utf-8")
(GEOMETRIC,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
EXPONENTIAL = (
    GEOMETRIC.partition("@inlined")[0]
    + """
@inlined
def _log_density(point, predictor):
    ratio = point.y * math.exp(-predictor)
    return -predictor - ratio, ratio - 1, -ratio, ratio


class Exponential(ExponentialFamily):
    links = (LOG,)
    log_density = _log_density
    discrete = False
    support = (0, math.inf)

    def variance(self, mean):
        return mean**2

    def draw(self, mean, trials, rng):
        return rng.exponential(mean)
"""
)
SOURCES = {"geometric": GEOMETRIC, "exponential": EXPONENTIAL}
DISTRIBUTIONS = {
    "geometric": lambda mean: stats.nbinom(1, 1 / (1 + mean)),
    "exponential": lambda mean: stats.expon(scale=mean),
}


@pytest.fixture(scope="module", params=SOURCES)
def name(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    (folder / f"{request.param}.py").write_text(SOURCES[request.param], encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setitem(FAMILIES, request.param, getattr(importlib.import_module(request.param), request.param.title()))
        yield request.param
    del sys.modules[request.param]


@pytest.fixture(scope="module")
def data(name):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(20).repeat(12), "x": rng.normal(size=240)})
    mean = np.exp(1 + 0.5 * table["x"] + 0.7 * rng.normal(size=20).repeat(12))
    return table.assign(y=DISTRIBUTIONS[name](mean).rvs(random_state=rng))


@pytest.fixture(scope="module")
def model(name, data):
    return bj.Multilevel("y ~ x + (1 | g)", data, family=name)


@pytest.fixture(scope="module")
def maximum(name, data):
    """The intercept, slope and standard deviation, and the log-likelihood there, by integration on a grid."""
    grid = np.linspace(-6, 6, 241)[:, None]

    def loglik(point):
        rows = DISTRIBUTIONS[name](np.exp(point[0] + point[1] * data["x"].to_numpy() + point[2] * grid))
        terms = (rows.logpmf if name == "geometric" else rows.logpdf)(data["y"].to_numpy())
        return special.logsumexp(terms.reshape(-1, 20, 12).sum(axis=2), 0, 0.05 * stats.norm.pdf(grid)).sum()

    found = optimize.minimize(lambda point: -loglik(point), [1, 0.5, 0.7], jac="3-point")
    return found.x, -found.fun


def estimates(result):
    return np.r_[result.coefficients()["estimate"], result.group_sd()["estimate"]]


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"method": "quadrature"}, 1e-4),
        ({"method": "laplace"}, 0.01),
        ({"method": "cross_entropy", "cross_entropy": {"candidates": 200, "importance_draws": 16}}, 0.02),
    ],
)
def test_each_integrator_finds_the_maximum(model, maximum, options, tolerance):
    fit = model.fit(**options)
    np.testing.assert_allclose(estimates(fit), maximum[0], atol=tolerance)
    assert fit.loglik == pytest.approx(maximum[1], abs=20 * tolerance)


def test_reports_and_saving(name, model, data, tmp_path):
    fit = model.fit()
    intercept, slope, sd = estimates(fit)
    averaged = fit.predict(groups="averaged")["y"]
    np.testing.assert_allclose(averaged, np.exp(intercept + slope * data["x"] + sd**2 / 2))
    simulated = np.mean([fit.simulate(random_seed=seed)["y"] for seed in range(100)])
    assert simulated == pytest.approx(averaged.mean(), rel=0.1)
    residual = np.log1p(DISTRIBUTIONS[name](data["y"].mean()).var() / data["y"].mean() ** 2)
    assert fit.icc()["estimate"].item() == pytest.approx(sd**2 / (sd**2 + residual))
    assert f"Multilevel {name} model, log link" in str(fit.summary())
    fit.save(tmp_path / "fit.nc")
    assert str(bj.load(tmp_path / "fit.nc").summary()) == str(fit.summary())


def test_a_probability_is_compared_with_a_probability_and_not_with_a_density(name, model, data):
    counts = data.assign(y=np.ceil(data["y"]))
    with collected(bj.DataWarning):
        fits = {"own": model.rebuilt(counts).fit(), "poisson": model.rebuilt(counts, family="poisson").fit()}
    if name == "geometric":
        assert bj.compare(fits).index[0] == "own"
    else:
        with pytest.raises(bj.InputError, match="cannot be compared"):
            bj.compare(fits)


def test_a_response_outside_the_support_is_refused(model, data):
    with pytest.raises(bj.InputError, match="-1"):
        model.rebuilt(data.assign(y=data["y"].mask(data.index == 3, -1)))


def test_the_posterior_is_near_the_maximum(model, maximum, data):
    with collected(bj.ConvergenceWarning):
        posterior = model.sample(200, tune=200, chains=1, random_seed=0, progressbar=False)
    np.testing.assert_allclose(estimates(posterior), maximum[0], atol=0.12)
    graph = model.to_pymc()
    np.testing.assert_array_equal(graph.rvs_to_values[graph["outcomes"]].data, data["y"])
    assert np.isfinite(graph.compile_logp(mode="FAST_COMPILE")(graph.initial_point()))
