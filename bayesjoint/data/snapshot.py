"""Keeping a user's table as it was when a model was built, whatever they do to theirs afterwards."""

from collections.abc import Collection

import pandas as pd

#: A table of up to this many cells is copied whole.
_SMALL = 1_000_000


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a table, unless it is large and pandas will copy whatever its owner writes to.

    Copy-on-write does not see writes to a NumPy array that was wrapped with ``copy=False``, so a model also calls
    `detach` for the columns that it reads.
    """
    copied = frame.copy(deep=frame.size <= _SMALL or not _copies_on_write())
    copied.index = frame.index.copy(deep=True)
    return copied


def detach(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Give a snapshot in which the named columns share no memory with the user's table."""
    if frame.size <= _SMALL or not _copies_on_write():
        return frame
    detached = frame.copy(deep=False)
    for name in names:
        detached[name] = frame[name].copy()
    return detached


def _copies_on_write() -> bool:
    return not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True
