"""Sample model files with the default settings, and report the diagnostics.

usage: python benchmarks/sampling.py [MODEL_FILE ...]
"""

import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from common import show

import bayesjoint as bj
from bayesjoint.data.model_file import read_model_file

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = {}
    for path in list(map(Path, sys.argv[1:])) or sorted((Path(__file__).parents[1] / "models").glob("*.toml")):
        described = read_model_file(path)
        model = getattr(bj, described.model)(data=bj.datasets.load(described.data), **described.arguments)
        start, processor = time.perf_counter(), time.process_time()
        posterior = model.sample(random_seed=1, progressbar=False)
        times = {
            "seconds": round(time.perf_counter() - start),
            "processor seconds": round(time.process_time() - processor),
        }
        table = posterior.diagnostics()
        worst = {"R-hat": table["r_hat"].max(), "bulk ESS": round(table["ess_bulk"].min())}
        rows[path.stem] = worst | {"divergent of 4,000": posterior.divergences} | times
        print(path.stem, rows[path.stem], file=sys.stderr, flush=True)
    show("NUTS with default settings", pd.DataFrame.from_dict(rows, orient="index").rename_axis("model file"))
