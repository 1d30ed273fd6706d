"""Measure how time and memory grow with the rows, the kernel's cost, and the command's start. Linux only."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from cases import all_cases
from common import best, show
from measure import measure
from scipy.special import ndtr

import bayesjoint as bj


def kernel() -> None:
    case = all_cases()["large_linear"]
    fit = case.run(case.load())
    loglik = fit.model._specification.loglik
    predictors, normal = (
        loglik.design(fit._fitted.estimate.coefficients),
        np.random.default_rng(0).normal(size=len(loglik.weights)),
    )
    ours, theirs = best(lambda: loglik.likelihood(predictors, loglik.response, 1)), best(lambda: ndtr(normal))
    print(
        f"A row's value and gradient: {1e9 * ours / len(normal):.0f} ns, the cost of {ours / theirs:.0f} calls of ndtr"
    )


def command() -> None:
    def run(*arguments: object, **variables: str) -> object:
        return lambda: subprocess.run(arguments, check=True, capture_output=True, env=os.environ | variables)

    compileall.compile_dir(Path(bj.__file__).parent, quiet=1)  # As pip does, and has done for the libraries.
    fit = Path(sys.executable).with_name("bayesjoint"), "fit", Path(__file__).parents[1] / "models" / "births.toml"
    ours, imports = best(run(*fit)), best(run(sys.executable, "-c", "import numba, pandas, scipy.linalg, formulaic"))
    with tempfile.TemporaryDirectory() as empty:
        first = best(run(*fit, NUMBA_CACHE_DIR=empty), 1)
    print(
        f"The command: {ours:.2f} s, {ours / imports:.2f} times the imports' {imports:.2f} s; first run {first:.0f} s"
    )


def rows() -> None:
    cases, found = all_cases(), {}
    sizes = {
        "large_linear": (61_426, 614_260),
        "large_spatial": (61_426, 614_260, 3_600_000),
        "multilevel_large": (10**5, 10**6),
    }
    for name, counts in sizes.items():
        for n in counts:
            found[name, f"{n:,}"] = measure(replace(cases[name], data=f"{cases[name].data.split(':')[0]}:{n}"))
    show("Rows", pd.DataFrame(found).T.rename_axis(["case", "rows"])[["seconds", "megabytes", "converged"]], 2)
    times = []
    for n in (200, 2000):
        data = bj.datasets.simulate_marked_process(n, random_seed=0)
        times.append(
            best(
                lambda d=data: bj.MarkedProcess(d, subject="subject", time="time", value="value", domain=(0, 1)).fit(),
                2,
            )
        )
    print(f"MarkedProcess: {times[0]:.2f} s for 200 subjects, {times[1]:.2f} s for 2,000")


def cluster() -> None:
    import dask.dataframe as dd
    from distributed import Client

    case = replace(all_cases()["large_spatial"], data="births:1000000")
    with Client(
        host="127.0.0.1",
        dashboard_address=None,
        threads_per_worker=1,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as client:
        case.run(dd.from_pandas(case.load().head(30_000), 4))  # Each worker loads the compiled code.
        table, start = dd.from_pandas(case.load(), 8).persist(), time.perf_counter()
        fit = case.run(table)
        print(f"Dask, {len(client.nthreads())} workers, {fit.n_obs:,} rows: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["kernel", "command", "rows", "cluster"]:
        globals()[name]()
