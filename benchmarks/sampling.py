"""Sample the files in models/ with the default settings, beside an earlier checkout if one is named.

Each run has a process of its own, after one that fills the caches.

usage: python benchmarks/sampling.py [--earlier FOLDER] [--seeds 3] [MODEL ...]
"""

import argparse
import json
import os
import subprocess
import sys
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import show

ROOT = Path(__file__).parents[1]


def measure(name: str, seed: int, draws: int) -> dict[str, float]:
    """Time the first draws and then a whole run, through the interface that every release has."""
    import nutpie  # noqa: F401  # Its import is not the sampler's time.

    import bayesjoint as bj

    warnings.simplefilter("ignore")
    described = tomllib.loads((ROOT / "models" / f"{name}.toml").read_text(encoding="utf-8"))
    arguments = {key: value for key, value in described.items() if key not in ("model", "data", "fit", "sample")}
    start = time.perf_counter()
    model = getattr(bj, described["model"])(data=bj.datasets.load(described["data"]), **arguments)
    model.sample(10, tune=30, chains=1, random_seed=seed, progressbar=False)
    first = time.perf_counter() - start

    start = time.perf_counter()
    processor = time.process_time()
    posterior = model.sample(draws, tune=draws, random_seed=seed, progressbar=False)
    seconds = time.perf_counter() - start
    busy = (time.process_time() - processor) / seconds
    table = posterior.diagnostics()
    quality = {"R-hat": table["r_hat"].max(), "effective size": table[["ess_bulk", "ess_tail"]].min(axis=None)}
    return quality | {"divergent": posterior.divergences, "first draw, s": first, "cores busy": busy, "s": seconds}


def in_process(checkout: Path, name: str, seed: int, draws: int = 1000) -> dict[str, float]:
    code = f"import json, sampling; print(json.dumps(sampling.measure({name!r}, {seed}, {draws})))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [checkout, Path(__file__).parent]))}
    done = subprocess.run([sys.executable, "-P", "-c", code], env=environment, stdout=subprocess.PIPE, check=True)
    print(checkout.name, name, seed, draws, done.stdout.decode().strip(), file=sys.stderr, flush=True)
    return json.loads(done.stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=sorted(path.stem for path in (ROOT / "models").glob("*.toml")))
    parser.add_argument("--earlier", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    rows = {}
    for name in given.names:
        in_process(ROOT, name, 0, draws=5)
        runs = pd.DataFrame([in_process(ROOT, name, seed) for seed in range(1, given.seeds + 1)])
        worst = {"R-hat": "max", "effective size": "min", "divergent": "max"}
        rows[name] = runs.agg(dict.fromkeys(runs, "median") | worst)
        if given.earlier:  # Its first draw fills its caches.
            rows[name]["earlier, s"] = in_process(given.earlier, name, 1)["s"]
            rows[name]["ratio"] = rows[name]["earlier, s"] / rows[name]["s"]
    table = pd.DataFrame(rows).T.astype({"effective size": int, "divergent": int}).rename_axis("model file")
    show("NUTS with default settings: the worst diagnostics and the median times over the seeds", table)
    if given.earlier:
        print(f"\nGeometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.1f}")
