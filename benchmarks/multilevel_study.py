"""Repeat Table 1 of Bee, Espa, Giuliani and Santi (2016): 250 rows in 50 groups, at five values of σ."""

from itertools import product

import numpy as np
import pandas as pd
from common import option, replicate, show
from scipy.special import expit

import bayesjoint as bj

TRUTH = np.array([1.0, 2, 3, 4])
SINGLE = {"score": "single_draw"}
METHODS = {
    "quadrature": (None, {"method": "quadrature"}),
    "cross-entropy, marginal": (None, {"method": "cross_entropy"}),
    "cross-entropy, single draw": (None, {"method": "cross_entropy", "cross_entropy": SINGLE}),
    "the same, Rubinstein's schedule": (
        None,
        {"method": "cross_entropy", "cross_entropy": SINGLE | {"schedule": "rubinstein"}},
    ),
    "quadrature, half_normal(0.5) on σ": ({"sd": "half_normal(0.5)"}, {"method": "quadrature"}),
}


def run(sd: float, seed: int) -> list[dict]:
    design = np.random.default_rng(0)  # As in the paper, covariates and groups are the same in every replicate.
    data = pd.DataFrame(design.normal(size=(250, 3)), columns=["x1", "x2", "x3"]).assign(
        g=design.integers(50, size=250)
    )
    rng, rows = np.random.default_rng([seed, int(100 * sd)]), []
    predictor = TRUTH[0] + data[["x1", "x2", "x3"]] @ TRUTH[1:] + rng.normal(0, sd, 50)[data["g"]]
    data["y"] = rng.binomial(1, expit(predictor))
    for name, (priors, options) in METHODS.items():
        fit = bj.Multilevel("y ~ x1 + x2 + x3 + (1 | g)", data, family="bernoulli", priors=priors).fit(
            **options, random_seed=seed
        )
        errors = {"β3": fit.coefficients()["estimate"].iloc[3] - TRUTH[3], "σ": fit.group_sd()["estimate"].iloc[0] - sd}
        errors["β0"] = fit.coefficients()["estimate"].iloc[0] - TRUTH[0]
        rows.append({"method": name, "sd": sd, "converged": fit.converged, **errors})
    return rows


if __name__ == "__main__":
    found = replicate(run, product([0.01, 0.1, 0.2, 0.5, 1.0], range(option(__doc__, "replicates", 200))))
    for name in ("β0", "β3", "σ"):
        rmse = found.pivot_table(name, "method", "sd", lambda errors: np.sqrt(np.mean(errors**2)), sort=False)
        show(f"RMSE of {name}, over all replicates", rmse, 2)
    show("Share converged", found.pivot_table("converged", "method", "sd", sort=False), 3)
