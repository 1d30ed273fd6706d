"""Set Laplace fits against the Rust package glmm, from the table to the standard errors.

usage: python benchmarks/rust_peer.py [NAME_PREFIX ...]

It needs ``pip install glmm``, which is told to skip its likelihood-ratio refits. The two take turns, and each time is
the best of the runs that fit in two seconds.
"""

import sys
import time
import warnings
from collections.abc import Callable

import designs
import glmm
import pandas as pd
from common import show

import bayesjoint as bj

SLOPES = "y ~ x + z + (1 + x | g)"
CASES = {
    "300 rows, slopes": (lambda: designs.slopes(300), SLOPES, "bernoulli"),
    "2,500 rows, intercepts": (lambda: designs.slopes(2500), "y ~ x + z + (1 | g)", "bernoulli"),
    "2,159 rows, nested": (
        lambda: bj.datasets.load("immunization"),
        "immun ~ kid2p + rural + pcInd81 + (1 | comm) + (1 | mom)",
        "bernoulli",
    ),
    "403 counts, nested": (
        lambda: bj.datasets.load("grouseticks").astype({"YEAR": str}),
        "TICKS ~ YEAR + HEIGHT + (1 | LOCATION) + (1 | BROOD)",
        "poisson",
    ),
    "100,000 rows, slopes": (lambda: designs.slopes(100_000), SLOPES, "bernoulli"),
    "50,000 rows, crossed": (lambda: designs.crossed(50_000), "y ~ x + (1 | person) + (1 | item)", "bernoulli"),
    "20,000 counts, negative binomial": (
        lambda: designs.families(20_000),
        "negative_binomial_slopes ~ x + z + (1 + x | g)",
        "negative_binomial",
    ),
    "20,000 rows, gamma": (lambda: designs.families(20_000), "gamma_slopes ~ x + z + (1 + x | g)", "gamma"),
    "100,000 rows, Gaussian": (lambda: designs.families(100_000), "gaussian_slopes ~ x + z + (1 + x | g)", "gaussian"),
}
_FAMILIES = {"bernoulli": "binomial", "negative_binomial": "negativebinomial"}


def timed(fit: Callable[[], object]) -> tuple[float, float]:
    """Give the seconds and the log-likelihood."""
    start = time.perf_counter()
    loglik = fit().loglik
    return time.perf_counter() - start, loglik


def race(data: pd.DataFrame, formula: str, family: str) -> dict[str, float]:
    labelled = data.astype({name: "category" for name in data if f"| {name})" in formula})
    options = {"anova_test": "Wald", "link": "log" if family == "gamma" else None}
    fits = [
        lambda: bj.Multilevel(formula, labelled, family=family).fit(),
        lambda: glmm.fit(labelled, formula, _FAMILIES.get(family, family), **options),
    ]
    rounds = []
    while len(rounds) < 3 or sum(seconds for each in rounds[1:] for seconds, _ in each) < 2:
        rounds.append([timed(fit) for fit in fits])
    (ours, our_loglik), (theirs, their_loglik) = map(min, zip(*rounds, strict=True))
    return {"glmm, s": theirs, "ours, s": ours, "ratio": theirs / ours, "log-likelihood gap": our_loglik - their_loglik}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = {name: case for name, case in CASES.items() if name.startswith(tuple(sys.argv[1:] or [""]))}
    rows = {name: race(load(), formula, family) for name, (load, formula, family) in chosen.items()}
    show("Against glmm", pd.DataFrame(rows).T.rename_axis("model"), 4)
