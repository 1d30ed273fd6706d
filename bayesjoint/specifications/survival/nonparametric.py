"""Survival curves without a model: Kaplan and Meier's, and Turnbull's for intervals."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats

_MOST_STEPS = 5000
_SETTLED = 1e-7


def product_limit(times: Floats, ended: Floats, entries: Floats, weights: Floats) -> pd.DataFrame:
    """Give the Kaplan-Meier ``survival`` and the Nelson-Aalen ``cumulative_hazard`` at each event time."""
    grid, index = np.unique(times[ended == 1], return_inverse=True)

    def weight_from(values: Floats) -> Floats:
        order = np.argsort(values)
        remaining = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
        return remaining[np.searchsorted(values[order], grid)]

    at_risk = weight_from(times) - weight_from(entries)
    hazard = np.minimum(np.bincount(index, weights[ended == 1]) / at_risk, 1)  # Sums of weights are rounded.
    return pd.DataFrame({"survival": np.cumprod(1 - hazard), "cumulative_hazard": np.cumsum(hazard)}, grid)


def turnbull(lower: Floats, upper: Floats, entries: Floats, weights: Floats) -> pd.DataFrame:
    """Give the table of `product_limit` for times in (lower, upper], by Turnbull's (1976) self-consistency.

    Equal bounds are an exact time, and an infinite upper one is right censoring. Each drop is placed at the end of the
    stretch within which the data leave it free.
    """
    ended = np.isfinite(upper)
    exact = lower == upper
    if (exact == ended).all():
        return product_limit(lower, 1.0 * ended, entries, weights)
    lower = np.where(exact, np.nextafter(lower, -np.inf), lower)
    # A drop lies where a lower bound is followed by an upper bound, or by an entry (Frydman 1994).
    rights = np.unique(np.r_[upper[ended], entries[entries > 0]])
    grid = rights[np.diff(np.searchsorted(np.sort(lower), rights), prepend=0) > 0]
    places = pd.DataFrame({"first": lower, "stop": upper}).apply(lambda x: np.searchsorted(grid, x, "right"))
    totals = pd.Series(weights[ended]).groupby([places[name].to_numpy()[ended] for name in places]).sum()
    first, stop = (totals.index.get_level_values(level).to_numpy() for level in range(2))
    size = len(grid) + 1
    leaving = np.bincount(places["first"][~ended], weights[~ended], size)
    leaving -= np.bincount(np.searchsorted(grid, entries, "right"), weights, size)
    others = leaving[::-1].cumsum()[-2::-1]  # Those at risk whose times are censored, less those yet to enter.
    survival = np.linspace(1, 0.5, size)
    for _ in range(_MOST_STEPS):
        shares = totals.to_numpy() / np.maximum(survival[first] - survival[stop], 1e-300)
        drops = -np.diff(survival) * (np.bincount(first, shares, size) - np.bincount(stop, shares, size)).cumsum()[:-1]
        at_risk = drops[::-1].cumsum()[::-1] + others
        hazard = np.divide(drops, at_risk, out=np.zeros(len(grid)), where=at_risk > 0).clip(0, 1 - 1e-12)
        previous = survival
        survival = np.r_[1, np.cumprod(1 - hazard)]
        if np.abs(survival - previous).max() < _SETTLED:
            break
    cumulative = -np.log(survival[1:], out=np.full(len(grid), np.nan), where=survival[1:] > 1e-6)
    return pd.DataFrame({"survival": survival[1:], "cumulative_hazard": cumulative}, grid)
