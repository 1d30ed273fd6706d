"""The small tables that every cell is computed on."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

import bayesjoint as bj
from tests.joint_truth import distribution
from tests.support import grid_polygons

POLYGONS = grid_polygons(3)
REGIONS = [feature["id"] for feature in POLYGONS["features"]]
PAIRS = list(pairwise(REGIONS))


def people(size, seed):
    """Draw covariates, and responses for three of the model classes. ``id`` tells the people apart."""
    rng = np.random.default_rng(seed)
    x, z, v, q = rng.uniform(-1.5, 1.5, (4, size)).round(2)
    u = rng.uniform(0.5, 2, size).round(2)
    k = rng.integers(2, size=size)
    month = rng.integers(1, 13, size)
    g, site, ward, region = (rng.permutation(size) % levels for levels in (3, 12, 5, 9))
    grades = np.array(["a", "b", "c"])[g]
    table = pd.DataFrame({"id": np.arange(size), "x": x, "z": z, "v": v, "q": q, "u": u, "k": k, "month": month})
    table["g"] = grades
    table["ordered"] = pd.Categorical(grades, ["c", "a", "b"], ordered=True)
    table["site"] = [f"s{code:02}" for code in site]
    table["ward"] = [f"w{code}" for code in ward]
    table["region"] = np.array(REGIONS)[region]
    # Both kinds of weights follow a covariate, so that an average that forgets them is far off.
    table["w"] = 1 + (x > 0) + (z > 0.5)
    table["survey"] = np.exp(x).round(2)
    # Two sampling designs: one of people, and one that takes sites whole.
    table["psu"] = table["id"] % 40
    table["wave"] = table["id"] % 37
    table["stratum"] = table["psu"] % 4
    table["population"] = 100
    table["sampled"] = np.exp(0.4 * x).round(2)
    table["district"] = site
    table["site_sampled"] = 1 + site % 3 / 2

    by_site = 0.5 * np.sin(2.0 * site) + 0.5 * np.cos(3.0 * site) * x
    curves = 0.5 * np.sin(2 * z) + 0.3 * np.cos(month * np.pi / 6) + 0.3 * np.sin(region)
    signal = 0.5 * x + 0.5 * k - 0.3 * g + curves

    errors = np.sqrt(0.5) * (rng.normal(size=size) + rng.normal(size=(4, size)))
    table["d"] = d = 1 * (0.4 * x + v + 0.5 * k - 0.2 + errors[0] > 0)
    table["m"] = m = 1 * (0.6 * d + q - 0.3 + errors[1] > 0)
    table["y"] = 1 * (0.5 * d + 0.3 * m + 0.7 * signal - 0.4 + errors[2] > 0)
    table["s"] = 1 * (0.7 + q + errors[3] > 0)
    table["untreated"] = 1 - d
    table["error"] = errors[0]

    lifetime = 2 * (rng.exponential(size=size) / np.exp(signal)) ** 0.7
    dropout = 5 * (rng.exponential(size=size) / np.exp(0.4 * x)) ** 0.7
    closing = rng.uniform(2.5, 5, size)
    table["time"] = time = np.min([lifetime, dropout, closing], axis=0)
    table["died"] = 1 * (time == lifetime)
    table["closed"] = 1 * (time == closing)
    table["entry"] = time * rng.uniform(0, 0.8, size) * (rng.random(size) < 0.4)

    clustered = 0.6 * signal + 1.5 * by_site + 0.6 * np.sin(2.0 * ward)
    chance = 1 / (1 + np.exp(-clustered))
    table["trials"] = rng.integers(2, 7, size)
    table["successes"] = rng.binomial(table["trials"], chance)
    table["passed"] = rng.binomial(1, chance)
    table["events"] = rng.binomial(8, u * np.exp(0.4 * clustered) / 12)

    table["rounded"] = np.ceil(4 * time) / 4
    visits = np.c_[
        np.zeros(size), rng.uniform(0.3, 1.2, (size, 4)).round(1).cumsum(axis=1).round(1), np.full(size, np.inf)
    ]
    after = (visits < lifetime[:, None]).sum(axis=1)
    lower, upper = (
        np.where(table["id"] % 5 == 0, lifetime.clip(0, 5), visits[table["id"], j]) for j in (after - 1, after)
    )
    table["lower"] = lower
    table["first_visit"] = np.where(table["entry"] < lower, table["entry"], 0)
    table["upper"] = np.where(upper < 5, upper, np.nan)
    # Times that vary by site, and that a gamma frailty joins to the dropout by Clayton's copula.
    hazards = np.log1p(rng.exponential(size=(2, size)) / rng.gamma(0.5, size=size)) / 2
    both = np.array([[2], [2.5]]) * (hazards / np.exp([0.8 * x + 0.5 * k + 0.8 * np.sin(2.0 * site), v])) ** 0.7
    table["joined"] = both.min(axis=0).clip(0, 5)
    table["joined_rounded"] = np.ceil(4 * table["joined"]) / 4
    table["joined_died"] = 1 * (table["joined"] == both[0])
    table["joined_closed"] = 1 * (table["joined"] == 5)
    table["joined_entry"] = 0.1 * (table["joined"] > 0.1) * (table["id"] % 3 == 0)
    return table


def with_outcome(table, family, limits=(-np.inf, np.inf)):
    """Replace ``y`` by a response of another family, whose error is correlated with the treatment's."""
    rng = np.random.default_rng(3)
    noise = rng.normal(size=table["id"].max() + 1)[table["id"]]
    predictor = 0.2 + 0.4 * table["d"] + 0.3 * table["x"] + 0.3 * table["k"] + 0.25 * np.sin(2 * table["z"])
    uniforms = special.ndtr(0.4 * table["error"] + np.sqrt(0.84) * noise)
    return table.assign(y=distribution(family, predictor.to_numpy()).ppf(uniforms.to_numpy()).clip(*limits))


def with_grouped_outcome(table, family, inflated):
    """Add a ``score`` of any family that varies by site and ward, with extra zeros if it is ``inflated``."""
    uniforms, coins = np.random.default_rng(4).random((2, table["id"].max() + 1))[:, table["id"]]
    site, ward = table["district"], table["ward"].str[1].astype(int)
    groups = 0.6 * np.sin(2.0 * site) + 0.4 * np.cos(3.0 * site) * table["x"] + 0.3 * np.sin(2.0 * ward)
    predictor = 0.8 * inflated + 0.3 + 0.3 * table["x"] + 0.3 * table["k"] + 0.25 * np.sin(2 * table["z"]) + groups
    score = distribution(family, predictor.to_numpy()).ppf(uniforms)
    return table.assign(score=score * (coins > 0.25 * inflated))


def with_repeats(table):
    """Put some rows in two or three times, so that weights can stand for them."""
    repeats = np.where(table["z"] > 0.8, 2, 1) + (table["id"] % 11 == 0)
    return table.loc[table.index.repeat(repeats)].reset_index(drop=True)


def visits(subjects, seed):
    """Draw a marked process, with a second coordinate and an end of follow-up."""
    table = bj.datasets.simulate_marked_process(subjects, rate=12, random_seed=seed)
    table["place"] = np.random.default_rng(seed).uniform(0, 2, len(table))
    table["end"] = np.where(table["subject"] % 3 == 0, 0.7, 1.0)
    return table[table["time"] <= table["end"]].reset_index(drop=True)


PEOPLE, NEW_PEOPLE = with_repeats(people(240, seed=1)), people(24, seed=2).head(9)
VISITS, NEW_VISITS = visits(30, seed=1), visits(2, seed=2)
