"""With many rows, intervals come from each row's few predictors. They are held to very many draws of every row."""

from functools import cache

import arviz as az
import numpy as np
import pytest

import bayesjoint as bj
from bayesjoint.reports import averaging, draws, export
from tests.few_draws import few_draws  # noqa: F401
from tests.support import simulated_levels

DATA = simulated_levels(12_000, 300, ["north", "south", "east"])
RE = "s(h, bs='re')"
MODELS = {
    "binary": lambda: bj.JointBinary([f"d ~ z + x + {RE}", f"y ~ d * x + {RE}"], DATA),
    "clayton": lambda: bj.JointBinary(["d ~ z + x", "y ~ d + s(x)"], DATA, copula="clayton", dependence="~ w"),
    "lognormal": lambda: bj.Joint(["d ~ z", f"time ~ d + x + {RE}"], DATA, families=["bernoulli", "lognormal"]),
    "ordinal": lambda: bj.Joint(["d ~ z", "grade ~ d + x"], DATA, families=["bernoulli", "ordinal"]),
    "clustered": lambda: bj.JointBinary(["d ~ z + x", "y ~ d + x"], DATA, cluster="h"),
    "survival": lambda: bj.Survival("time ~ d + x", DATA, event="event"),
}


@cache
def fit(name):
    return MODELS[name]().fit()


def errors(found, expected):
    found, expected = (np.reshape(table.to_numpy(), (-1, 4)) for table in (found, expected))
    return np.abs(found - expected) / expected[:, 1:2]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("binary", "joint"),
        pytest.param("binary", "conditional", marks=pytest.mark.slow),
        ("clayton", "joint"),
        pytest.param("clayton", "dependence", marks=pytest.mark.slow),
        pytest.param("lognormal", "mean", marks=pytest.mark.slow),
        pytest.param("lognormal", "quantile", marks=pytest.mark.slow),
        ("ordinal", "mean"),
        pytest.param("clustered", "joint", marks=pytest.mark.slow),
    ],
)
def test_a_rows_interval(name, kind, monkeypatch):
    rows = DATA.head(12).assign(x=[*DATA["x"][:10], -3, 4])
    drawn = []
    by_row = draws.Draws.by_row
    monkeypatch.setattr(draws.Draws, "by_row", lambda *given: drawn.append(given[2]) or by_row(*given))
    found = fit(name).predict(rows, kind, interval=True, level=0.9)
    assert sum(drawn) <= 2  # Only the two extreme rows may need draws.
    assert errors(fit(name).predict(rows[3:5], kind, interval=True, level=0.9), found[3:5]).max() < 1e-6
    monkeypatch.setattr(draws, "_MANY_ROWS", np.inf)
    monkeypatch.setattr(draws, "_LENGTH", 6000)
    expected = MODELS[name]().fit().predict(rows, kind, interval=True, level=0.9)
    assert (errors(found, expected).max(axis=0) < [1e-9, 0.06, 0.13, 0.13]).all()


def test_a_row_without_a_covariate_has_no_interval():
    rows = DATA.head(3).assign(x=[0.5, np.nan, 1])
    with pytest.warns(bj.DataWarning, match="blank in row 1"):
        found = fit("clustered").predict(rows, "joint", interval=True)
    assert found.isna().all(axis=1).tolist() == [False, True, False]


AVERAGES = {
    "binary": lambda fit: fit.marginal_effects("y", "x"),
    "clayton": lambda fit: fit.dependence().iloc[:, :4],
    "lognormal": lambda fit: fit.ate("d", "time", by="region"),
    "ordinal": lambda fit: fit.ate("d", "grade"),
    "clustered": lambda fit: fit.ate("d", "y"),
    "survival": lambda fit: fit.ate("d", times=[0.5, 2]),
}


@pytest.mark.parametrize("name", AVERAGES)
def test_an_average_is_that_of_every_row_under_every_draw(name, monkeypatch):
    monkeypatch.setattr(draws, "_LENGTH", 50)
    fitted = MODELS[name]().fit()
    found = AVERAGES[name](fitted)
    monkeypatch.setattr(averaging, "_SAMPLED", 10**9)
    gaps = errors(found, AVERAGES[name](fitted))
    assert gaps[:, 0].max() < 1e-9
    assert 0 < gaps.max() < 0.03


@pytest.mark.filterwarnings("ignore::UserWarning:arviz")
def test_a_large_log_likelihood_is_computed_only_as_far_as_it_is_read(births, monkeypatch):
    monkeypatch.setattr(draws, "_LENGTH", 100)
    model = bj.JointBinary(["low_weight ~ smoker", "preterm ~ age"], births.head(400))
    eager = model.fit().to_idata()
    monkeypatch.setattr(export, "_MOST_AT_ONCE", 0)
    specification = type(model._specification)
    pointwise_of = specification.pointwise_of
    asked = []
    monkeypatch.setattr(specification, "pointwise_of", lambda self, at: asked.append(at) or pointwise_of(self, at))
    lazy = model.fit().to_idata()
    az.summary(lazy)
    assert not asked
    part = {"chain": 2, "draw": slice(5, 50, 7), "row": [9, 3, 300]}
    np.testing.assert_allclose(*(tree["log_likelihood"]["outcomes"].isel(part) for tree in (lazy, eager)))
    assert len(asked[0]) == 3
    assert az.loo(lazy).elpd == pytest.approx(az.loo(eager).elpd)


@pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning")
@pytest.mark.parametrize("outcome", ["time", "y"])
def test_a_few_uncertain_rows_keep_their_part_in_an_average(outcome, monkeypatch):
    monkeypatch.setattr(draws, "_LENGTH", 50)
    rare = DATA.index < 2
    data = DATA.assign(rare=rare, time=DATA["time"] * np.exp(7 * rare), y=DATA["y"] * ~rare)
    fitted = bj.Joint(f"{outcome} ~ x + rare", data, families="lognormal" if outcome == "time" else "bernoulli").fit()
    found = fitted.average(outcome)
    monkeypatch.setattr(averaging, "_SAMPLED", 10**9)
    assert 0 < errors(found, fitted.average(outcome)).max() < 0.03


def test_a_row_near_a_peak_of_its_probability_takes_draws(monkeypatch):
    fitted = bj.Joint("grade ~ x + rare", DATA.assign(rare=DATA.index < 20), families="ordinal").fit()
    rows = {"x": np.linspace(-2, 2, 41), "rare": True}
    found = fitted.predict(rows, interval=True)
    monkeypatch.setattr(draws, "_MANY_ROWS", np.inf)
    assert errors(found, fitted.predict(rows, interval=True)).max() < 0.2


@pytest.mark.usefixtures("few_draws")
def test_an_average_outside_its_own_interval_is_warned_of():
    data = DATA.assign(h=DATA.index // 4).head(3000)
    with pytest.warns(bj.DataWarning, match="lies outside its own interval"):
        bj.Joint("time ~ x + C(h)", data, families="lognormal").fit().average("time")
