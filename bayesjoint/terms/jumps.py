"""Telling a predictor that jumps along a covariate from one that only bends, as ``(x > 30) * (x - 30)`` does."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.terms import nodes
from bayesjoint.terms.operations import STEPS
from bayesjoint.terms.predictor import Predictor

_MOST_VALUES = 1000
_BACKGROUNDS = 20
_BISECTIONS = 45
#: A change of a standardized column this small, across so short a distance, is its slope.
_NO_JUMP = 1e-7


def jumps_along(predictor: Predictor, name: str, frame: pd.DataFrame) -> bool:
    """Tell whether a predictor jumps anywhere in a column's range on these rows. In doubt it does."""
    steps = [call for call in predictor.formula.calls(STEPS) if name in nodes.columns_of(call)]
    if not steps:
        return any(name in factor.columns for factor in predictor.factors)
    try:
        sides = _around_switches(steps, name, frame[predictor.formula.columns])
        if sides.empty:
            return True
        columns = predictor(sides)
    except InputError:  # Between the fitted values lies one that a term does not take.
        return True
    below, above = np.split(np.column_stack([columns.offset, columns.dense()[0]]), 2)
    return bool(np.abs(above - below).max() > _NO_JUMP)


def _around_switches(steps: list[nodes.Call], name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Give rows just below each place where a step switches, then just above, at a few values of the other columns."""
    grid = _thinned(np.unique(frame[name].to_numpy(float)), _MOST_VALUES)
    backgrounds = _thinned(np.arange(len(frame)), _BACKGROUNDS)
    rows = frame.iloc[backgrounds.repeat(len(grid) - 1)]
    low = np.tile(grid[:-1], len(backgrounds))
    high = np.tile(grid[1:], len(backgrounds))

    def states(values: Floats) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([np.asarray(nodes.evaluate(step, rows.assign(**{name: values}))) for step in steps], object)

    switches = (states(low) != states(high)).any(axis=0)
    rows = rows[switches]
    low = low[switches]
    high = high[switches]
    first = states(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        same = (states(middle) == first).all(axis=0)
        low = np.where(same, middle, low)
        high = np.where(same, high, middle)
    return pd.concat([rows.assign(**{name: side}) for side in (low, high)])


def _thinned[T: np.generic](values: np.typing.NDArray[T], most: int) -> np.typing.NDArray[T]:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).astype(np.intp)]
