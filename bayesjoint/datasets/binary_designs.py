"""The simulation designs of Filippou (2017), appendices A.7, B.2 and D.4."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats
from bayesjoint.errors import check_choice, check_count
from bayesjoint.families.links import BINARY_LINKS
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.seeds import generator

type Design = Literal["dgp1", "dgp2", "dgp3", "dgp4"]


def _curves(z: Floats) -> Floats:
    return np.array([0.5 * np.cos(2 * np.pi * z), z + np.exp(-30 * (z - 0.5) ** 2), -0.5 * (z + 3 * z**3)])


def _predictors(design: Design, v: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Give the margins' predictors and the Cholesky entries, each of shape (3, n)."""
    binary = np.outer([0.9, -1.4, 2.0], v)
    if design == "dgp4":
        entries = [
            0.2 + 0.7 * v - 2 * (0.25 * np.exp(z) - z**3),
            -0.8 - 0.15 * v + z**2.5 + np.exp(-3 * (z - 0.45) ** 2),
            -0.5 + 0.9 * v - 2 * z,
        ]
        return np.array([[-0.55], [-0.45], [-0.6]]) + binary + _curves(z), np.array(entries)
    correlations = np.array([-0.8, -0.6, 0.8] if design == "dgp1" else [-0.1, 0.3, 0.9])
    constant = np.outer(cholesky.entries(correlations), np.ones_like(z))
    if design == "dgp3":
        return np.array([[1.05], [-1.45], [-1.6]]) + binary + _curves(z), constant
    return np.array([[1.6], [-1.0], [-1.4]]) + binary + np.outer([-1.3, 1.0, -1.5], z), constant


def simulate_binary(
    design: Design, n: int = 1000, *, random_seed: int | None = None, truth: bool = False
) -> pd.DataFrame:
    """Simulate three binary responses from a design of Filippou (2017).

    Parameters
    ----------
    design : {"dgp1", "dgp2", "dgp3", "dgp4"}
        The first two are linear probit models with correlations (-0.8, -0.6, 0.8) and (-0.1, 0.3, 0.9). The
        third gives the second smooth effects of ``z1``. The fourth has logit, cloglog and probit links,
        smooth effects, and correlations that vary with both covariates.
    n : int
        The number of rows.
    random_seed : int, optional
        The same seed gives the same data.
    truth : bool
        Add the true predictors ``eta1`` to ``eta3`` and correlations ``rho12``, ``rho13``, ``rho23``.

    Returns
    -------
    DataFrame
        A binary ``v1``, a uniform ``z1`` that is correlated with it, and ``y1``, ``y2``, ``y3``.
    """
    check_choice("design", design, get_args(Design.__value__))
    check_count("n", n)
    rng = generator(random_seed)
    latent = np.linalg.cholesky([[1, 0.5], [0.5, 1]]) @ rng.normal(size=(2, n))
    v = (latent[0] > 0).astype(float)
    z = ndtr(latent[1])
    predictors, entries = _predictors(design, v, z)
    a, b, c = entries
    first, second, third = rng.normal(size=(3, n))
    errors = [
        first,
        (a * first + second) / np.sqrt(1 + a**2),
        (b * first + c * second + third) / np.sqrt(1 + b**2 + c**2),
    ]
    margins = ("logit", "cloglog", "probit") if design == "dgp4" else ("probit",) * 3
    frame = pd.DataFrame({"v1": v.astype(int), "z1": z})
    for m, link in enumerate(margins):
        frame[f"y{m + 1}"] = (ndtr(errors[m]) < BINARY_LINKS[link].inverse(predictors[m])).astype(int)
    if truth:
        frame[["eta1", "eta2", "eta3"]] = predictors.T
        frame[["rho12", "rho13", "rho23"]] = cholesky.correlations(entries).T
    return frame
