"""Rows that stay in the partitions of a Dask DataFrame, of which only sums and small tables come back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import is_numeric
from bayesjoint.data.rows import Counts, RowRule, Sample
from bayesjoint.errors import InputError, listing

MOST_DISTINCT = 2_000_000
_SKELETON_ROWS, _FEW_VALUES, _FAN_IN = 20_000, 200, 8


def is_partitioned(data: Any) -> bool:
    """Tell a Dask DataFrame, without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def combine(pieces: Sequence[Any], merge: Callable[[list[Any]], Any]) -> Any:
    """Merge delayed results on the workers, in a tree whose order is fixed, and fetch the one that is left."""
    from dask import delayed

    while True:
        pieces = [delayed(merge)(list(pieces[start : start + _FAN_IN])) for start in range(0, len(pieces), _FAN_IN)]
        if len(pieces) == 1:
            return pieces[0].compute()


def add_up(parts: list[Any]) -> Any:
    """Add from the left."""
    return reduce(add, parts)


@dataclass(frozen=True, eq=False)
class PartitionedSample(Sample):
    """All rows as delayed samples, with a skeleton of them in ``frame``.

    The skeleton has every level of every factor, the extremes of every number, and a spread of other rows. It
    fixes codings and starting values. Knots and constraints, on which results depend, come from `tally`.
    """

    parts: Sequence[Any]

    @classmethod
    def of(cls, table: Any, prepare: Callable[[pd.DataFrame], Sample], outcomes: Sequence[str]) -> "PartitionedSample":
        """Prepare each partition where it lies. ``outcomes`` are the discrete responses."""
        from dask import delayed, persist

        parts = persist(*(delayed(prepare)(part) for part in table.to_delayed()))
        share = max(1, _SKELETON_ROWS // len(parts))
        counts, frames, weights = combine([delayed(_outline)(part, outcomes, share) for part in parts], _join_outlines)
        frame = pd.concat(frames or [pd.DataFrame()])
        return cls(frame, np.concatenate([np.empty(0), *weights]), np.ones(len(frame), dtype=bool), counts, parts)

    def require_in_memory(self, request: str) -> None:
        raise InputError(
            f"{request} needs the fitted rows in memory, and they are in a Dask DataFrame. Where there is a data="
            " argument, pass a pandas table such as one partition or a sample."
        )

    def tally(self, columns: Sequence[str], rule: RowRule | None = None) -> tuple[pd.DataFrame, Floats]:
        from dask import delayed

        found = combine(
            [delayed(_tally)(part, list(dict.fromkeys(columns)), rule) for part in self.parts], _join_tallies
        )
        return found.index.to_frame(index=False), found.to_numpy()


def _outline(sample: Sample, outcomes: Sequence[str], share: int) -> tuple[Counts, list[pd.DataFrame], list[Floats]]:
    frame = sample.frame.reset_index(drop=True)
    if not len(frame):
        return sample.counts, [], []
    chosen = [np.linspace(0, len(frame) - 1, min(share, len(frame))).astype(np.intp)]
    for _, rows in frame.groupby(list(outcomes), dropna=False, observed=True):
        for _, values in rows.items():
            firsts = values.dropna().drop_duplicates()
            many = is_numeric(values) and len(firsts) > _FEW_VALUES and (firsts % 1).any()
            chosen.append(
                np.array([firsts.idxmin(), firsts.idxmax()]) if many else firsts.index[: 25 * _FEW_VALUES].to_numpy()
            )
    kept = np.unique(np.concatenate(chosen)).astype(np.intp)
    return sample.counts, [sample.frame.iloc[kept]], [sample.weights[kept]]


def _join_outlines(parts: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    return tuple(add_up(list(field)) for field in zip(*parts, strict=True))


def _tally(sample: Sample, columns: list[str], rule: RowRule | None) -> pd.Series:
    rows = rule(sample.frame) if rule else slice(None)
    index = pd.MultiIndex.from_frame(sample.frame.loc[rows, columns])
    return _join_tallies([pd.Series(sample.weights[rows], index)])


def _join_tallies(parts: list[pd.Series]) -> pd.Series:
    joined = pd.concat([part for part in parts if len(part)] or parts)
    total = joined.groupby(level=list(joined.index.names), observed=True).sum()
    if len(total) > MOST_DISTINCT:
        raise InputError(
            f"{listing(joined.index.names)} has over {MOST_DISTINCT:,} distinct values, too many to gather. Round it."
        )
    return total
