"""Repeat DGP3 of Dettoni, Marra and Radice (2020, supplement G), and their Table 2 on the pneumonia data."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import option, replicate, show

import bayesjoint as bj
from bayesjoint.datasets.simulated import DESIGN, SHARED_COEFFICIENT, baseline_survival

GRID, TIMES = np.linspace(0, 1, 200), np.array([0.5, 1, 1.5, 2, 3, 4])


def run(n: int, seed: int) -> list[dict]:
    data, rows = bj.datasets.simulate_survival(n, random_seed=seed), []
    curve = np.sin(2 * np.pi * GRID) - np.sin(2 * np.pi * data["z2"]).mean()
    survival = baseline_survival("event", TIMES) ** np.exp(DESIGN["event"][0])
    for name, shared in {"informative": ["z1", "s(z2)"], "separate": []}.items():
        fit = bj.Survival("time ~ z1 + s(z2)", data, event="event", censoring="z1 + s(z2)", shared=shared).fit()
        z1, band = fit.coefficients().loc["event", "z1"], fit.smooth_effect("event", "s(z2)", {"z2": GRID})
        found = fit.predict({"z1": [0], "z2": [0.5]}, times=TIMES, interval=True).iloc[0].unstack()
        rows.append(
            {
                "model": name,
                "n": n,
                "bias": z1["estimate"] - SHARED_COEFFICIENT,
                "RMSE": (z1["estimate"] - SHARED_COEFFICIENT) ** 2,
                "coverage": z1["lower"] < SHARED_COEFFICIENT < z1["upper"],
                "smooth RMSE": np.mean((band["estimate"] - curve) ** 2),
                "smooth coverage": np.mean((band["lower"] < curve) & (curve < band["upper"])),
                "survival coverage": np.mean((found["lower"] < survival) & (survival < found["upper"])),
                "converged": fit.converged,
            }
        )
    return rows


def pneumonia(administrative: str | None, resolution: float | None) -> pd.DataFrame:
    terms = "C(alcohol) + C(region) + nsibs + s(wmonth) + s(mthage)"
    options = {"event": "hospital", "censoring": terms, "administrative": administrative, "resolution": resolution}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bj.DataWarning)
        model = bj.Survival(f"chldage ~ {terms}", bj.datasets.load("pneumonia"), **options)
    return model.rank(["ph", "po"], [[], ["C(alcohol)", "C(region)"]], folds=10)


if __name__ == "__main__":
    seeds = range(option(__doc__, "replicates", 250))
    for flag, step in ((None, None), ("year_end", None), ("year_end", 1)):
        show(f"Pneumonia, administrative={flag}, resolution={step}", pneumonia(flag, step), 1)
    table = replicate(run, product([500, 1000, 4000], seeds)).groupby(["model", "n"]).mean()
    table[["RMSE", "smooth RMSE"]] **= 0.5
    show("DGP3", table)
