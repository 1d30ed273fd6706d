"""The coverage of intervals under clustering and under informative weights, and what a design costs.

The clustered samples have 60 clusters of 40, whose covariates and errors share a third of their variance. The weighted
ones are drawn with chances that depend on the outcome, by a factor of up to nine.
"""

import timeit
from functools import cache

import numpy as np
import pandas as pd
from common import option, replicate, show
from scipy.special import ndtr

import bayesjoint as bj

GRID = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 25)})
CLUSTERS, SIZE = 60, 40
#: The replicates that are also fitted as if their rows were independent.
CONTROLS = 100


def curve(x: np.ndarray) -> np.ndarray:
    return 0.6 * np.sin(1.5 * x)


def population(rng: np.random.Generator, clusters: int, size: int, shared: float) -> pd.DataFrame:
    cluster = np.repeat(np.arange(clusters), size)
    common = rng.normal(size=(4, clusters))[:, cluster]
    x, z, first, second = np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.normal(size=common.shape)
    error = 0.4 * first + np.sqrt(0.84) * second
    d = 1 * (0.3 + z + 0.3 * x + first > 0)
    treated = 1 * (0.6 * d + 0.5 * x - 0.3 + error > 0)
    outcome = 1 * (0.5 * x - 0.3 + error > 0)
    columns = {"x": x, "z": z, "d": d, "y": treated, "seen": np.where(d, outcome, np.nan), "cluster": cluster}
    return pd.DataFrame(columns | {"curved": 1 * (curve(x) + error > 0)})


@cache
def truths() -> dict[str, float]:
    spread = np.sqrt(1.25)  # That of 0.5 x plus the error.
    return {"effect": ndtr(0.3 / spread) - ndtr(-0.3 / spread), "prevalence": ndtr(-0.3 / spread)}


def run(sampling: str, seed: int) -> list[dict]:
    rng = np.random.default_rng(seed)
    if sampling == "clusters":
        table = population(rng, CLUSTERS, SIZE, 1 / 3)
        design = {"cluster": "cluster"}
    else:
        table = population(rng, 6000, 1, 0)
        chances = 0.1 * 3.0 ** (table["y"] + (table["curved"] == (table["x"] > 0)))
        table = table.assign(weight=1 / chances)[rng.random(len(table)) < chances]
        design = {"survey": {"weights": "weight"}}
    rows = []
    for errors, given in [("design", design), ("ignored", {})][: 2 if seed < CONTROLS else 1]:
        treatment = bj.JointBinary(["d ~ z + x", "y ~ d + x"], table, **given).fit()
        selection = bj.JointBinary(["d ~ z + x", "seen ~ x"], table, observed_if={"seen": ["d"]}, **given).fit()
        smooth = bj.JointBinary("curved ~ s(x)", table, **given).fit()
        found = {
            "effect": (treatment.ate("d", "y"), truths()["effect"]),
            "prevalence": (selection.prevalence("seen"), truths()["prevalence"]),
            "smooth": (smooth.predict(GRID, "link", interval=True)["curved"], curve(GRID["x"])),
        }
        covered = {name: np.mean((t["lower"] < truth) & (truth < t["upper"])) for name, (t, truth) in found.items()}
        rows.append({"sampling": sampling, "errors": errors} | covered)
    return rows


def cost(rows: int = 1_000_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = population(rng, rows // 200, 200, 0.1)
    table = table.assign(weight=rng.lognormal(0, 0.5, rows), stratum=table["cluster"] % 100)
    designs = {
        "none": {},
        "robust": {"robust": True},
        "cluster": {"cluster": "cluster"},
        "survey": {"survey": {"weights": "weight", "strata": "stratum", "cluster": "cluster"}},
    }
    models = {"linear": ["d ~ z + x", "y ~ d + x"], "smooth": ["d ~ s(z) + x", "y ~ d + s(x)"]}
    times = {
        (model, name): timeit.timeit(lambda f=formulas, d=design: bj.JointBinary(f, table, **d).fit(), number=1)
        for model, formulas in models.items()
        for name, design in designs.items()
    }
    return pd.Series(times).unstack()[list(designs)].rename_axis("model")


if __name__ == "__main__":
    if count := option(__doc__, "replicates", 1000):  # With none, only the cost is measured.
        found = replicate(run, [(sampling, seed) for sampling in ("clusters", "weights") for seed in range(count)])
        show("Coverage of 95% intervals", found.groupby(["sampling", "errors"]).mean())
    best = pd.concat([cost() for _ in range(3)]).groupby("model").min()
    show("Seconds for a million rows, the best of three", best, 2)
