"""Survival as it is recorded: the coverage of intervals, the growth of time with rows, and NUTS at its defaults.

All baselines are splines but that of the copula. The true cumulative hazard, 0.5 t^0.7 + 0.05 t^3, is a bathtub's.
"""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import option, replicate, show
from scipy.special import log_ndtr

import bayesjoint as bj

TIMES = np.array([0.5, 1.0, 2.0])
FRAILTY_SD = 0.7
MONTH = 0.25
ARMS = pd.DataFrame({"treated": [0, 1], "x": 0.0})
GRID = np.geomspace(1e-9, 50, 20_000)
MODELS = {
    "crossing curves": {"formula": "time ~ treated + x", "event": "event", "time_varying": ["treated"]},
    "frailty": {"formula": "time ~ treated + x + (1 | clinic)", "event": "event"},
    "monthly times": {"formula": "time ~ treated + x", "event": "event", "resolution": MONTH},
    "visits": {"formula": "time ~ treated + x", "upper": "upper"},
    "strata": {"formula": "time ~ x", "event": "event", "strata": "treated"},
    "copula": {"formula": "time ~ treated + x", "event": "event", "censoring": "~ z", "copula": "gaussian"}
    | {"censoring_link": "probit", "baseline": "linear"},
}


def cumulative_hazard(kind: str, times: np.ndarray, treated: int) -> np.ndarray:
    baseline = times**1.3 / 2 if kind == "copula" else 0.5 * times**0.7 + 0.05 * times**3
    if treated and kind in ("crossing curves", "strata"):  # It crosses the baseline near time 1.1.
        return 0.5 * times**1.5 + 0.05 * times**3.5
    return baseline * np.exp(-0.5 * treated)


def simulate(kind: str, size: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, z, first, second = rng.normal(size=(4, size))
    treated = rng.integers(2, size=size)
    clinic = np.arange(size) // 10
    frailty = (kind == "frailty") * FRAILTY_SD * rng.normal(size=size)[clinic]
    targets = -log_ndtr(-first) / np.exp(0.5 * x + frailty)
    lifetime = np.choose(treated, [np.interp(targets, cumulative_hazard(kind, GRID, arm), GRID) for arm in range(2)])
    end = rng.uniform(1, 4, size)
    if kind == "copula":
        end = np.exp(0.5 + 0.5 * z + 0.8 * (0.5 * first + np.sqrt(0.75) * second))
    if kind == "monthly times":
        lifetime, end = MONTH * np.ceil(np.array([lifetime, end]) / MONTH)
    table = pd.DataFrame({"x": x, "z": z, "treated": treated, "clinic": clinic})
    if kind != "visits":
        return table.assign(time=np.minimum(lifetime, end), event=1 * (lifetime <= end))
    visits = np.c_[np.zeros(size), rng.uniform(0.2, 1, (size, 5)).cumsum(axis=1), np.full(size, np.nan)]
    after = (visits < lifetime[:, None]).sum(axis=1)
    return table.assign(time=visits[np.arange(size), after - 1], upper=visits[np.arange(size), after])


def run(kind: str, seed: int) -> list[dict]:
    table = simulate(kind, 1000, seed)
    fit = bj.Survival(data=table, **MODELS[kind]).fit()
    truth = np.exp(-np.array([cumulative_hazard(kind, TIMES, arm) for arm in range(2)]))
    curves = fit.predict(ARMS, times=TIMES, groups="zero", interval=True).stack(level=0)
    found = {"survival": (curves, truth.ravel()), "coefficient": (fit.coefficients().loc["event", "x"], 0.5)}
    if kind == "crossing curves":
        found["effect over time"] = fit.time_varying(times=TIMES), np.log(np.log(truth[1]) / np.log(truth[0]))
    if kind == "frailty":
        found["frailty's sd"] = fit.group_sd(), FRAILTY_SD
    if kind == "copula":
        found["correlation"] = fit.dependence(), 0.5
    rows = [
        {"quantity": name, "percent": 100 * np.mean((own["lower"] < true) & (true < own["upper"]))}
        for name, (own, true) in found.items()
    ]
    if kind == "crossing curves":
        both = bj.Survival(data=table, **MODELS[kind] | {"time_varying": ["treated", "x"]}).fit().constancy_test()
        rows += [
            {"quantity": f"rejects a constant {x}", "percent": 100 * (p < 0.05)} for x, p in both["p_value"].items()
        ]
    return [row | {"model": kind} for row in [*rows, {"quantity": "converged", "percent": 100 * fit.converged}]]


def seconds(kind: str, size: int) -> float:
    table = simulate(kind, size, 0)
    start = time.perf_counter()
    bj.Survival(data=table, **MODELS[kind]).fit()
    return time.perf_counter() - start


def sampled(kind: str) -> dict:
    posterior = bj.Survival(data=simulate(kind, 500, 1), **MODELS[kind]).sample(random_seed=1, progressbar=False)
    worst = posterior.diagnostics().agg({"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"})
    return {"divergences": posterior.divergences, **worst, "problems": len(posterior.problems)}


def coverage(replicates: int) -> None:
    rows = replicate(run, product(MODELS, range(replicates)))
    show(
        "Coverage of 95% intervals, and other rates",
        rows.groupby(["model", "quantity"], sort=False)[["percent"]].mean(),
        1,
    )


def scaling() -> None:
    found = {kind: {size: seconds(kind, size) for size in (1000, 100_000, 1_000_000)} for kind in MODELS}
    show("Seconds, of which the first may include compiling", pd.DataFrame(found).T, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.BayesjointWarning)
    coverage(option(__doc__, "replicates", 400))
    scaling()
    show("NUTS on 500 rows", pd.DataFrame({kind: sampled(kind) for kind in MODELS}).T, 3)
