"""Set ``sample()`` against Bambi on multilevel models, by the smallest effective sample size a second.

Both run four chains of 1,000 + 1,000 draws under their own default priors, Bambi with nutpie, its fastest sampler here.
Bambi has no correlated effects, so in that case it fits independent ones, which is the easier task.
Each is timed from the table to the draws, after a short run that fills its caches. It needs ``pip install bambi``.
"""

import logging
import time
import warnings

import arviz as az
import bambi
import pandas as pd
from cases import REFERENCE
from common import show

import bayesjoint as bj

CASES = {
    "one intercept": ("contraception", "use ~ age + urban + livch + (1 | district)", "bernoulli"),
    "correlated effects": ("contraception", "use ~ age + urban + livch + (1 + urban | district)", "bernoulli"),
    "nested counts": ("grouseticks", "TICKS ~ C(YEAR) + scale(HEIGHT) + (1 | LOCATION) + (1 | BROOD)", "poisson"),
}


def ours(formula: str, data: pd.DataFrame, family: str, draws: int) -> object:
    posterior = bj.Multilevel(formula, data, family=family).sample(draws, tune=draws, random_seed=1, progressbar=False)
    return posterior.to_idata(log_likelihood=False)


def theirs(formula: str, data: pd.DataFrame, family: str, draws: int) -> object:
    options = {"inference_method": "nutpie", "chains": 4, "cores": 2, "random_seed": 1, "progressbar": False}
    return bambi.Model(formula, data, family=family).fit(draws, tune=draws, **options)


def timed(sampler: object, *case: object) -> tuple[float, float]:
    """Give the seconds and the smallest bulk effective size."""
    sampler(*case, 10)
    start = time.perf_counter()
    tree = sampler(*case, 1000)
    seconds = time.perf_counter() - start
    return seconds, min(float(sizes.min()) for sizes in az.ess(tree["posterior"].to_dataset()).values())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    rows = {}
    for name, (source, formula, family) in CASES.items():
        shipped = source in bj.datasets.names()
        data = bj.datasets.load(source) if shipped else pd.read_csv(REFERENCE / "data" / f"{source}.csv")
        rows[name] = [value for sampler in (ours, theirs) for value in timed(sampler, formula, data, family)]
    table = pd.DataFrame(rows, ["ours, s", "our size", "Bambi, s", "Bambi's size"]).T.rename_axis("model")
    table["ratio"] = table["our size"] / table["ours, s"] / (table["Bambi's size"] / table["Bambi, s"])
    show(f"Against Bambi {bambi.__version__}", table, 1)
