"""Averages over rows that stay on a cluster: each partition makes the report with sums in place of its statistics."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, Concatenate, cast

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import unknown_column
from bayesjoint.data.partitions import PartitionedRows, combine
from bayesjoint.data.rows import FittedRows
from bayesjoint.errors import DataWarning, InputError, collected, warn
from bayesjoint.reports.draws import StoredDraws
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.tables import STATISTICS, centred_or_warned
from bayesjoint.specifications.base import Specification

#: The tables of the partitions that have rows, and their warnings.
type Sums = tuple[list[pd.DataFrame | pd.Series], list[str]]


@dataclass(frozen=True, eq=False)
class SummedDraws(StoredDraws):
    """A fit's draws, as one partition gets them."""

    def sums(self, mean: Callable[[Floats], Floats], index: pd.Index, weights: Floats) -> pd.DataFrame:
        """Give each row of a table its weight, and that times its mean at the estimate and under each draw."""
        values = np.zeros((2 + len(self.vectors), len(index)))
        if weights.any():
            values = weights * np.vstack([np.ones(len(index)), mean(self.typical[None]), mean(self.vectors)])
        return pd.DataFrame(values.T, index)


def over_partitions[S: Specification, **P, R](
    report: Callable[Concatenate[Fitted[S], P], R],
) -> Callable[Concatenate[Fitted[S], P], R]:
    """Let a table of averages, which takes ``data``, ``weights``, ``by`` and ``level``, run on a Dask table's rows."""

    @wraps(report)
    def anywhere(fitted: Fitted[S], /, *arguments: P.args, **options: P.kwargs) -> R:
        rows = fitted.specification.rows
        if not isinstance(rows, PartitionedRows) or options.get("data") is not None:
            return report(fitted, *arguments, **options)
        call = inspect.signature(anywhere).bind(fitted, *arguments, **options)
        call.apply_defaults()
        given = dict(list(call.arguments.items())[1:])
        if given.get("draws") or given.get("kind") in ("hazard", "cumulative_hazard"):
            rows.require_in_memory("draws=True" if given.get("draws") else "an average's hazard")
        return cast(R, _averaged(anywhere, fitted, rows, given))

    return anywhere


def _averaged(report: Callable[..., Any], fitted: Fitted[Any], rows: PartitionedRows, given: dict[str, Any]) -> object:
    rows.require_cluster("an average over them")
    from dask import delayed

    specification = fitted.specification
    others = [name for name in (given["by"], given["weights"]) if name is not None and name not in rows.frame.columns]
    table = specification.source.table
    if missing := [name for name in others if name not in table.columns]:
        raise unknown_column(missing[0], table.columns)
    further = table.to_delayed() if others else [None] * len(rows.parts)

    sent = replace(specification, rows=replace(rows, parts=()), source=replace(specification.source, table=rows.frame))
    draws = SummedDraws(fitted.draws.chains, fitted.draws.mode)
    task = partial(
        _of_partition, report, Fitted(sent, sent, fitted.options, fitted.estimate, draws, draws), given, others
    )
    shared = delayed(task, traverse=False)
    pieces = [delayed(_call)(shared, *both) for both in zip(rows.parts, further, strict=True)]
    tables, doubts = combine(pieces, partial(_merged, given["by"]))
    if specification.sampling:
        doubts.append(
            "On a Dask table an average takes the covariates as fixed, and so leaves out their sampling error."
        )
    for doubt in doubts:
        warn(doubt, DataWarning)
    return _statistics(fitted, tables, given["by"], given["level"])


def _call(
    task: Callable[[FittedRows, pd.DataFrame | None], Sums], rows: FittedRows, whole: pd.DataFrame | None
) -> Sums:
    return task(rows, whole)


def _of_partition(
    report: Callable[..., Any],
    fitted: Fitted[Any],
    given: dict[str, Any],
    others: list[str],
    rows: FittedRows,
    whole: pd.DataFrame | None,
) -> Sums:
    if not len(rows):
        return [], []
    data = rows.frame if whole is None else rows.frame.assign(**{name: whole[name].array[rows.kept] for name in others})
    if given["weights"] is not None:
        data = data[(data[given["weights"]] != 0).fillna(True).to_numpy(bool)]
    with collected(DataWarning) as doubts:
        return [report(fitted, **given | {"data": data})] if len(data) else [], doubts


def _merged(by: str | None, parts: list[Sums]) -> Sums:
    tables = [table for own, _ in parts for table in own if len(table)]
    doubts = list(dict.fromkeys(doubt for _, own in parts for doubt in own))
    if len(tables) < 2:
        return tables, doubts
    first = tables[0]
    if isinstance(first, pd.Series):
        return [sum(tables[1:], first)], doubts
    labels = [name for name in first.index.names if name != by]
    if len({frozenset(zip(*map(table.index.get_level_values, labels), strict=True)) for table in tables}) > 1:
        raise InputError("the partitions' values call for different contrasts. Pass a sample of the rows as data=.")
    return [pd.concat(tables).groupby(level=list(range(first.index.nlevels)), sort=False).sum()], doubts


def _statistics(fitted: Fitted[Any], tables: list[pd.DataFrame | pd.Series], by: str | None, level: float) -> object:
    sums = np.atleast_2d(tables[0]).T if tables else np.zeros((1, 1))
    if not sums[0].all():
        raise InputError("there are no rows with a positive weight to average over.")
    (table,) = tables
    estimate, values = np.split(sums[1:] / sums[0], [1])
    found = fitted.draws.summarize(lambda vectors: estimate if len(vectors) == 1 else values, level).T
    whole = centred_or_warned(pd.DataFrame(found, columns=STATISTICS))
    if isinstance(table, pd.Series):
        return whole.iloc[0].rename(table.name)
    whole = whole.set_axis(table.index).rename_axis(columns=table.columns.name)
    return whole if by is None else whole.iloc[_in_order(table.index, by, fitted.specification.source.table.dtypes[by])]


def _in_order(index: pd.Index, by: str, dtype: object) -> list[int]:
    """Sort the groups within the levels that come before them, which keep their order."""
    place = list(index.names).index(by)
    groups = pd.Series(index.get_level_values(by))
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and groups.isin(dtype.categories).all()
    ranks = pd.factorize(groups.astype(dtype) if is_ordered else groups, sort=True)[0]
    before = pd.factorize(index.droplevel(list(range(place, index.nlevels))))[0] if place else 0 * ranks
    return list(np.lexsort((ranks, before)).tolist())
