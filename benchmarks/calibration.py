"""Simulation-based calibration (Talts et al. 2018): the rank of the truth among posterior draws must be uniform.

Truths and data come from the PyMC model's prior, and posteriors from ``sample()``.
"""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import option, replicate, show
from scipy import stats

import bayesjoint as bj
from bayesjoint.bayes.graph import pymc_model
from bayesjoint.bayes.pymc_sampling import sample_prior
from bayesjoint.parameters.blocks import Held, Shrunk
from bayesjoint.specifications.marked.process import Process
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.terms.baseline import Baseline

DRAWS, THINNING, BINS = 99, 4, 10
PRIORS = {"Intercept": "normal(0, 0.6)", "coefficients": "normal(0, 0.5)", "sd": "half_normal(0.5)"}
MARKED_PRIORS = {
    "intensity: Intercept": "normal(2.5, 0.3)",
    "trend(mean)": "normal(0, 0.3)",
    "trend(components)": "normal(0, 0.3)",
    "sd": "half_normal(0.3)",
    "scores: factor": "normal(0, 0.4)",
    "value: log_noise": "normal(-0.5, 0.3)",
}

FAMILIES = {
    "gaussian": ({"family": "gaussian", "dispersion": "~ z"}, {}),
    "lognormal": ({"family": "lognormal"}, {}),
    "gamma": ({"family": "gamma"}, {"log_shape(share): Intercept": "normal(1, 0.5)"}),
    "beta": ({"family": "beta"}, {"log_precision(share): Intercept": "normal(3, 0.4)"}),
    "ordinal": ({"family": "ordinal"}, {"log_widths": "normal(0, 0.3)"}),
    "negative binomial": ({"family": "negative_binomial"}, {"y1: Intercept": "normal(1, 0.5)"}),
    "zero-inflated Poisson": ({"family": "poisson", "zero_inflation": "~ z"}, {"y1: Intercept": "normal(1, 0.5)"}),
}

type Truth = dict[str, np.ndarray]


def template(kind: str) -> tuple[object, list[str]]:
    """Give a small model on arbitrary outcomes, and the columns that hold those."""
    rng, n = np.random.default_rng(0), 120
    data = pd.DataFrame(rng.integers(2, size=(n, 3)), columns=["y1", "y2", "y3"])
    data = data.assign(x=rng.normal(size=n), z=rng.uniform(size=n), g=np.arange(n) % 12, time=rng.exponential(size=n))
    if kind == "JointBinary":
        priors = PRIORS | {"trend(s(z))": "normal(0, 0.5)", "correlation": "lkj(3)"}
        return bj.JointBinary(["y1 ~ x", "y2 ~ y1 + s(z, k=5)", "y3 ~ x"], data, priors=priors), ["y1", "y2", "y3"]
    if kind == "Multilevel":
        return bj.Multilevel("y1 ~ x + (1 + x | g)", data, family="bernoulli", priors=PRIORS), ["y1"]
    if kind in FAMILIES:
        return _of_family(kind, data.assign(y1=np.arange(n) % 4, share=rng.uniform(size=n)))
    priors = PRIORS | {"trend(baseline)": "normal(0, 0.3)", "sd": "half_normal(0.3)"}
    options = {"event": "y1", "censoring": "x", "shared": ["x"], "baseline": "spline(5)", "priors": priors}
    return bj.Survival("time ~ x", data, **options), ["time", "y1"]


def _of_family(kind: str, data: pd.DataFrame) -> tuple[object, list[str]]:
    arguments, priors = FAMILIES[kind]
    response = "y1" if arguments["family"] in ("ordinal", "poisson", "negative_binomial") else "share"
    return bj.Multilevel(f"{response} ~ x + (1 | g)", data, priors=PRIORS | priors, **arguments), [response]


def run(kind: str, seed: int, truth: Truth, outcomes: np.ndarray) -> list[dict]:
    model, columns = template(kind)
    data = model._specification.source.table.assign(
        **dict(zip(columns, outcomes.reshape(len(outcomes), -1).T, strict=True))
    )
    # Knots follow the times, but a prior must not: keep the template's baselines.
    fixed = (
        patch.object(Baseline, "learn", side_effect=[x.basis for x in model._specification.baselines.values()])
        if kind == "Survival"
        else nullcontext()
    )
    try:
        with fixed:
            model = model.rebuilt(data)
    except bj.InputError:  # A constant response. Leaving out data sets by their own values keeps ranks uniform.
        return []
    if len(model._specification.layout) != len(template(kind)[0]._specification.layout):  # An empty category.
        return []
    return [row | {"model": kind} for row in ranks_of(truth, model, seed)]


@cache
def marked_template() -> MarkedSpecification:
    """Give a small Bayesian model, with the pivots, the standardization and the priors of arbitrary data."""
    data = bj.datasets.simulate_marked_process(25, rate=12, random_seed=0)
    columns = {"subject": "subject", "time": "time", "value": "value", "domain": (0, 1)}
    model = bj.MarkedProcess(data, **columns, components=(1, 1), knots=1, priors=MARKED_PRIORS)
    return model._specification.as_sampled(None)


def run_marked(seed: int, truth: Truth) -> list[dict]:
    held = marked_template()
    vector = np.empty((1, len(held.layout)))
    smoothing = np.empty((1, len(held.layout.penalties)))
    for block in held.prior_blocks:
        vector[0, block.positions] = block.values if isinstance(block, Held) else truth[block.name]
        if isinstance(block, Shrunk):
            smoothing[0, block.penalty_positions] = truth[block.sd_names[0]] ** -2
    # The PyMC model's outcomes are only summaries, so the observations are drawn here.
    subjects = held.subjects.redrawn(held.rotated(vector), held.basis, np.random.default_rng(seed))
    process = Process.of(held.parameters, held.basis, subjects, held.subjects.values)
    specification = replace(held, loglik=process, subjects=subjects)
    # The factor's signs are arbitrary, so rank the rotated components and what goes with them.
    identified = {variable.name: variable.values[0] for variable in held.rotated.variables(vector, smoothing)}
    # Pivots follow the data, but a prior must not: keep the template's.
    with patch.object(MarkedSpecification, "as_sampled", return_value=specification):
        return ranks_of(identified, bj.MarkedProcess._of(specification), seed)


def ranks_of(truth: Truth, model: object, seed: int) -> list[dict]:
    posterior = model.sample(DRAWS * THINNING, tune=200, chains=1, random_seed=seed, progressbar=False)
    drawn = posterior.to_idata(log_likelihood=False)["posterior"]
    return [
        {"model": type(model).__name__, "variable": f"{name}[{j}]", "rank": rank}
        for name, value in truth.items()
        for j, rank in enumerate((drawn[name].to_numpy()[0, ::THINNING] < value).sum(axis=0).ravel())
    ]


def uniformity(ranks: pd.Series) -> float:
    return stats.chisquare(np.bincount(ranks * BINS // (DRAWS + 1), minlength=BINS)).pvalue


def from_prior(specification: object, count: int) -> list[tuple[Truth, np.ndarray]]:
    """Draw some truths, each with its outcomes."""
    prior = sample_prior(pymc_model(specification, None), 0, count)
    truths = prior["prior"].to_dataset()
    outcomes = prior["prior_predictive"]["outcomes"].to_numpy()[0]
    return [({name: x.to_numpy()[0, i] for name, x in truths.items()}, outcomes[i]) for i in range(count)]


if __name__ == "__main__":
    count, jobs = option(__doc__, "replicates", 200), []
    for kind in ("JointBinary", "Survival", "Multilevel", *FAMILIES):
        drawn = from_prior(template(kind)[0]._specification.as_sampled(None), count)
        jobs += [(kind, seed, truth, outcomes) for seed, (truth, outcomes) in enumerate(drawn)]
    marked_jobs = [(seed, truth) for seed, (truth, _) in enumerate(from_prior(marked_template(), count))]
    ranks = pd.concat([replicate(run, jobs), replicate(run_marked, marked_jobs)]).groupby(["model", "variable"])["rank"]
    p_values = ranks.agg(uniformity).groupby("model")
    table = pd.DataFrame({"replicates": ranks.size().groupby("model").max(), "quantities": p_values.size()})
    table["below 0.05"], table["smallest p"] = p_values.agg(lambda p: int((p < 0.05).sum())), p_values.min()
    table["Bonferroni p"] = np.minimum(1, table["smallest p"] * table["quantities"])
    show("Chi-square tests of uniform ranks", table)
