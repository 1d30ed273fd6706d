"""The papers' simulation designs.

The binary ones are from Filippou (2017), appendices A.7, B.2 and D.4. The survival one is DGP3 of the supplement to
Dettoni, Marra and Radice (2020), section G. That of the marked process is after Gervini and Baur (2018).
"""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats
from bayesjoint.errors import check_choice, check_count, check_positive
from bayesjoint.families.links import BINARY_LINKS
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.seeds import generator

type BinaryDesign = Literal["dgp1", "dgp2", "dgp3", "dgp4"]
#: For each survival equation: its intercept, and the (weight, rate, shape) of the two Weibull curves in its baseline.
DESIGN = {
    "event": (-0.10, ((0.8, 0.4, 2.5), (0.2, 0.1, 1.0))),
    "censoring": (-0.25, ((0.99, 0.05, 2.3), (0.01, 0.4, 1.1))),
}
SHARED_COEFFICIENT = -1.5
#: The noise in the marked process's values.
NOISE_SD = 0.3


def _binary_curves(z: Floats) -> Floats:
    return np.array([0.5 * np.cos(2 * np.pi * z), z + np.exp(-30 * (z - 0.5) ** 2), -0.5 * (z + 3 * z**3)])


def _binary_predictors(design: BinaryDesign, v: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Give the margins' predictors and the Cholesky entries, each of shape (3, n)."""
    binary = np.outer([0.9, -1.4, 2.0], v)
    if design == "dgp4":
        entries = [
            0.2 + 0.7 * v - 2 * (0.25 * np.exp(z) - z**3),
            -0.8 - 0.15 * v + z**2.5 + np.exp(-3 * (z - 0.45) ** 2),
            -0.5 + 0.9 * v - 2 * z,
        ]
        return np.array([[-0.55], [-0.45], [-0.6]]) + binary + _binary_curves(z), np.array(entries)
    correlations = np.array([-0.8, -0.6, 0.8] if design == "dgp1" else [-0.1, 0.3, 0.9])
    constant = np.outer(cholesky.entries(correlations), np.ones_like(z))
    if design == "dgp3":
        return np.array([[1.05], [-1.45], [-1.6]]) + binary + _binary_curves(z), constant
    return np.array([[1.6], [-1.0], [-1.4]]) + binary + np.outer([-1.3, 1.0, -1.5], z), constant


def simulate_binary(
    design: BinaryDesign, n: int = 1000, *, random_seed: int | None = None, truth: bool = False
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
    check_choice("design", design, get_args(BinaryDesign.__value__))
    check_count("n", n)
    rng = generator(random_seed)
    latent = np.linalg.cholesky([[1, 0.5], [0.5, 1]]) @ rng.normal(size=(2, n))
    v = (latent[0] > 0).astype(float)
    z = ndtr(latent[1])
    predictors, entries = _binary_predictors(design, v, z)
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


def baseline_survival(equation: str, times: Floats) -> Floats:
    """Give the survival design's baseline survival function."""
    return np.asarray(sum(weight * np.exp(-rate * times**shape) for weight, rate, shape in DESIGN[equation][1]))


def simulate_survival(n: int = 1000, *, random_seed: int | None = None) -> pd.DataFrame:
    """Simulate informatively censored times.

    Event and censoring times have proportional hazards, with baselines that are mixtures of two Weibull
    distributions, and share the predictor -1.5 z1 + sin(2π z2).

    Parameters
    ----------
    n : int
        The number of rows.
    random_seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``time``, ``event``, a binary ``z1`` and a uniform ``z2``.
    """
    check_count("n", n)
    rng = generator(random_seed)
    z1 = rng.integers(2, size=n)
    z2 = rng.uniform(size=n)
    times = []
    for equation, (intercept, _) in DESIGN.items():
        predictor = intercept + SHARED_COEFFICIENT * z1 + np.sin(2 * np.pi * z2)
        wanted = rng.uniform(size=n) ** np.exp(-predictor)
        low = np.full(n, -30.0)
        high = np.full(n, 10.0)
        for _ in range(55):  # Bisection in log time.
            middle = (low + high) / 2
            later = baseline_survival(equation, np.exp(middle)) > wanted
            low = np.where(later, middle, low)
            high = np.where(later, high, middle)
        times.append(np.exp(low))
    return pd.DataFrame({"time": np.minimum(*times), "event": 1 * (times[0] <= times[1]), "z1": z1, "z2": z2})


def true_curves(times: Floats, rate: float) -> pd.DataFrame:
    """Give the marked process's means and components, as ``curves()`` names them."""
    sines = {k: np.sqrt(2) * np.sin(k * np.pi * times) for k in (1, 2)}
    components = {f"{name}_pc{k}": sine for name in ("intensity", "value") for k, sine in sines.items()}
    log_intensity = np.sin(np.pi * times) + np.log(rate / 1.98)
    return pd.DataFrame({"log_intensity": log_intensity, "mean": 5 * times, **components}, times)


def true_covariance() -> Floats:
    """Give the covariance of the marked process's scores (u1, u2, v1, v2)."""
    sds = np.sqrt(np.outer([0.09, 0.49], [0.75, 0.25])).ravel()
    return np.asarray(np.outer(sds, sds) * np.kron([[1, 0.7], [0.7, 1]], np.eye(2)))


def simulate_marked_process(
    subjects: int = 100, *, rate: float = 30, random_seed: int | None = None, truth: bool = False
) -> pd.DataFrame:
    """Simulate subjects who are observed more often where their values are higher.

    On [0, 1] the mean log intensity is sin(πt) + log(rate / 1.98) and the mean value 5t. Both processes have the
    components √2 sin(πt) and √2 sin(2πt), with variances 0.09 and 0.49 split three to one. Scores of the same
    component have correlation 0.7, and the noise has standard deviation 0.3.

    Parameters
    ----------
    subjects : int
        How many.
    rate : float
        About the mean number of observations of each.
    random_seed : int, optional
        The same seed gives the same data.
    truth : bool
        Add the true scores ``u1``, ``u2``, ``v1`` and ``v2``.

    Returns
    -------
    DataFrame
        ``subject``, ``time`` and ``value``. A subject without observations has one row, blank in both.
    """
    check_count("subjects", subjects)
    check_positive("rate", rate)
    rng = generator(random_seed)
    scores = rng.normal(size=(subjects, 4)) @ np.linalg.cholesky(true_covariance()).T
    ceilings = 1 + np.log(rate / 1.98) + np.sqrt(2) * np.abs(scores[:, :2]).sum(axis=1)
    owners = np.arange(subjects).repeat(rng.poisson(np.exp(ceilings)))
    curves = true_curves(rng.uniform(size=len(owners)), rate)
    effects = curves.to_numpy()[:, 2:] * scores[owners]
    log_intensity = curves["log_intensity"].to_numpy() + effects[:, :2].sum(axis=1)
    kept = rng.random(len(owners)) < np.exp(log_intensity - ceilings[owners])
    values = curves["mean"].to_numpy() + effects[:, 2:].sum(axis=1) + NOISE_SD * rng.normal(size=len(owners))
    observations = pd.DataFrame({"subject": owners, "time": curves.index, "value": values})[kept]
    everyone = pd.DataFrame(scores, columns=["u1", "u2", "v1", "v2"]).rename_axis("subject").reset_index()
    frame = observations.merge(everyone if truth else everyone[["subject"]], how="right")
    return frame.sort_values(["subject", "time"], ignore_index=True)
