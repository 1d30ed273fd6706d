"""Turning tables and plain Python values into JSON with numeric arrays beside it, and back, without pickle."""

import datetime
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesjoint.data.neighbors import Neighbors
from bayesjoint.errors import InputError

type Arrays = dict[str, NDArray[Any]]


def encode(value: Any, arrays: Arrays) -> Any:
    """Give a value's JSON form, in which anything but a scalar is [kind, *parts]. Arrays are added to ``arrays``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return ["array", name]
    kind, *parts = _taken_apart(value)
    return [kind, *(encode(part, arrays) for part in parts)]


def _taken_apart(value: Any) -> list[Any]:
    match value:
        case pd.DataFrame():
            return ["table", value.index, *((name, column.array) for name, column in value.items())]
        case pd.Series():
            return ["series", value.array, value.index, value.name]
        case pd.RangeIndex():
            return ["range", value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return ["levels", list(value.names), *(value.get_level_values(k) for k in range(value.nlevels))]
        case pd.Index():
            return ["index", value.array, value.name]
        case pd.Categorical():
            return ["categorical", value.codes, value.categories, value.ordered]
        case pd.arrays.NumpyExtensionArray() if value.dtype.kind in "biuf":
            return ["column", value.to_numpy()]
        case pd.api.extensions.ExtensionArray():
            codes, distinct = pd.factorize(value)
            return ["coded", codes, list(distinct), str(value.dtype)]
        case Neighbors():
            return ["neighbors", value.adjacent, value.rings]
        case Mapping():
            return ["dict", *value.items()]
        case tuple():
            return ["tuple", *value]
        case list() | set() | frozenset() | range() | np.ndarray():
            return ["list", *value]
        case datetime.datetime():
            return ["timestamp", value.isoformat()]
        case datetime.date():
            return ["date", value.isoformat()]
        case datetime.timedelta():
            return ["duration", pd.Timedelta(value).isoformat()]
        case Decimal():
            return ["decimal", str(value)]
        case pd.Interval():
            return ["interval", value.left, value.right, value.closed]
        case pd.Period():
            return ["period", str(value), value.freqstr]
    raise InputError(f"a value of type {type(value).__name__} cannot be saved. Turn it into text or numbers and refit.")


def _coded(codes: NDArray[Any], distinct: list[Any], dtype: str) -> Any:
    return pd.Series([*distinct, None], dtype=object).astype(dtype).array.take(codes)


def _table(index: pd.Index, *columns: tuple[Any, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(values, dtype=values.dtype) for name, values in columns}).set_axis(index)


_BUILDERS: dict[str, Any] = {
    "table": _table,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda names, *levels: pd.MultiIndex.from_arrays(levels, names=names),
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name),
    "categorical": pd.Categorical.from_codes,
    "column": np.asarray,
    "coded": _coded,
    "neighbors": Neighbors,
    "dict": lambda *items: dict(items),
    "tuple": lambda *items: items,
    "list": lambda *items: list(items),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "decimal": Decimal,
    "interval": pd.Interval,
    "period": pd.Period,
}


def decode(form: Any, arrays: Mapping[str, Any]) -> Any:
    """Invert `encode`."""
    if not isinstance(form, list):
        return form
    kind, *parts = form
    return np.asarray(arrays[parts[0]]) if kind == "array" else _BUILDERS[kind](*(decode(p, arrays) for p in parts))
