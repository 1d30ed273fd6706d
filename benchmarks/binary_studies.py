"""Repeat the simulation studies behind Tables 3.1 and 3.2 of Filippou (2017)."""

from itertools import product

import numpy as np
import pandas as pd
from common import option, replicate, show

import bayesjoint as bj

PAIRS = ["rho12", "rho13", "rho23"]
GRID = np.linspace(0, 1, 200)


def correlations(seed: int) -> list[dict]:
    data, rows = bj.datasets.simulate_binary("dgp2", 1000, random_seed=seed, truth=True), []
    for penalty in (None, "ridge", "lasso", "adaptive_lasso"):
        fit = bj.JointBinary([f"y{m} ~ v1 + z1" for m in "123"], data, correlation_prior=penalty).fit()
        errors = fit.dependence()["estimate"].to_numpy() - data[PAIRS].iloc[0]
        separated = any("eparation" in problem for problem in fit.problems)
        rows.append({"penalty": penalty or "none", "converged": fit.converged, "separated": separated, **errors})
    return rows


def coverage(n: int, seed: int) -> list[dict]:
    data = bj.datasets.simulate_binary("dgp3", n, random_seed=seed, truth=True).sort_values("z1")
    model, rows = bj.JointBinary([f"y{m} ~ v1 + s(z1)" for m in "123"], data, correlation_prior="lasso"), []
    for criterion in ("aic", "reml"):
        fit = model.fit(criterion)
        rows.append({"n": n, "smoothing": criterion, "converged": fit.converged})
        for m, slope in enumerate([0.9, -1.4, 2.0], 1):
            curve = data[f"eta{m}"] - slope * data["v1"]
            truth = np.interp(GRID, data["z1"], curve - curve.mean())
            band = fit.smooth_effect(f"y{m}", "s(z1)", {"z1": GRID})
            rows[-1][f"s{m}"] = np.mean((band["lower"] <= truth) & (truth <= band["upper"]))
    return rows


if __name__ == "__main__":
    seeds = range(option(__doc__, "replicates", 250))
    found = replicate(correlations, product(seeds)).set_index("penalty")
    rmse = (found[PAIRS] ** 2).groupby("penalty", sort=False).mean() ** 0.5
    shares = found[["converged", "separated"]].groupby("penalty", sort=False).mean()
    show("DGP2, n = 1,000: RMSE over all replicates", pd.concat([rmse, shares], axis=1), 4)
    found = replicate(coverage, product([1000, 10_000], seeds))
    show("DGP3: coverage of 95% bands, in percent", 100 * found.groupby(["n", "smoothing"]).mean(), 1)
