"""A simulation design for the marked process, after Gervini and Baur (2018)."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import check_count, check_positive
from bayesjoint.numerics.seeds import generator

NOISE_SD = 0.3


def true_curves(times: Floats, rate: float) -> pd.DataFrame:
    """Give the design's means and components, as ``curves()`` names them."""
    sines = {k: np.sqrt(2) * np.sin(k * np.pi * times) for k in (1, 2)}
    components = {f"{name}_pc{k}": sine for name in ("intensity", "value") for k, sine in sines.items()}
    log_intensity = np.sin(np.pi * times) + np.log(rate / 1.98)
    return pd.DataFrame({"log_intensity": log_intensity, "mean": 5 * times, **components}, times)


def true_covariance() -> Floats:
    """Give the covariance of (u1, u2, v1, v2)."""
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
