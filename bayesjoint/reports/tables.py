"""The shape and the labels of the tables that reports give."""

import numbers
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import Table, name_rows
from bayesjoint.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    from xarray import DataArray

STATISTICS = ["estimate", "se", "lower", "upper"]

#: The `STATISTICS` of one quantity or of several, or with ``draws=True`` their draws.
type Estimates = pd.Series | pd.DataFrame | DataArray


def tail_probabilities(level: float) -> Floats:
    """Give the probabilities at the ends of a central interval."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return np.array([1 - level, 1 + level]) / 2


def term_index(labels: Sequence[tuple[str, ...]], names: Sequence[str] = ("equation", "term")) -> pd.MultiIndex:
    """Index a table in the model's order, and in a way that lets ``.loc[equation]`` work without a warning."""
    columns = [pd.factorize(np.array([label[k] for label in labels], dtype=object)) for k in range(len(names))]
    return pd.MultiIndex([levels for _, levels in columns], [codes for codes, _ in columns], names=names)


def side_by_side(values: Floats, names: Sequence[Hashable], index: pd.Index) -> pd.DataFrame:
    """Label statistics (4, rows, quantities), or estimates alone (1, rows, quantities), a row for each row."""
    if len(values) == 1:
        return pd.DataFrame(values[0], index, list(names))
    columns = pd.MultiIndex.from_product([names, STATISTICS], names=["quantity", "statistic"])
    return pd.DataFrame(values.transpose(1, 2, 0).reshape(len(index), len(columns)), index, columns)


def predictions(values: Floats, names: Sequence[Hashable], frame: pd.DataFrame, data: Table | None) -> pd.DataFrame:
    """Label what ``predict()`` found, and warn if rows of new data are left blank."""
    blank = np.isnan(values[0]).any(axis=1)
    if data is not None and blank.any():
        warn(f"Missing or extreme values leave predictions blank in {name_rows(frame, blank)}.", DataWarning)
    return side_by_side(values, names, frame.index)


def centred_or_warned(averages: pd.DataFrame) -> pd.DataFrame:
    """Warn if an average at the estimates lies outside its own interval, and far from the middle."""
    estimate, se, lower, upper = averages[STATISTICS].to_numpy().T
    with np.errstate(invalid="ignore"):
        is_apart = ((estimate < lower) | (estimate > upper)) & (np.abs(estimate - (lower + upper) / 2) > 1.5 * se)
    if (is_apart & (se > 1e-6 * np.abs(estimate))).any():
        warn(
            "An average lies outside its own interval, as when each of many levels has few rows: the estimate takes"
            " their effects as known, and the draws do not. Neither is reliable. Put those levels in a bracket such as"
            " (1 | g) of Multilevel, or use sample().",
            DataWarning,
        )
    return averages
