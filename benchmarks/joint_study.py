"""The coverage of `Joint`'s intervals for each family, under an endogenous treatment and under selection.

The errors have a correlation of 0.5. True effects and means are averages over each sample's own covariates.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import option, replicate, show

import bayesjoint as bj

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.joint_truth import FAMILIES, distribution, treated_sample

ROWS = 1500


def true_mean(family: str, table: pd.DataFrame, treatment: int) -> float:
    """Give the mean, or for categories the chance of the highest."""
    margin = distribution(family, (0.3 + 0.5 * treatment + 0.4 * table["x"]).to_numpy())
    top = {"bernoulli": 0, "ordinal": 2}.get(family)
    return float(np.mean(margin.mean() if top is None else margin.sf(top)))


def covers(found: pd.Series | pd.DataFrame, truth: float) -> bool:
    row = found.iloc[-1] if found.ndim > 1 else found
    return bool(row["lower"] < truth < row["upper"])


def run(family: str, seed: int) -> list[dict]:
    table = treated_sample(family, ROWS, seed)
    families = ["bernoulli", family]
    treated = bj.Joint(["d ~ x + z", "y ~ d + x"], table, families=families).fit()
    selected = bj.Joint(["d ~ x + z", "seen ~ x"], table, families=families, observed_if={"seen": ["d"]}).fit()
    low, high = (true_mean(family, table, treatment) for treatment in (0, 1))
    found = {
        "treatment: coefficient": covers(treated.coefficients().loc["y", "d"], 0.5),
        "effect": covers(treated.ate("d", "y"), high - low),
        "correlation": covers(treated.dependence(), 0.5),
        "selection: slope": covers(selected.coefficients().loc["seen", "x"], 0.4),
        "mean": covers(selected.average("seen"), high),
        "its correlation": covers(selected.dependence(), 0.5),
        "converged": treated.converged and selected.converged,
    }
    return [{"family": family} | found]


if __name__ == "__main__":
    count = option(__doc__, "replicates", 200)
    results = replicate(run, [(family, seed) for family in FAMILIES for seed in range(count)])
    show("Coverage of 95% intervals", results.groupby("family", sort=False).mean())
