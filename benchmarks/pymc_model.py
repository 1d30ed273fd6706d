"""Time a plain `pm.sample` on `to_pymc()`, for each model file in a fresh process.

Each table loses a few rows at random, so that no cache holds its graph. With --full, four chains are also run at
PyMC's default settings.

usage: python benchmarks/pymc_model.py [--full] [MODEL_FILE ...]
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import show

import bayesjoint as bj
from bayesjoint.data.model_file import read_model_file


def measure(path: Path, full: bool) -> dict[str, float]:
    described = read_model_file(path)
    data = bj.datasets.load(described.data).iloc[: -np.random.default_rng().integers(1, 50)]
    start = time.perf_counter()
    processor = time.process_time()
    graph = getattr(bj, described.model)(data=data, **described.arguments).to_pymc()
    options = {"model": graph, "quiet": True, "compute_convergence_checks": False}
    pm.sample(1, tune=1, chains=1, **options)
    row = {
        "variables": len(graph.free_RVs),
        "seconds to the first draw": round(time.perf_counter() - start),
        "processor seconds": round(time.process_time() - processor),
    }
    if full:
        idata = pm.sample(chains=4, random_seed=1, **options)
        table = az.summary(idata, kind="diagnostics", round_to="none")
        row["R-hat"] = float(table["r_hat"].max())
        row["bulk ESS"] = round(table["ess_bulk"].min())
        row["divergent of 4,000"] = int(idata["sample_stats"]["diverging"].sum())
        row["steps a draw"] = round(float(idata["sample_stats"]["n_steps"].mean()))
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("files", nargs="*", type=Path)
    arguments = parser.parse_args()
    rows = {}
    for path in arguments.files or sorted((Path(__file__).parents[1] / "models").glob("*.toml")):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            rows[path.stem] = pool.submit(measure, path, arguments.full).result()
        print(path.stem, rows[path.stem], file=sys.stderr, flush=True)
    show("pm.sample with default settings", pd.DataFrame.from_dict(rows, orient="index").rename_axis("model file"))
