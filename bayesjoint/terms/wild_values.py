"""Finding a few values that lie so far from the rest that they are more likely mistakes than measurements."""

import numpy as np
import pandas as pd

from bayesjoint.data.columns import name_rows
from bayesjoint.errors import DataWarning, listing, warn

WILD_VALUE_CURE = "Correct it, blank it if it is a code for missing, or transform the covariate."
#: The greatest share of the rows that can be wild.
_MOST_WILD = 0.1
#: How much further out than all others a value must be for a warning. Skewed data seldom have such a gap.
_ALARMING = 1000


def warn_of_wild_values(values: pd.Series) -> None:
    """Warn if a numeric covariate has values so far out that they decide its term's fit."""
    if wild := describe_wild_values(values, _ALARMING):
        warn(f"{wild}, which distorts its term. {WILD_VALUE_CURE}", DataWarning)


def describe_wild_values(values: pd.Series, times: float) -> str:
    """Name the values beyond a gap, which are over ``times`` as far from the median as any other, if there are any."""
    values = values.astype(float)
    distances = (values - values.median()).abs().to_numpy()
    ordered = np.sort(distances[np.isfinite(distances)])
    tail = ordered[int((1 - _MOST_WILD) * (len(ordered) - 1)) :]
    before_gap = tail[:-1][(tail[:-1] > 0) & (tail[1:] > times * tail[:-1])]
    if not len(before_gap):
        return ""
    wild = distances > before_gap[0]
    found = listing((int(value) if value.is_integer() else value for value in values[wild].unique().tolist()), 3)
    rest = values[~wild]
    return f"{values.name!r} is {found} in {name_rows(values, wild)}, and {rest.min():g} to {rest.max():g} elsewhere"
