"""Choosing the rows that a model is fitted on."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import as_weights
from bayesjoint.errors import DataWarning, InputError, warn

#: Picks rows of a table.
type RowRule = Callable[[pd.DataFrame], Mask]


@dataclass(frozen=True)
class Counts:
    """How many rows are in use and their total weight, and how many were left out and why."""

    used: int = 0
    weight: float = 0.0
    missing: int = 0
    weightless: int = 0
    missing_by_column: Counter[str] = field(default_factory=Counter)
    #: Those outside a survey's subset.
    outside: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __str__(self) -> str:
        left_out = {
            "dropped for missing values": self.missing,
            "left out for zero weight": self.weightless,
            "outside the subset": self.outside,
        }
        return ", ".join([f"{self.used:,} rows", *(f"{count:,} {why}" for why, count in left_out.items() if count)])

    def announce(self) -> None:
        """Warn of rows dropped for missing values, and raise if none is left."""
        total = self.used + self.missing + self.weightless
        columns = ", ".join(f"{name} ({count:,})" for name, count in self.missing_by_column.items())
        if not self.used:
            cause = f"values are missing in {columns}" if self.missing else "no row has a positive weight"
            empty = "the subset has none" if self.outside else "the table is empty"
            raise InputError(f"there are no rows to fit: {cause if total else empty}.")
        if self.missing:
            warn(f"Dropped {self.missing:,} of {total:,} rows for missing values in {columns}.", DataWarning)


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The rows in use, with their weights. ``kept`` says which rows of the original table they are."""

    frame: pd.DataFrame
    weights: Floats
    kept: Mask
    counts: Counts

    def __len__(self) -> int:
        return self.counts.used

    @property
    def positions(self) -> list[int]:
        """Each row's position in the original table."""
        self.require_in_memory("this")
        return list(np.flatnonzero(self.kept).tolist())

    def scaled(self, factor: float) -> Self:
        """Multiply the weights."""
        counts = replace(self.counts, weight=self.counts.weight * factor)
        return replace(self, weights=self.weights * factor, counts=counts)

    def require_in_memory(self, request: str) -> None:
        """Raise if ``frame`` is only a part of the rows."""

    def remembered[T](self, key: str, compute: Callable[[], T]) -> T:
        """Compute something from the rows. A fit that is saved without them keeps it under this key."""
        return compute()

    def total(self, function: "Callable[[FittedRows], Floats]", name: str) -> Floats:
        """Apply a function that adds up over rows. The total is `remembered` under this name."""
        return function(self)

    def tally(self, columns: Sequence[str], rule: RowRule | None = None) -> tuple[pd.DataFrame, Floats] | None:
        """Give the distinct values of some columns with their total weights, or None if ``frame`` has all rows."""
        return None


def usable_rows(frame: pd.DataFrame, weights: str | None, excused: Mapping[str, Mask] | None = None) -> FittedRows:
    """Leave out the rows with a missing value, by one mask, and those of zero weight.

    ``excused`` marks, for some columns, the rows in which the column is not needed.
    """
    missing = {name: values.isna().to_numpy() for name, values in frame.items()}
    for name, rows in (excused or {}).items():
        missing[name] = missing[name] & ~rows
    incomplete = np.logical_or.reduce(list(missing.values()))
    weight = np.ones(len(frame)) if weights is None else as_weights(frame[weights])
    keep = ~incomplete & (weight > 0)
    by_column = +Counter({name: int(rows.sum()) for name, rows in missing.items()})
    weightless = ~keep & ~incomplete
    counts = Counts(int(keep.sum()), float(weight[keep].sum()), int(incomplete.sum()), int(weightless.sum()), by_column)
    return FittedRows(frame if keep.all() else frame[keep], weight[keep], keep, counts)
