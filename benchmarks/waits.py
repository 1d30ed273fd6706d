"""Time what a user waits for beside a plain fit: many levels, reports, reading a file, and the first compiling.

usage: python benchmarks/waits.py [levels] [growth] [reports] [reading] [copulas] [compiling=FOLDER]

``compiling`` sets the first fit against that of an earlier version, whose package is in the folder. Linux only.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import designs
import numpy as np
import pandas as pd
from cases import Case
from common import best, show
from measure import measure

import bayesjoint as bj

ROWS = 100_000
#: The second equation, beside a probit one for its treatment.
OUTCOMES = {"bernoulli": "y", "gaussian": "amount", "poisson": "visits", "ordinal": "grade"}
RANDOM = " + s(h, bs='re')"


def arguments(family: str, term: str = "") -> dict[str, object]:
    formulas = [f"d ~ z + x{term}", f"{OUTCOMES[family]} ~ d + x{term}"]
    return {"formulas": formulas, "families": ["bernoulli", family]}


def fitting(family: str, term: str = "", levels: int = 500, **options: object) -> Callable[[], object]:
    data = designs.levels(ROWS, levels)
    return lambda: bj.Joint(data=data, **arguments(family, term), **options).fit()


def levels() -> None:
    rows = {}
    for family in OUTCOMES:
        plain = best(fitting(family), 3)
        factor = best(fitting(family, " + C(h)"), 2)
        random = best(fitting(family, RANDOM, 3000), 2)
        rows[family] = {"plain, s": plain, "500-level factor": factor / plain, "3,000 random effects": random / plain}
    show("Many levels in both equations, as multiples of the plain fit", pd.DataFrame(rows).T.rename_axis("outcome"), 2)
    counties = designs.counties(55)
    data = designs.levels(ROWS, len(counties)).assign(h=lambda table: np.array(list(counties))[table["h"]])
    start = time.perf_counter()
    model = bj.Joint(data=data, **arguments("bernoulli", " + s(h, bs='mrf')"), neighbors={"h": counties})
    built = time.perf_counter()
    converged = model.fit().converged
    print(f"{len(counties):,} counties: built in {built - start:.0f} s, fitted in {time.perf_counter() - built:.0f} s")
    assert converged


def growth() -> None:
    sizes = [(ROWS, 5000), (ROWS * 10, 5000), (ROWS * 10, 50_000)]
    found = {
        size: measure(Case("Joint", "levels:{}:{}".format(*size), arguments("bernoulli", RANDOM))) for size in sizes
    }
    show(
        "Random effects",
        pd.DataFrame(found).T.rename_axis(["rows", "levels"])[["seconds", "megabytes", "converged"]],
        1,
    )


def reports() -> None:
    rows = {}
    for family, outcome in OUTCOMES.items():
        plain = best(run := fitting(family), 3)
        fit = run()
        kind = "joint" if family == "bernoulli" else "mean"
        seconds = {
            "predict": best(lambda fit=fit, kind=kind: fit.predict(kind=kind, interval=True), 2),
            "marginal_effects": best(lambda fit=fit, outcome=outcome: fit.marginal_effects(outcome), 2),
            "idata": best(fit.to_idata, 2),
        }
        rows[family] = {"plain, s": plain} | {name: each / plain for name, each in seconds.items()}
    show("Reports, as multiples of the fit", pd.DataFrame(rows).T.rename_axis("outcome"), 2)


def reading() -> None:
    data = designs.levels(10 * ROWS, 500)[["d", "h", "x", "z"]].assign(region=np.resize(["north", "south"], 10 * ROWS))
    tables = {
        "rounded": data.round(3),
        "17 digits": data,
        "with identifiers": data.assign(id="P" + data.index.astype(str)),
    }
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, table in tables.items():
            table.to_csv(path, index=False)
            theirs, ours = (best(lambda read=read: read(path), 5) for read in (pd.read_csv, bj.read_table))
            rows[name] = {"pandas, s": theirs, "ours, s": ours, "ratio": ours / theirs}
    show("A million rows", pd.DataFrame(rows).T.rename_axis("file"), 2)


def copulas() -> None:
    rows = {}
    for copula in ("gaussian", "clayton", "frank", "gumbel", "joe", "student_t"):
        model = bj.JointBinary(
            ["low_weight ~ smoker + age", "preterm ~ age"], bj.datasets.load("births"), copula=copula
        )
        model.sample(5, tune=5, progressbar=False)
        start = time.perf_counter()
        sizes = model.sample(random_seed=1, progressbar=False).diagnostics()[["ess_bulk", "ess_tail"]]
        rows[copula] = {"seconds": time.perf_counter() - start, "effective size": sizes.min(axis=None)}
    show("NUTS", pd.DataFrame(rows).T.rename_axis("copula"), 1)


def compiling(earlier: str) -> None:
    root = Path(__file__).parents[1]
    command = [sys.executable, "-c", "from bayesjoint.cli import main; main()", "fit", root / "models" / "births.toml"]

    def first_fit(folder: Path | str) -> None:
        with tempfile.TemporaryDirectory() as empty:
            variables = os.environ | {"NUMBA_CACHE_DIR": empty}
            subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)

    rounds = [[best(lambda folder=folder: first_fit(folder), 1) for folder in (earlier, root)] for _ in range(2)]
    theirs, ours = np.min(rounds, axis=0)
    print(f"The first fit: {ours:.0f} s, against {theirs:.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for request in sys.argv[1:] or ["levels", "growth", "reports", "reading", "copulas"]:
        name, *given = request.split("=", 1)
        globals()[name](*given)
