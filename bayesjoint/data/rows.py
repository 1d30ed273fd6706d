"""Choosing the rows that a model is fitted on."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import as_weights
from bayesjoint.errors import DataWarning, InputError, listing, warn


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows in use, their weights, and how many were left out for missing values or a zero weight."""

    frame: pd.DataFrame
    weights: Floats
    #: Which rows of the original table these are.
    kept: Mask
    n_missing: int
    n_weightless: int

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def positions(self) -> list[int]:
        """Each row's position in the original table."""
        return list(np.flatnonzero(self.kept).tolist())


def usable_rows(frame: pd.DataFrame, weights: str | None, excused: Mapping[str, Mask] | None = None) -> Sample:
    """Drop the rows with a missing value, by one mask and with a warning, and those of zero weight.

    ``excused`` marks, for some columns, the rows in which the column is not needed.
    """
    missing = {name: values.isna().to_numpy() for name, values in frame.items()}
    for name, rows in (excused or {}).items():
        missing[name] = missing[name] & ~rows
    incomplete = np.logical_or.reduce(list(missing.values()))
    weight = np.ones(len(frame)) if weights is None else as_weights(frame[weights])
    keep = ~incomplete & (weight > 0)
    counts = listing((f"{name} ({rows.sum():,})" for name, rows in missing.items() if rows.any()), 10)
    counts = counts.replace("'", "")
    if not keep.any():
        cause = f"values are missing in {counts}" if incomplete.any() else "no row has a positive weight"
        raise InputError(f"there are no rows to fit: {cause if len(frame) else 'the table is empty'}.")
    if incomplete.any():
        warn(
            f"Dropped {incomplete.sum():,} of {len(frame):,} rows for missing values in {counts}.",
            DataWarning,
        )
    n_missing = int(incomplete.sum())
    return Sample(frame if keep.all() else frame[keep], weight[keep], keep, n_missing, int((~keep).sum()) - n_missing)
