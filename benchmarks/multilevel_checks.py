"""How often a multilevel fit's checks and tests reject: python benchmarks/multilevel_checks.py [samples]."""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

import bayesjoint as bj
from bayesjoint.errors import collected

#: Groups, rows a group, the intercept, and the number of trials or None for Poisson.
COUNTS = [
    (30, 20, 1.5, None),
    (200, 2, 0.0, None),
    (50, 10, -3.5, None),
    (6, 4, 4.0, None),
    (100, 3, -1.0, 3),
    (20, 5, -4.0, 200),
]
#: Groups, rows a group, and the intercept.
ZEROS = [(30, 20, 1.5), (500, 3, 1.5), (100, 20, 0.0)]
#: Groups and rows a group.
SMOOTHS = [(40, 10), (15, 30), (200, 2)]


def is_warned_of(design: tuple[int, int, float, int | None], noise: float, rng: np.random.Generator) -> bool:
    """Fit counts whose predictor has this much noise that the model leaves out."""
    groups, size, intercept, trials = design
    g, x = np.arange(groups).repeat(size), rng.normal(size=groups * size)
    predictor = intercept + 0.3 * x + 0.8 * rng.normal(size=groups)[g] + noise * rng.normal(size=len(g))
    y = rng.poisson(np.exp(predictor)) if trials is None else rng.binomial(trials, expit(predictor))
    options = {"family": "poisson"} if trials is None else {"family": "binomial", "trials": "n"}
    with collected() as messages:
        bj.Multilevel("y ~ x + (1 | g)", {"y": y, "x": x, "g": g, "n": trials}, **options).fit()
    return any("The counts" in message for message in messages)


def finds_zeros(design: tuple[int, int, float], share: float, rng: np.random.Generator) -> bool:
    """Fit negative binomial counts of which this share was set to zero."""
    groups, size, intercept = design
    g, x = np.arange(groups).repeat(size), rng.normal(size=groups * size)
    mean = np.exp(intercept + 0.3 * x + 0.8 * rng.normal(size=groups)[g])
    y = rng.negative_binomial(3, 3 / (3 + mean)) * (rng.random(len(g)) > share)
    with collected() as messages:
        bj.Multilevel("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family="negative_binomial").fit()
    return any("excess zeros" in message for message in messages)


def rejects_smooth(design: tuple[int, int], amplitude: float, rng: np.random.Generator) -> bool:
    """Test at 5% a smooth of a covariate that is constant within groups."""
    groups, size = design
    g = np.arange(groups).repeat(size)
    w = rng.uniform(size=groups)[g]
    y = rng.binomial(1, expit(rng.normal(size=groups)[g] + amplitude * np.sin(2 * np.pi * w)))
    with collected():
        fit = bj.Multilevel("y ~ s(w) + (1 | g)", {"y": y, "w": w, "g": g}, family="bernoulli").fit()
    return bool(fit.smooths()["p_value"].iloc[0] < 0.05)


def rate(trial: Callable[[np.random.Generator], bool], samples: int) -> str:
    """Give the share of seeds at which a trial comes out true."""
    return f"{np.mean([trial(np.random.default_rng(seed)) for seed in range(samples)]):.1%}"


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for check, designs, effect in (
        (is_warned_of, COUNTS, 0.6),
        (finds_zeros, ZEROS, 0.2),
        (rejects_smooth, SMOOTHS, 0.8),
    ):
        for case in designs:
            null, other = rate(partial(check, case, 0.0), count), rate(partial(check, case, effect), count // 4)
            print(check.__name__, case, f"with no effect {null}, with one of {effect} {other}", flush=True)
