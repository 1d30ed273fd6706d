"""A table's numbers as text, with as many digits as their standard errors support."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.data.columns import label
from bayesjoint.errors import printable
from bayesjoint.reports.tables import STATISTICS

_DECIMALS = {"edf": 1, "df": 1, "statistic": 2, "r_hat": 3, "ess_bulk": 0, "ess_tail": 0}
#: The column of a table of ratios that names their kind. It goes into the headings.
_KIND = "ratio"
_SMALLEST_P = 0.001
_MOST_DECIMALS = 6
_LARGEST_PLAIN = 1e9


class Row(NamedTuple):
    """A line of a table. One without cells is the heading of the rows that follow."""

    label: str
    cells: tuple[str, ...] = ()


def columns_of(table: pd.DataFrame) -> list[Any]:
    """List those that have cells."""
    return [name for name in table.columns if name != _KIND]


def rows_of(table: pd.DataFrame) -> Iterator[Row]:
    """Spell out a table, with the outer levels of its index as headings."""
    heading = ""
    for key, values in zip(table.index, table.itertuples(index=False, name=None), strict=True):
        *outer, inner = map(_label, key if table.index.nlevels > 1 else [key])
        row = dict(zip(table.columns, values, strict=True))
        outer += [row[_KIND]] if _KIND in row else []
        if ", ".join(outer) != heading:
            heading = ", ".join(outer)
            yield Row(heading)
        yield Row(inner, tuple(_cell(column, row) for column in columns_of(table)))


def _label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else printable(label(value))


def _cell(column: object, row: Mapping[Any, Any]) -> str:
    value = row[column]
    if column == "smoothing_parameter":
        return ", ".join(f"{each:.3g}" for each in np.atleast_1d(value))
    if not isinstance(value, float):
        return printable(value)
    if math.isnan(value):
        return ""
    if column == "p_value":
        return f"<{_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3f}"
    if column in _DECIMALS:
        return f"{value:,.{_DECIMALS[column]}f}"
    if column in STATISTICS:
        # A ratio's interval can be so skewed that its lower end is far below its standard error.
        return to_precision(value, min(row["se"], row["lower"]) if _KIND in row else row["se"])
    if str(column).startswith("tau"):
        return to_precision(value, (row["tau_upper"] - row["tau_lower"]) / 4)
    return to_precision(value)


def to_precision(value: float, error: float = math.nan) -> str:
    """Round a value where its error has two digits, or without an error to three digits of its own."""
    if not math.isfinite(value):
        return str(value)
    decimals = 1 - _exponent(error, 2) if 0 < error < math.inf else 2 - _exponent(value, 3)
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_PLAIN:
        return f"{value:.{min(max(_exponent(value, 15) + decimals, 0), 14)}e}"
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def _exponent(value: float, digits: int) -> int:
    """Give a value's power of ten after rounding, by which 0.0996 counts as 0.10."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])
