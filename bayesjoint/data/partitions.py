"""Rows that stay in the partitions of a Dask DataFrame, of which only sums and small tables come back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import batched
from operator import add
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import is_numeric, label
from bayesjoint.data.rows import Counts, FittedRows, RowRule
from bayesjoint.errors import InputError, listing

_MOST_DISTINCT = 2_000_000
_SKELETON_ROWS = 20_000
_SAVED_ROWS = 50
_FEW_VALUES = 200
_FAN_IN = 8

#: The counts of some partitions, and the rows and weights that each gives to the skeleton.
type Outline = tuple[Counts, list[pd.DataFrame], list[Floats]]


def is_partitioned(data: object) -> bool:
    """Tell a Dask DataFrame, without importing Dask."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def combine[T](pieces: Sequence[object], merge: Callable[[list[T]], T]) -> T:
    """Merge delayed results on the workers, in a tree whose order is fixed, and fetch the one that is left."""
    from dask import delayed

    merged = [delayed(merge)(list(group)) for group in batched(pieces, _FAN_IN)]
    result: T = merged[0].compute() if len(merged) == 1 else combine(merged, merge)
    return result


def each_partition[A, T](function: Callable[[A, pd.DataFrame], T], argument: A, table: Any) -> list[T]:
    """Apply a function with a small result to a pandas table, or to each partition of Dask's that has rows."""
    if not is_partitioned(table):
        return [function(argument, table)]
    from dask import delayed

    task = delayed(lambda part: [function(argument, part)] if len(part) else [])
    return combine([task(part) for part in table.to_delayed()], add_up)


def add_up[T](parts: Iterable[T]) -> T:
    """Add from the left."""
    return reduce(add, parts)


@dataclass(frozen=True, eq=False)
class PartitionedRows(FittedRows):
    """All rows as delayed `FittedRows`, with a skeleton of them in ``frame``.

    The skeleton has every level of every factor, the extremes of every number, and a spread of other rows. It
    fixes codings and starting values. Knots and constraints, on which results depend, come from `tally`.
    """

    #: A saved fit has none, and answers from the totals that are ``known``.
    parts: Sequence[object] = ()
    outcomes: Sequence[str] = ()
    known: dict[str, Any] | None = None

    @classmethod
    def of(cls, table: Any, prepare: Callable[[pd.DataFrame], FittedRows], outcomes: Sequence[str]) -> Self:
        """Prepare each partition where it lies. ``outcomes`` are the discrete responses."""
        from dask import delayed, persist

        parts = persist(*(delayed(_prepared)(prepare, part) for part in table.to_delayed()))
        types: list[pd.Series] = combine([delayed(_types)(part) for part in parts], add_up)
        if common := _common_types(types):
            parts = persist(*(delayed(_retyped)(part, common) for part in parts))
        share = max(1, _SKELETON_ROWS // len(parts))
        counts, frames, weights = combine([delayed(_outline)(part, outcomes, share) for part in parts], _join_outlines)
        frame = pd.concat(frames or [pd.DataFrame()])
        return cls(
            frame, np.concatenate([np.empty(0), *weights]), np.ones(len(frame), dtype=bool), counts, parts, outcomes
        )

    def thinned(self) -> Self:
        """Keep of the skeleton only the levels, the extremes and a few more rows, and from now on keep all totals."""
        if self.known is not None:
            return self
        _, (frame,), (weights,) = _outline(self, self.outcomes, _SAVED_ROWS)
        kept = np.ones(len(frame), dtype=bool)
        return replace(self, frame=frame.reset_index(drop=True), weights=weights, kept=kept, known={})

    def require_cluster(self, request: str) -> None:
        """Raise if the partitions are gone."""
        if not self.parts:
            raise InputError(
                f"{request} needs the fitted rows, and a fit on a Dask DataFrame is saved without them. Where there is"
                " a data= argument, pass a pandas table."
            )

    def remembered[T](self, key: str, compute: Callable[[], T]) -> T:
        known = {} if self.known is None else self.known
        if key not in known:
            self.require_cluster("this")
            known[key] = compute()
        found: T = known[key]
        return found

    def scaled(self, factor: float) -> Self:
        from dask import delayed

        return replace(super().scaled(factor), parts=[delayed(FittedRows.scaled)(part, factor) for part in self.parts])

    def require_in_memory(self, request: str) -> None:
        self.require_cluster(request)
        raise InputError(
            f"{request} needs the fitted rows in memory, and they are in a Dask DataFrame. Where there is a data="
            " argument, pass a pandas table such as one partition or a sample."
        )

    def total(self, function: Callable[[FittedRows], Floats], name: str) -> Floats:
        def compute() -> Floats:
            from dask import delayed

            task = delayed(lambda rows: function(rows) if len(rows) else 0.0)
            return combine([task(part) for part in self.parts], add_up)

        return self.remembered(name, compute)

    def tally(self, columns: Sequence[str], rule: RowRule | None = None) -> tuple[pd.DataFrame, Floats]:
        names = list(dict.fromkeys(columns))

        def compute() -> tuple[pd.DataFrame, Floats]:
            from dask import delayed

            found = combine([delayed(_tally)(part, names, rule) for part in self.parts], _join_tallies)
            return found.index.to_frame(index=False), found.to_numpy()

        # The skeleton has every pattern of the outcomes, so its rows tell the rules apart.
        return self.remembered(repr((names, rule and np.flatnonzero(rule(self.frame)).tolist())), compute)


def _prepared(prepare: Callable[[pd.DataFrame], FittedRows], part: pd.DataFrame) -> FittedRows:
    """Pass over a partition that a filter emptied, whose columns need not even have their types."""
    return prepare(part) if len(part) else FittedRows(part[[]], np.empty(0), np.empty(0, dtype=bool), Counts())


def _types(rows: FittedRows) -> list[pd.Series]:
    return [rows.frame.dtypes] if len(rows) else []


def _common_types(types: list[pd.Series]) -> dict[str, object]:
    """Give one type to each column of labels whose partitions differ, as they do when categories are unknown."""
    common: dict[str, object] = {}
    for name, dtypes in pd.DataFrame(types).to_dict("list").items():
        if categoricals := [dtype for dtype in dtypes if isinstance(dtype, pd.CategoricalDtype)]:
            if len(categoricals) < len(dtypes) or not all(d.categories.equals(dtypes[0].categories) for d in dtypes):
                common[name] = _all_categories(categoricals)
        elif len(set(map(pd.api.types.is_numeric_dtype, dtypes))) > 1:
            common[name] = np.dtype(object)
    return common


def _all_categories(dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Join categories in an order that does not depend on the partitions, if each has them sorted or one has all."""
    lists = sorted((dtype.categories for dtype in dtypes), key=len, reverse=True)
    joined = lists[0].append([each for each in lists[1:] if len(each)]).unique()
    if all(each.is_monotonic_increasing for each in lists):
        joined = pd.Categorical(joined).categories
    return pd.CategoricalDtype(joined, dtypes[0].ordered)


def _retyped(rows: FittedRows, common: Mapping[str, object]) -> FittedRows:
    frame = rows.frame.copy(deep=False)
    for name, dtype in common.items() if len(rows) else ():
        values = frame[name].astype(object)
        is_categorical = isinstance(dtype, pd.CategoricalDtype)
        frame[name] = (values if is_categorical else values.map(label, na_action="ignore")).astype(dtype)
    return replace(rows, frame=frame)


def _outline(rows: FittedRows, outcomes: Sequence[str], share: int) -> Outline:
    frame = rows.frame.reset_index(drop=True)
    if not len(frame):
        return rows.counts, [], []
    chosen = [np.linspace(0, len(frame) - 1, min(share, len(frame))).astype(np.intp)]
    for _, group in frame.groupby(list(outcomes) or np.zeros(len(frame)), dropna=False, observed=True):
        for _, values in group.items():
            firsts = values.dropna().drop_duplicates()
            many = is_numeric(values) and len(firsts) > _FEW_VALUES and (firsts % 1).any()
            chosen.append(np.array([firsts.idxmin(), firsts.idxmax()] if many else firsts.index[: 25 * _FEW_VALUES]))
    kept = np.unique(np.concatenate(chosen)).astype(np.intp)
    return rows.counts, [rows.frame.iloc[kept]], [rows.weights[kept]]


def _join_outlines(parts: list[Outline]) -> Outline:
    counts, frames, weights = zip(*parts, strict=True)
    return add_up(counts), add_up(frames), add_up(weights)


def _tally(rows: FittedRows, columns: list[str], rule: RowRule | None) -> pd.Series:
    if not len(rows):
        return pd.Series([], pd.MultiIndex.from_arrays([[]] * len(columns), names=columns), dtype=float)
    chosen = rule(rows.frame) if rule else slice(None)
    index = pd.MultiIndex.from_frame(rows.frame.loc[chosen, columns])
    return _join_tallies([pd.Series(rows.weights[chosen], index)])


def _join_tallies(parts: list[pd.Series]) -> pd.Series:
    joined = pd.concat([part for part in parts if len(part)] or parts[:1])
    total = joined.groupby(level=list(joined.index.names), observed=True, dropna=False).sum()
    if len(total) > _MOST_DISTINCT:
        raise InputError(
            f"{listing(joined.index.names)} has over {_MOST_DISTINCT:,} distinct values, too many to gather. Round it."
        )
    return total
