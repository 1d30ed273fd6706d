"""Effective draws a second on the births data: the exact likelihood against a latent variable for each response."""

import time

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import option, show

import bayesjoint as bj

RESPONSES, COVARIATES = ["multiple", "low_weight", "preterm"], ["nonwhite", "gained", "age"]


def latent_model(births: pd.DataFrame) -> pm.Model:
    """Write the usual PyMC or Stan model, with our default priors and standardized covariates."""
    covariates, signs = births[COVARIATES].to_numpy(float), 2 * births[RESPONSES].to_numpy() - 1
    standard = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    with pm.Model() as model:
        intercepts = pm.StudentT("intercepts", nu=4, sigma=2, shape=3)
        slopes = pm.StudentT("slopes", nu=4, shape=(3, 3))
        r12, r13, partial = 2 * pm.Beta("partial", [1.5, 1.5, 1], [1.5, 1.5, 1]) - 1  # LKJ(1)
        s12, s13 = pt.sqrt(1 - r12**2), pt.sqrt(1 - r13**2)
        errors = (signs * pm.HalfFlat("size", shape=signs.shape) - intercepts - pt.dot(standard, slopes.T)).T
        second = (errors[1] - r12 * errors[0]) / s12
        last = s13 * pt.sqrt(1 - partial**2)
        third = (errors[2] - r13 * errors[0] - partial * s13 * second) / last
        pm.Potential("normal", -(errors[0] ** 2 + second**2 + third**2).sum() / 2 - len(births) * pt.log(s12 * last))
        correlations = pt.stack([r12, r13, r12 * r13 + partial * s12 * s13])
        pm.Deterministic("all", pt.concatenate([intercepts, (slopes / covariates.std(axis=0)).ravel(), correlations]))
    return model


if __name__ == "__main__":
    draws, births = option(__doc__, "draws", 1000), bj.datasets.load("births")
    model = bj.JointBinary([f"{y} ~ {' + '.join(COVARIATES)}" for y in RESPONSES], births)
    compiled = nutpie.compile_pymc_model(latent_model(births), var_names=["all"])  # Neither side's compilation counts.
    model.fit()
    start = time.perf_counter()
    posterior = model.sample(draws, random_seed=1, progressbar=False)
    middle = time.perf_counter()
    latent = nutpie.sample(compiled, draws=draws, tune=1000, chains=4, seed=1, progress_bar=False, save_warmup=False)
    seconds = np.array([middle - start, time.perf_counter() - middle])
    names = [f"{y}_{part}" for part in ("intercept_centred", "slopes") for y in RESPONSES] + ["correlation"]
    exact = np.concatenate([np.atleast_3d(posterior.idata["posterior"][name]) for name in names], axis=2)
    both = [exact, latent["posterior"]["all"].to_numpy()]
    sizes = np.array([[az.ess(values[..., j]) for j in range(values.shape[2])] for values in both], dtype=float)
    table = pd.DataFrame(
        {"seconds": seconds, "smallest ESS": sizes.min(axis=1)}, pd.Index(["exact", "latent"], name="likelihood")
    )
    table["ESS a second"] = table["smallest ESS"] / table["seconds"]
    show(f"Ratio: {table['ESS a second'].iloc[0] / table['ESS a second'].iloc[1]:.0f}", table, 1)
    means, sds = (np.array([statistic(values, axis=(0, 1)) for values in both]) for statistic in (np.mean, np.std))
    gap = np.abs(means[0] - means[1]) / np.sqrt((sds**2 / sizes).sum(axis=0))
    print(
        f"Means differ by at most {gap.max():.1f} Monte Carlo errors,"
        f" and sds by {np.abs(sds[1] / sds[0] - 1).max():.0%}."
    )
