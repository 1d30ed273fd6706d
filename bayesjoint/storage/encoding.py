"""Turning records, tables and plain values into JSON with numeric arrays beside it, and back, without pickle.

Anything but a scalar is written as ``[kind, *parts]``, lists and dicts too, so no value can pass for another kind.
"""

import datetime
from collections.abc import Callable, Iterable, Mapping, Set, ValuesView
from decimal import Decimal
from fractions import Fraction
from operator import attrgetter
from types import UnionType
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray
from pandas.arrays import BooleanArray, FloatingArray, IntegerArray, NumpyExtensionArray
from pandas.tseries.frequencies import to_offset
from scipy import sparse

from bayesjoint.data.neighbors import Neighbors
from bayesjoint.errors import InputError
from bayesjoint.storage.schema import RECORDS

type Array = NDArray[np.generic]
type Arrays = dict[str, Array]

_STORED = [np.dtype(code) for code in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")]
#: An array up to this size is written out, since a variable of its own would cost the file several kilobytes.
_MOST_INLINE = 400
_TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}


def encode(whole: object, arrays: Arrays) -> object:
    """Give a value's JSON form. Large arrays are added to ``arrays``, and a record that recurs is given by number."""
    numbers: dict[int, int] = {}

    def form_of(value: object) -> object:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray) and value.dtype in _STORED:
            if value.size <= _MOST_INLINE:
                return ["inline", value.ravel().tolist(), value.dtype.name, list(value.shape)]
            name = next((name for name, known in arrays.items() if known is value), f"array_{len(arrays)}")
            arrays[name] = value
            return ["array", name]
        if id(value) in numbers:
            return ["again", numbers[id(value)]]
        if tag := _TAGS.get(type(value)):
            fields = {name: form_of(getattr(value, name)) for name in RECORDS[tag][1].split()}
            numbers[id(value)] = len(numbers)
            return ["record", tag, fields]
        kind, *parts = _parts(value)
        return [kind, *map(form_of, parts)]

    return form_of(whole)


def decode(whole: object, arrays: Arrays) -> Any:
    """Invert `encode`."""
    records: list[object] = []

    def value_of(form: object) -> object:
        match form:
            case ["inline", values, str(dtype), list(shape)]:
                return np.array(values, dtype).reshape(shape)
            case ["array", str(name)]:
                return np.asarray(arrays[name])
            case ["again", int(number)]:
                return records[number]
            case ["record", str(tag), dict(fields)]:
                record, names = RECORDS[tag]
                records.append(record(**{name: value_of(fields[name]) for name in names.split() if name in fields}))
                return records[-1]
            case [str(kind), *parts]:
                return _BUILDERS[kind](*map(value_of, parts))
        return form

    return value_of(whole)


def _parts(value: object) -> list[object]:
    """Give a value's kind and parts. The cases here are those that its class alone does not settle."""
    match value:
        case _ if value is pd.NA or value is pd.NaT:
            return ["missing", str(value)]
        case np.datetime64():
            return _parts(pd.Timestamp(value))
        case pd.DatetimeIndex() | pd.TimedeltaIndex() if _is_regular(value):
            return ["regular", type(value)(value, freq=None), value.freqstr]
        case np.ndarray() if value.dtype.kind in "iuf" and value.dtype.itemsize <= 8:
            # NetCDF has no half precision, and one byte order.
            return ["cast", value.astype(f"{value.dtype.kind}8"), value.dtype.name]
        case np.ndarray() if value.ndim == 0:
            return ["scalar", value[()]]
        case ExtensionArray() if isinstance(value.dtype, pd.StringDtype):
            codes, distinct = pd.factorize(value)
            dtype = f"string[{value.dtype.storage}]" if value.dtype.na_value is pd.NA else "str"
            return ["coded", codes, list(distinct), dtype]
        case NumpyExtensionArray():
            return _column_parts(value.to_numpy())
    for kind, (classes, take_apart, _) in _KINDS.items():
        if isinstance(value, classes):
            return [kind, *take_apart(value)]
    what = f"value of type {type(value).__name__}"
    if isinstance(value, ExtensionArray):
        what = f"column of type {value.dtype}"
    raise InputError(f"a {what} cannot be saved. Turn it into text or numbers and refit.")


def _column_parts(values: Array) -> list[object]:
    if values.dtype.kind in "biuf":
        return ["column", values]
    if values.dtype.kind in "mM":
        return _parts(pd.array(values))
    if pd.api.types.infer_dtype(values, skipna=True) == "string":
        codes, distinct = pd.factorize(values)
        missing = values[codes < 0][:1]  # None or NaN
        return ["coded", np.where(codes < 0, len(distinct), codes), [*distinct, *missing], "object"]
    return ["objects", *values]  # Coding them would take 1, 1.0 and True for one value.


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    import pyarrow as pa

    try:
        name = None if zone is None else pa.timestamp("s", zone).tz
        pd.DatetimeIndex([], tz=name)
    except (LookupError, ValueError, TypeError, AttributeError):
        raise InputError(f"the time zone {zone} has no name to save. Use tz_convert('UTC') and refit.") from None
    return name


def _is_regular(times: pd.Index) -> bool:
    """Tell whether times have a spacing that its name describes in full, as that of holidays does not."""
    try:
        return times.freq is not None and to_offset(times.freqstr) == times.freq
    except ValueError:
        return False


def _arrow_stream(values: ExtensionArray) -> NDArray[np.uint8]:
    import pyarrow as pa

    table = pa.table({"values": values.__arrow_array__()})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _arrow(stream: NDArray[np.uint8]) -> ExtensionArray:
    import pyarrow as pa

    table = pa.ipc.open_stream(stream.tobytes()).read_all()
    table.validate(full=True)
    return pd.arrays.ArrowExtensionArray(table["values"])


def _coded(codes: Array, distinct: list[object], dtype: str) -> ExtensionArray:
    values = pd.Series([*distinct, None], dtype=object)
    # Of the types that format 1 stored by name, pandas cannot read these back. Their values give the same model.
    if dtype.startswith("dictionary<"):
        return pd.Categorical.from_codes(codes, distinct)
    if dtype.startswith("Sparse["):
        return pd.Series(distinct).array.take(codes, allow_fill=True)
    # pandas 2 would turn a missing "str" into the word None.
    if dtype.startswith("decimal") or (dtype == "str" and pd.api.types.pandas_dtype(dtype).kind == "U"):
        return values.array.take(codes)
    return values.astype(dtype).array.take(codes)


def _timestamps(ticks: NDArray[np.int64], unit: str, zone: str | None) -> ExtensionArray:
    moments = pd.DatetimeIndex(ticks.view(f"datetime64[{unit}]"))
    return (moments.tz_localize("UTC").tz_convert(zone) if zone else moments).array


def _nullable(values: Array, missing: NDArray[np.bool_]) -> ExtensionArray:
    return {"b": BooleanArray, "f": FloatingArray}.get(values.dtype.kind, IntegerArray)(values, missing)


def _table(index: pd.Index, *columns: tuple[object, ExtensionArray]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(values, dtype=values.dtype) for name, values in columns}).set_axis(index)


def _compressed_rows(values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((values, columns, starts), shape)
    matrix.check_format(full_check=True)
    return matrix


def _text(value: object) -> list[str]:
    return [str(value)]


#: Each kind's classes, how it is taken apart, and how it is built from the parts. A subclass comes before its base.
#: Columns go by their class, since pandas cannot always read back the name of their type.
_KINDS: dict[str, tuple[type | UnionType, Callable[..., Iterable[object]], Callable[..., object]]] = {
    "dict": (Mapping, lambda mapping: mapping.items(), lambda *items: dict(items)),
    "tuple": (tuple, iter, lambda *items: items),
    "list": (list | Set | ValuesView | range | np.ndarray, iter, lambda *items: list(items)),
    "compressed_rows": (sparse.csr_array, attrgetter("data", "indices", "indptr", "shape"), _compressed_rows),
    "neighbors": (Neighbors, attrgetter("adjacent", "rings"), Neighbors),
    "timestamp": (datetime.datetime, lambda moment: [moment.isoformat()], pd.Timestamp),
    "date": (datetime.date, _text, datetime.date.fromisoformat),
    "time": (datetime.time, _text, datetime.time.fromisoformat),
    "duration": (datetime.timedelta | np.timedelta64, lambda span: [pd.Timedelta(span).isoformat()], pd.Timedelta),
    "decimal": (Decimal, _text, Decimal),
    "fraction": (Fraction, _text, Fraction),
    "uuid": (UUID, _text, UUID),
    "bytes": (bytes, lambda raw: [raw.hex()], bytes.fromhex),
    "interval": (pd.Interval, attrgetter("left", "right", "closed"), pd.Interval),
    "ordinal": (pd.Period, attrgetter("ordinal", "freqstr"), lambda count, unit: pd.Period(ordinal=count, freq=unit)),
    "table": (pd.DataFrame, lambda table: [table.index, *((name, x.array) for name, x in table.items())], _table),
    "series": (pd.Series, attrgetter("array", "index", "name"), lambda x, index, name: pd.Series(x, index, name=name)),
    "range": (
        pd.RangeIndex,
        attrgetter("start", "stop", "step", "name"),
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "coded_levels": (
        pd.MultiIndex,
        attrgetter("levels", "codes", "names"),
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "index": (
        pd.Index,
        attrgetter("array", "name"),
        lambda x, name: pd.Index(x, x.dtype, name=name, tupleize_cols=False),
    ),
    "categorical": (pd.Categorical, attrgetter("codes", "categories", "ordered"), pd.Categorical.from_codes),
    "sparse": (
        pd.arrays.SparseArray,
        lambda values: [NumpyExtensionArray(np.asarray(values)), values.fill_value],
        lambda values, fill: pd.arrays.SparseArray(np.asarray(values), fill_value=fill),
    ),
    "timestamps": (pd.arrays.DatetimeArray, lambda times: [times.asi8, times.unit, _zone_name(times.tz)], _timestamps),
    "durations": (
        pd.arrays.TimedeltaArray,
        attrgetter("asi8", "unit"),
        lambda ticks, unit: pd.TimedeltaIndex(ticks.view(f"timedelta64[{unit}]")).array,
    ),
    "periods": (
        pd.arrays.PeriodArray,
        attrgetter("asi8", "dtype.name"),
        lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=pd.api.types.pandas_dtype(dtype)),
    ),
    "intervals": (pd.arrays.IntervalArray, attrgetter("left", "right", "closed"), pd.arrays.IntervalArray.from_arrays),
    "nullable": (
        IntegerArray | FloatingArray | BooleanArray,
        lambda values: [values.to_numpy(values.dtype.numpy_dtype, na_value=0), values.isna()],
        _nullable,
    ),
    "arrow": (pd.arrays.ArrowExtensionArray, lambda values: [_arrow_stream(values)], _arrow),
}
_BUILDERS: dict[str, Callable[..., object]] = {kind: build for kind, (_, _, build) in _KINDS.items()} | {
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
    "regular": lambda times, frequency: type(times)(times, freq=frequency),
    "cast": lambda values, dtype: values.astype(dtype),
    "scalar": lambda value: value,
    "coded": _coded,
    "column": np.asarray,
    "objects": lambda *values: np.fromiter(values, dtype=object, count=len(values)),
    # Only older files have these two.
    "levels": lambda names, *levels: pd.MultiIndex.from_arrays(levels, names=names),
    "period": pd.Period,
}
