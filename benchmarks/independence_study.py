"""Measure the size and the power of the test of independence."""

from itertools import product

import numpy as np
import pandas as pd
from common import option, replicate, show

import bayesjoint as bj

ROWS, PLAIN = 600, ["s ~ x + z", "w ~ x"]
DESIGNS = {
    "smooth dependence": {"formulas": PLAIN, "dependence": "~ s(x)"},
    "smooth dependence, selection": {
        "formulas": ["s ~ x + z", "seen ~ x"],
        "observed_if": {"seen": "s"},
        "dependence": "~ s(x)",
    },
    "smooth dependence, one pair of three": {"formulas": [*PLAIN, "v ~ z"], "dependence": ["~ s(x)", "1", "1"]},
    "dependence by group": {"formulas": PLAIN, "dependence": "~ s(g, bs='re')"},
    "smooth margins, treatment": {"formulas": ["s ~ s(x) + s(z)", "y ~ s + s(x)"]},
}
CORRELATIONS = {"none": lambda x: 0 * x, "0.25": lambda x: 0.25 + 0 * x, "0.5 cos 2x": lambda x: 0.5 * np.cos(2 * x)}


def run(design: str, truth: str, seed: int) -> list[dict]:
    x, z, first, second, third = np.random.default_rng(seed).normal(size=(5, ROWS))
    correlation = CORRELATIONS[truth](x)
    error = correlation * first + np.sqrt(1 - correlation**2) * second
    s, w = 1 * (0.3 + 0.5 * x + z + first > 0), 1 * (0.5 * x + error > 0)
    y, v = 1 * (0.5 * s + np.sin(x) + error > 0), 1 * (0.5 * z + 0.4 * first + third > 0)
    data = pd.DataFrame({"x": x, "z": z, "g": np.arange(ROWS) % 15, "s": s, "w": w, "seen": s * w, "y": y, "v": v})
    model = bj.JointBinary(data=data, **DESIGNS[design])
    test = model.fit().independence_test(model._specification.structure.responses[:2])
    return [{"design": design, "correlation": truth, "rejected": test["p_value"] < 0.05}]


if __name__ == "__main__":
    count = option(__doc__, "replicates", 200)
    cells = product(DESIGNS, CORRELATIONS)
    found = replicate(run, [(*cell, seed) for cell in cells for seed in range(count if "none" in cell else count // 5)])
    show("Share rejected at 5%", found.pivot_table("rejected", "design", "correlation", sort=False))
