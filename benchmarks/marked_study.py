"""Repeat Table 1 of the supplement to Gervini and Baur (2018), and measure the coverage of the intervals."""

import os
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
from common import option, replicate, show

import bayesjoint as bj
from bayesjoint.datasets.simulated import NOISE_SD, true_covariance, true_curves

GRID = np.linspace(0, 1, 201)
NAMES = dict(zip(true_curves(GRID, 1), ["μ", "ν", "φ1", "φ2", "ψ1", "ψ2"], strict=True))


def run(bootstrapped: int, rate: int, n: int, seed: int) -> list[dict]:
    data = bj.datasets.simulate_marked_process(n, rate=rate, random_seed=seed)
    fit = bj.MarkedProcess(data, subject="subject", time="time", value="value", domain=(0, 1), knots=10).fit()
    found, truth = fit.curves(GRID), true_curves(GRID, rate)
    signs = np.sign((found * truth).sum()).to_numpy()[2:]
    errors = dict(((found * np.r_[1, 1, signs] - truth) ** 2).mean().rename(NAMES) ** 0.5)
    wanted = true_covariance() * np.outer(signs, signs)
    covariance = fit.score_covariance().to_numpy()
    errors |= dict(zip(["Σ11", "Σ12", "Σ21", "Σ22"], (covariance - wanted)[:2, 2:].ravel(), strict=True))
    errors |= dict(zip(["σu1", "σu2", "σv1", "σv2"], np.diag(covariance) ** 0.5 - np.diag(wanted) ** 0.5, strict=True))
    tables = {"tangent, observed": fit.cross_covariances()}
    if seed < bootstrapped:  # It costs ten times the rest.
        tables["bootstrap"] = fit.bootstrap(100).cross_covariances()
    with suppress(bj.InputError):  # Fewer subjects than parameters.
        tables["tangent, scores"] = fit.cross_covariances(information="scores")
    cross, row = wanted[:2, 2:].ravel(), {"r": rate, "n": n, "converged": fit.converged, "ση": fit.noise_sd - NOISE_SD}
    for name, table in tables.items():
        row[f"coverage: {name}"] = np.mean((table["lower"] <= cross) & (cross <= table["upper"]))
        row[f"width: {name}"] = np.median(table["upper"] - table["lower"])
    return [row | errors]


if __name__ == "__main__":
    seeds, bootstrapped = range(option(__doc__, "replicates", 100)), int(os.environ.get("BOOTSTRAPPED", 100))
    found = replicate(run, product([bootstrapped], [10, 30], [50, 100, 200], seeds)).set_index(["r", "n"])
    shares = found.filter(regex="coverage|width|converged")
    rmse = (found.drop(columns=list(shares)) ** 2).groupby(["r", "n"]).mean() ** 0.5
    table = pd.concat([rmse, shares.groupby(["r", "n"]).mean()], axis=1)
    show(
        "RMSE, and 95% intervals of the cross-covariances", table.set_axis([f"r={r}, n={n}" for r, n in table.index]).T
    )
