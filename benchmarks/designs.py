"""Large simulated data sets for the speed benchmarks."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

RESPONSES = ("multiple", "low_weight", "preterm")


def counties(side: int = 10) -> dict[str, list[str]]:
    """Give the neighbours on a square grid."""
    steps = ((1, 0), (-1, 0), (0, 1), (0, -1))
    cells = dict.fromkeys((i, j) for i in range(side) for j in range(side))
    return {f"c{i}_{j}": [f"c{i + a}_{j + b}" for a, b in steps if (i + a, j + b) in cells] for i, j in cells}


def births(n: int = 61_426) -> pd.DataFrame:
    """Simulate records like the case study of Filippou (2017): three rare outcomes in 100 counties."""
    rng = np.random.default_rng(0)
    gained, age = np.clip(rng.normal(30, 14, n), 0, 98).round(), np.clip(rng.normal(27, 6, n), 13, 50).round()
    county, nonwhite, smoker = rng.integers(100, size=n), rng.binomial(1, 0.3, n), rng.binomial(1, 0.13, n)
    place = 0.15 * np.sin(county // 10 / 2) + 0.1 * np.cos(county % 10 / 2)
    predictors = [
        -1.9 - 0.1 * nonwhite + 0.3 * np.tanh((gained - 40) / 15) + 0.025 * (age - 27) + place / 2,
        -1.5 + 0.3 * nonwhite + 0.35 * smoker - 0.3 * np.sin((gained - 30) / 20) + 0.002 * (age - 28) ** 2 + place,
        -1.3 + 0.2 * nonwhite + 0.1 * smoker - 0.2 * np.sin((gained - 30) / 20) + 0.001 * (age - 28) ** 2 + place,
    ]
    errors = rng.multivariate_normal(np.zeros(3), [[1, 0.78, 0.65], [0.78, 1, 0.78], [0.65, 0.78, 1]], n).T
    outcomes = {
        name: (mean + error > 0).astype(np.int8)
        for name, mean, error in zip(RESPONSES, predictors, errors, strict=True)
    }
    covariates = {"nonwhite": nonwhite, "smoker": smoker, "gained": gained, "age": age}
    return pd.DataFrame(outcomes | covariates | {"county": pd.Categorical.from_codes(county, list(counties()))})


def slopes(n: int = 100_000) -> pd.DataFrame:
    """Simulate a logit model with a random intercept and slope in groups of about twenty."""
    rng, groups = np.random.default_rng(0), n // 20
    g, x, z = rng.integers(groups, size=n), rng.normal(size=n).round(3), rng.binomial(1, 0.5, n)
    effects = rng.multivariate_normal([0, 0], [[0.64, 0.12], [0.12, 0.25]], groups)[g]
    return pd.DataFrame(
        {
            "y": rng.binomial(1, expit(-0.5 + 0.7 * x + 0.4 * z + effects[:, 0] + effects[:, 1] * x)),
            "x": x,
            "z": z,
            "g": g,
        }
    )


def crossed(n: int = 50_000) -> pd.DataFrame:
    """Simulate a logit model in which each person answers about 25 of 200 items."""
    rng, people = np.random.default_rng(0), n // 25
    person, item, x = rng.integers(people, size=n), rng.integers(200, size=n), rng.normal(size=n)
    predictor = -0.3 + 0.5 * x + rng.normal(0, 0.9, people)[person] + rng.normal(0, 0.6, 200)[item]
    return pd.DataFrame({"y": rng.binomial(1, expit(predictor)), "x": x, "person": person, "item": item})


def outcomes(n: int = 50_000) -> pd.DataFrame:
    """Simulate a binary choice, and outcomes of several kinds whose errors have a correlation of 0.5 with its own."""
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-2, 2, (2, n))
    z, first, noise = rng.normal(size=(3, n))
    d = 1 * (0.2 + z + 0.5 * np.sin(2 * x) + 0.2 * u**2 - 0.3 + first > 0)
    predictor = 0.3 + 0.4 * d + 0.4 * np.cos(2 * x) + 0.3 * np.tanh(2 * u)
    score = 0.5 * first + np.sqrt(0.75) * noise
    table = pd.DataFrame({"x": x, "u": u, "z": z, "d": d, "amount": predictor + score})
    table["seen"] = table["amount"].where(d == 1)
    table["cost"] = stats.gamma.ppf(ndtr(score), 2, scale=np.exp(predictor) / 2)
    table["visits"] = stats.nbinom.ppf(ndtr(score), 2, 2 / (2 + np.exp(predictor)))
    return table


def levels(n: int, count: int) -> pd.DataFrame:
    """Simulate a binary treatment and outcomes of several kinds, each with an effect for every level of ``h``."""
    rng = np.random.default_rng(0)
    h = rng.integers(count, size=n)
    x, z, first, noise = rng.normal(size=(4, n))
    effects = rng.normal(0, 0.3, (2, count))[:, h]
    d = 1 * (0.2 + 0.8 * z + 0.3 * x + effects[0] + first > 0)
    predictor = -0.3 + 0.5 * d + 0.3 * x + effects[1]
    score = 0.4 * first + np.sqrt(0.84) * noise
    table = pd.DataFrame({"h": h, "x": x, "z": z, "d": d, "amount": predictor + score})
    table["y"] = 1 * (table["amount"] > 0)
    table["grade"] = np.digitize(table["amount"], [-0.5, 0.5])
    table["visits"] = stats.poisson.ppf(ndtr(score), np.exp(predictor))
    return table


FAMILIES = {
    "gaussian": {"family": "gaussian"},
    "negative_binomial": {"family": "negative_binomial"},
    "inflated_poisson": {"family": "poisson", "zero_inflation": "~ z"},
    "inflated_negative_binomial": {"family": "negative_binomial", "zero_inflation": "~ z"},
    "gamma": {"family": "gamma"},
    "beta": {"family": "beta"},
    "ordinal": {"family": "ordinal"},
}


def families(n: int, seed: int = 0) -> pd.DataFrame:
    """Draw each of the `FAMILIES` in groups of about 20, once with random intercepts and once with slopes too."""
    rng = np.random.default_rng(seed)
    g = rng.integers(n // 20, size=n)
    x, z = rng.normal(size=(2, n))
    intercepts, slopes = rng.normal(size=(2, n // 20))[:, g]
    table = {"g": g, "x": x, "z": z}
    for kind, effects in (("intercepts", 0.6 * intercepts), ("slopes", 0.6 * intercepts + 0.3 * slopes * x)):
        predictor = 0.5 + 0.4 * x - 0.3 * z + effects
        mean, share = np.exp(predictor), 1 / (1 + np.exp(-predictor))
        counted = rng.logistic(size=n) > -1 + 0.5 * z
        drawn = {
            "gaussian": rng.normal(predictor),
            "negative_binomial": rng.negative_binomial(2, 2 / (2 + mean)),
            "inflated_poisson": rng.poisson(mean) * counted,
            "inflated_negative_binomial": rng.negative_binomial(2, 2 / (2 + mean)) * counted,
            "gamma": rng.gamma(3, mean / 3),
            "beta": rng.beta(30 * share, 30 * (1 - share)).clip(1e-9, 1 - 1e-9),
            "ordinal": np.searchsorted([-1, 0, 1, 2.5], rng.logistic(predictor)),
        }
        table |= {f"{name}_{kind}": values for name, values in drawn.items()}
    return pd.DataFrame(table)
