"""Turning records, tables and plain values into JSON with numeric arrays beside it, and back, without pickle.

Anything but a scalar is written as ``[kind, *parts]``, lists and dicts too, so no value can pass for another kind.
"""

import datetime
from collections.abc import Callable, Mapping, Set, ValuesView
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray
from pandas.tseries.frequencies import to_offset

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
            name = f"array_{len(arrays)}"
            arrays[name] = value
            return ["array", name]
        if id(value) in numbers:
            return ["again", numbers[id(value)]]
        if tag := _TAGS.get(type(value)):
            fields = {name: form_of(getattr(value, name)) for name in RECORDS[tag][1].split()}
            numbers[id(value)] = len(numbers)
            return ["record", tag, fields]
        kind, *parts = _array_parts(value) if isinstance(value, ExtensionArray) else _parts(value)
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
                records.append(record(**{name: value_of(fields[name]) for name in names.split()}))
                return records[-1]
            case [str(kind), *parts]:
                return _BUILDERS[kind](*map(value_of, parts))
        return form

    return value_of(whole)


def _parts(value: object) -> list[object]:
    match value:
        case pd.DataFrame():
            return ["table", value.index, *((name, column.array) for name, column in value.items())]
        case pd.Series():
            return ["series", value.array, value.index, value.name]
        case pd.RangeIndex():
            return ["range", value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return ["coded_levels", list(value.levels), list(value.codes), list(value.names)]
        case pd.DatetimeIndex() | pd.TimedeltaIndex() if _is_regular(value):
            return ["regular", type(value)(value, freq=None), value.freqstr]
        case pd.Index():
            return ["index", value.array, value.name]
        case Neighbors():
            return ["neighbors", value.adjacent, value.rings]
        case Mapping():
            return ["dict", *value.items()]
        case tuple():
            return ["tuple", *value]
        case np.ndarray() if value.dtype.kind in "iuf" and value.dtype.itemsize <= 8:
            # NetCDF has no half precision, and one byte order.
            return ["cast", value.astype(f"{value.dtype.kind}8"), value.dtype.name]
        case np.ndarray() if value.ndim == 0:
            return ["scalar", value[()]]
        case list() | Set() | ValuesView() | range() | np.ndarray():
            return ["list", *value]
    return _scalar_parts(value)


def _scalar_parts(value: object) -> list[object]:
    match value:
        case _ if value is pd.NA or value is pd.NaT:
            return ["missing", str(value)]
        case np.datetime64():
            return _scalar_parts(pd.Timestamp(value))
        case datetime.datetime():
            return ["timestamp", value.isoformat()]
        case datetime.date():
            return ["date", value.isoformat()]
        case datetime.time():
            return ["time", value.isoformat()]
        case datetime.timedelta() | np.timedelta64():
            return ["duration", pd.Timedelta(value).isoformat()]
        case Decimal():
            return ["decimal", str(value)]
        case Fraction():
            return ["fraction", str(value)]
        case UUID():
            return ["uuid", str(value)]
        case bytes():
            return ["bytes", value.hex()]
        case pd.Interval():
            return ["interval", value.left, value.right, value.closed]
        case pd.Period():
            return ["ordinal", value.ordinal, value.freqstr]
    raise _unsavable(f"a value of type {type(value).__name__}")


def _array_parts(values: ExtensionArray) -> list[object]:
    """Take a column apart by its type, whose name alone pandas cannot always read back."""
    match values:
        case pd.Categorical():
            return ["categorical", values.codes, values.categories, values.ordered]
        case pd.arrays.SparseArray():
            return ["sparse", pd.arrays.NumpyExtensionArray(np.asarray(values)), values.fill_value]
        case pd.arrays.DatetimeArray():
            return ["timestamps", values.asi8, values.unit, _zone_name(values.tz)]
        case pd.arrays.TimedeltaArray():
            return ["durations", values.asi8, values.unit]
        case pd.arrays.PeriodArray():
            return ["periods", values.asi8, str(values.dtype)]
        case pd.arrays.IntervalArray():
            return ["intervals", values.left, values.right, values.closed]
        case pd.arrays.IntegerArray() | pd.arrays.FloatingArray() | pd.arrays.BooleanArray():
            return ["nullable", values.to_numpy(values.dtype.numpy_dtype, na_value=0), values.isna()]
        case _ if isinstance(values.dtype, pd.StringDtype):
            codes, distinct = pd.factorize(values)
            dtype = f"string[{values.dtype.storage}]" if values.dtype.na_value is pd.NA else "str"
            return ["coded", codes, list(distinct), dtype]
        case pd.arrays.ArrowExtensionArray():
            return ["arrow", _arrow_stream(values)]
        case pd.arrays.NumpyExtensionArray() if values.dtype.kind in "biuf":
            return ["column", values.to_numpy()]
        case pd.arrays.NumpyExtensionArray():
            return _object_parts(values.to_numpy())
    raise _unsavable(f"a column of type {values.dtype}")


def _object_parts(values: Array) -> list[object]:
    if values.dtype.kind in "mM":
        return _array_parts(pd.array(values))
    if pd.api.types.infer_dtype(values, skipna=True) == "string":
        codes, distinct = pd.factorize(values)
        missing = values[codes < 0][:1]  # None or NaN
        return ["coded", np.where(codes < 0, len(distinct), codes), [*distinct, *missing], "object"]
    return ["objects", *values]  # Coding them would take 1, 1.0 and True for one value.


def _unsavable(what: str) -> InputError:
    return InputError(f"{what} cannot be saved. Turn it into text or numbers and refit.")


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
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _table(index: pd.Index, *columns: tuple[object, ExtensionArray]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(values, dtype=values.dtype) for name, values in columns}).set_axis(index)


# "levels" and "period" are no longer written, but older files have them.
_BUILDERS: dict[str, Callable[..., object]] = {
    "table": _table,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda names, *levels: pd.MultiIndex.from_arrays(levels, names=names),
    "coded_levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "regular": lambda times, frequency: type(times)(times, freq=frequency),
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "column": np.asarray,
    "cast": lambda values, dtype: values.astype(dtype),
    "scalar": lambda value: value,
    "coded": _coded,
    "objects": lambda *values: np.fromiter(values, dtype=object, count=len(values)),
    "sparse": lambda values, fill: pd.arrays.SparseArray(np.asarray(values), fill_value=fill),
    "nullable": _nullable,
    "arrow": _arrow,
    "timestamps": _timestamps,
    "durations": lambda ticks, unit: pd.TimedeltaIndex(ticks.view(f"timedelta64[{unit}]")).array,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=pd.api.types.pandas_dtype(dtype)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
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
    "ordinal": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "time": datetime.time.fromisoformat,
    "fraction": Fraction,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
}
