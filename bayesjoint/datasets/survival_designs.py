"""The design DGP3 of the supplement to Dettoni, Marra and Radice (2020), section G."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import check_count
from bayesjoint.numerics.seeds import generator

#: For each equation: its intercept, and the (weight, rate, shape) of the two Weibull curves in its baseline.
DESIGN = {
    "event": (-0.10, ((0.8, 0.4, 2.5), (0.2, 0.1, 1.0))),
    "censoring": (-0.25, ((0.99, 0.05, 2.3), (0.01, 0.4, 1.1))),
}
SHARED_COEFFICIENT = -1.5


def baseline_survival(equation: str, times: Floats) -> Floats:
    """Give the design's baseline survival function."""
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
