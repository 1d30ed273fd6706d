"""Refits in a pool give the same numbers, and leave the process as they found it."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayesjoint as bj
from bayesjoint.errors import collected, warn
from bayesjoint.numerics.threads import parallel_map, serial_blas
from tests.reports.test_export import marked
from tests.support import load


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_the_limit_on_blas_lasts_until_the_last_holder_leaves():
    first, second = serial_blas(), serial_blas()
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = blas_threads()
        second.__exit__(None, None, None)
        assert (during, blas_threads()) == ({1}, before)


def test_warnings_are_collected_from_our_own_threads_and_from_no_others(monkeypatch):
    monkeypatch.setenv("BAYESJOINT_THREADS", "2")
    with pytest.warns(bj.DataWarning, match="another's"), collected() as messages:  # noqa: PT031
        list(parallel_map(lambda text: warn(text, bj.DataWarning), "ab"))
        other = threading.Thread(target=warn, args=("another's", bj.DataWarning))
        other.start()
        other.join()
    assert sorted(messages) == ["a", "b"]


def test_refits_in_threads_match_serial_ones_and_change_no_setting(births):
    binary = bj.JointBinary("preterm ~ s(age, k=5) + smoker", births.head(400))
    fits = [binary.fit(), binary.rebuilt(links="logit").fit()]
    survival = bj.Survival("time ~ z1", load("censored").head(200), event="event", baseline="linear")
    priors = {sd: {"smoker": f"normal(0, {sd})"} for sd in (1, 2, 3)}
    process = marked().fit()

    def refit(executor):
        return [
            bj.compare(fits, executor=executor),
            survival.rank(executor=executor),
            bj.prior_sensitivity(binary, priors, "preterm: smoker", executor=executor).table,
            process.bootstrap(4, executor=executor).coefficients(),
        ]

    def settings():
        return list(warnings.filters), blas_threads(), logging.getLogger("pymc").level

    expected = refit(None)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = settings()
        found = refit(pool)
        assert settings() == before
    for first, second in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(first, second)


def test_prior_draws_in_threads_leave_pymcs_logger_alone(births):
    import pymc  # noqa: F401  # It sets its logger's level when first imported.

    priors = {"Intercept": "normal(0, 1)"}
    fit = bj.JointBinary("preterm ~ 1", births.head(50), priors=priors).fit()
    level = logging.getLogger("pymc").level
    with ThreadPoolExecutor(3) as pool:
        trees = list(pool.map(lambda _: fit.to_idata(prior=True, log_likelihood=False), range(3)))
    assert logging.getLogger("pymc").level == level
    assert trees[0]["prior"].equals(trees[2]["prior"])
