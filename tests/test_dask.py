"""Fits on a local cluster of processes, which listens on loopback only."""

import os
import signal

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster

import bayesjoint as bj
from bayesjoint.data import partitions
from bayesjoint.estimation import objective
from tests.support import assert_same_tables, grid_neighbors, load

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster) as own,
    ):
        yield own


@pytest.fixture(autouse=True)
def _small_skeleton(monkeypatch):
    monkeypatch.setattr(partitions, "_SKELETON_ROWS", 100)


def assert_same_fit(found, expected):
    assert found.converged
    assert (found.n_obs, found.bic) == pytest.approx((expected.n_obs, expected.bic), abs=2e-2)
    table = expected.coefficients()
    assert (abs(found.coefficients() - table)[["estimate", "se"]].div(table["se"], axis=0) < 3e-3).all(axis=None)
    assert_same_tables(found.smooths()["edf"], expected.smooths()["edf"], 5e-3)


def test_a_binary_fit_equals_the_one_in_memory(client):
    data = load("spatial").sort_values("clinic", ignore_index=True).assign(w=lambda d: (3 * d["z2"]).round())
    data["y3"] = data["y3"].where(data["y1"] == 1)
    data.loc[:5, "z1"] = np.nan
    formulas = [
        "y1 ~ v1 + z2 + s(region, bs='mrf')",
        "y2 ~ s(z1) + s(z1, by=z2, bs='cr', k=5)",
        "y3 ~ C(v1) + s(z1) + s(clinic, bs='re')",
    ]
    options = {
        "observed_if": {"y3": "y1"},
        "dependence": ["v1", "1", "1"],
        "weights": "w",
        "neighbors": {"region": grid_neighbors()},
    }
    with pytest.warns(bj.DataWarning, match="Dropped 6 of 4,000 rows"):
        found, expected = (
            bj.JointBinary(formulas, table, **options).fit() for table in (dd.from_pandas(data, 10), data)
        )
    assert_same_fit(found, expected)
    assert_same_tables(found.dependence()["estimate"], expected.dependence()["estimate"], 1e-3)
    assert_same_tables(found.predict(data.tail(), "joint"), expected.predict(data.tail(), "joint"), 1e-3)
    assert "left out for zero weight" in str(found.summary())
    assert_same_tables(found.prevalence("y2", by="v1"), expected.prevalence("y2", by="v1"), 2e-3)
    for request in (found.predict, lambda: found.to_idata(predictive=True), found.model.sample, lambda: found.naive):
        with pytest.raises(bj.InputError, match="needs the fitted rows in memory"):
            request()


def test_a_survival_fit_equals_the_one_in_memory_though_a_worker_is_killed(client, monkeypatch):
    data, calls, combine = load("censored").sort_values("time"), [], objective.combine
    options = {"event": "event", "censoring": "z1 + s(z2)", "shared": ["s(z2)"]}
    before = client.run(os.getpid)

    def kill_during_the_third(*arguments):
        calls.append(None)
        if len(calls) == 3:
            os.kill(next(iter(before.values())), signal.SIGKILL)
        return combine(*arguments)

    monkeypatch.setattr(objective, "combine", kill_during_the_third)
    found, expected = (
        bj.Survival("time ~ z1 + s(z2)", table, **options).fit()
        for table in (dd.from_pandas(data, 4, sort=False), data)
    )
    assert len(calls) > 3
    assert client.run(os.getpid) != before
    assert_same_fit(found, expected)


def test_bad_input_in_a_partition_is_explained(client, births):
    table = dd.from_pandas(births.assign(age=np.where(births.index == 900, np.inf, births["age"])), 3)
    with pytest.raises(bj.InputError, match="'age' has infinite values: inf in row 900"):
        bj.JointBinary("preterm ~ age", table).fit()
    with pytest.raises(bj.InputError, match="a transform that learns from the data"):
        bj.JointBinary("preterm ~ scale(gained)", table)


def test_refits_run_on_dasks_executor(client, births):
    client.wait_for_workers(2)
    executor, model = client.get_executor(), bj.JointBinary("preterm ~ s(age)", births)
    assert_same_tables(bj.compare([model.fit()], executor=executor), bj.compare([model.fit()]))
    priors = {"free": {}, "tight": {"sd": "half_normal(0.01)"}}
    table = bj.prior_sensitivity(model, priors, "preterm: Intercept", executor=executor).table
    assert table["estimate"].iloc[0] == pytest.approx(model.fit().coefficients()["estimate"].iloc[0])
    fit = bj.MarkedProcess(
        load("visits"), subject="subject", time="time", value="value", components=(1, 1), knots=2
    ).fit()
    assert_same_tables(fit.bootstrap(4, executor=executor).cross_correlations(), fit.bootstrap(4).cross_correlations())
