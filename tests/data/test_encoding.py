"""Whatever is encoded for a saved file comes back as it was."""

import datetime
import json
from decimal import Decimal
from fractions import Fraction
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import bayesjoint as bj
from bayesjoint.parameters.priors import Prior
from bayesjoint.storage.encoding import decode, encode

TIMES = pd.date_range("2021-10-31", periods=4, freq="h", tz="UTC")
ARROW = {
    "dictionary": pa.array(["b", None, "a", "b"]).dictionary_encode(),
    "decimal": pa.array([Decimal("1.50"), None, Decimal(10**19), Decimal(0)]),
    "string": pa.array(["é", None, "", "b"]),
    "large string": pa.array(["é", None, "", "b"], pa.large_string()),
    "uint64": pa.array([2**64 - 1, None, 0, 1], pa.uint64()),
    "float32": pa.array([1.1, None, 0, 1], pa.float32()),
    "bool": pa.array([True, None, False, True]),
    "zoned": pa.array(TIMES.tz_convert("Europe/Paris")),
    "date": pa.array(TIMES.date),
    "null": pa.nulls(4),
}
COLUMNS = {
    **{f"arrow {name}": pd.arrays.ArrowExtensionArray(values) for name, values in ARROW.items()},
    **{name: pd.array([1, None, 0, 1], name) for name in ("Int8", "UInt64", "Float32", "boolean")},
    **{name: np.array([1, 0, 0, 1], name) for name in ("bool", "uint8", "uint64", "float16", "float32")},
    **{name: pd.array(["é", None, "", "None"], name) for name in ("string[python]", "string[pyarrow]")},
    "text": pd.Series(["é", np.nan, "", "None"]),
    "sparse": pd.arrays.SparseArray([0, 0, 2**60 + 1, 0]),
    "sparse floats": pd.arrays.SparseArray([1.5, np.nan, 2, 2], fill_value=2.0),
    "sparse truths": pd.arrays.SparseArray([True, False, False, True]),
    "sparse text": pd.arrays.SparseArray(["a", "b", "a", np.nan], fill_value="a"),
    "times": pd.to_datetime(["2020-01-01 00:00:00.000000001", None, "2021-01-01 00:00:00.0", None]),
    "old dates": np.array(["1066-10-14", "NaT", "2020-01-01", "9999-01-01"], "datetime64[s]"),
    "clocks going back": TIMES.tz_convert("Europe/Paris"),
    "fixed offset": TIMES.tz_convert(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "durations": pd.to_timedelta([1, None, -5, 10**15]),
    "regular durations": pd.timedelta_range("1D", periods=4),
    "quarters": pd.PeriodIndex(["2020Q1", None, "0900Q3", "2020Q1"], freq="Q-MAR"),
    "weeks": pd.period_range("2020-01-01", periods=4, freq="W"),
    "intervals": pd.arrays.IntervalArray.from_tuples([(0, 1), None, (1, np.inf), (0, 1)], closed="left"),
    "spells": pd.interval_range(TIMES[0], periods=4),
    "bands": pd.cut([1, 5, np.nan, 9], 2),
    "categories of periods": pd.Categorical(pd.period_range("2020", periods=4, freq="Y")),
    "look-alikes": pd.Series([1, True, 1.0, "1"]),
    "gaps": pd.Series([None, pd.NA, pd.NaT, 2**70]),
    "objects": pd.Series([b"\xff", UUID(int=1), datetime.time(1, 2), Fraction(1, 3)]),
    "tuples": pd.Series([(1, "a"), (2, "b"), (1, "a"), (3, "c")]),
}


def through_json(value):
    arrays = {}
    return decode(json.loads(json.dumps(encode(value, arrays))), arrays)


@pytest.mark.parametrize("name", COLUMNS)
def test_any_column_survives(name):
    table = pd.DataFrame({"x": COLUMNS[name]})
    found = through_json(table)
    pd.testing.assert_frame_equal(found, table, check_exact=True)
    assert list(map(str, found["x"])) == list(map(str, table["x"]))


@pytest.mark.parametrize("name", [name for name in COLUMNS if name != "float16"])
def test_any_index_survives(name):
    index = pd.Index(COLUMNS[name], name=("a", 1), tupleize_cols=False)
    pd.testing.assert_index_equal(through_json(index), index)
    assert getattr(through_json(index), "freq", None) == getattr(index, "freq", None)


def test_levels_keep_their_types_and_gaps():
    levels = [[2**60 + 1, None, 1, 1], COLUMNS["clocks going back"], COLUMNS["bands"], COLUMNS["quarters"]]
    index = pd.MultiIndex.from_arrays(levels, names=["a", None, 3, "a"])
    pd.testing.assert_index_equal(through_json(index), index)


def test_arguments_survive_as_their_plain_equivalents():
    given = [np.str_("a"), np.float32(0.5), np.array(["a", "b"]), np.array(2.0), {"k": 1}.keys(), {(1, 2): np.inf}]
    assert through_json(given) == ["a", 0.5, ["a", "b"], 2, ["k"], {(1, 2): np.inf}]


@pytest.mark.parametrize("shape", [(), (0, 3), (2, 3), (30, 30)])
@pytest.mark.parametrize("dtype", ["bool", "uint64", "float32", "float64"])
def test_arrays_keep_their_shape_and_type(shape, dtype):
    array = np.random.default_rng(0).uniform(0, 3, shape).astype(dtype)
    np.testing.assert_array_equal(through_json(array), array, strict=True)


def test_shared_records_stay_shared_and_equal_ones_stay_apart():
    shared = Prior("normal", (0.0, 1.0), True)
    twin = Prior("normal", (0.0, 1.0), True)
    first, second, nested = through_json([twin, shared, {"key": (shared,)}])
    assert first == second == shared
    assert first is not second
    assert nested["key"][0] is second


def test_values_that_look_like_records_stay_values():
    fields = {"name": "x"}
    given = [["record", "column", fields], ("again", 0), ["array", "array_0"], {"record": "column", "fields": fields}]
    assert through_json(given) == given


def test_only_listed_records_are_built():
    with pytest.raises(KeyError, match="Path"):
        decode(["record", "Path", {}], {})


@pytest.mark.parametrize(
    ("dtype", "distinct"),
    [
        ("dictionary<values=string, indices=int8, ordered=0>[pyarrow]", ["b", "a"]),
        ("decimal128(22, 2)[pyarrow]", [Decimal(1), Decimal(2)]),
        ("Sparse[int64, 0]", [0, 1]),
        ("str", ["b", "a"]),
    ],
)
def test_types_that_were_stored_by_name_alone_give_their_values(dtype, distinct):
    arrays = {}
    found = decode(["coded", encode(np.array([1, 0, -1]), arrays), encode(distinct, arrays), dtype], arrays)
    assert list(found[:2]) == distinct[::-1]
    assert pd.isna(found[2])


def test_netcdf_holds_them_all(tmp_path):
    table = pd.DataFrame({name: pd.Series(values) for name, values in COLUMNS.items()})
    table = pd.concat([table] * 200, ignore_index=True)  # Short columns would stay in the JSON.
    arrays = {}
    form = encode(table, arrays)
    stored = xr.Dataset({name: (f"{name}_0", values) for name, values in arrays.items()})
    stored.to_netcdf(tmp_path / "table.nc", engine="h5netcdf")
    pd.testing.assert_frame_equal(decode(form, xr.load_dataset(tmp_path / "table.nc", engine="h5netcdf")), table)


def test_what_cannot_be_saved_is_refused_before_anything_is_written(tmp_path, births):
    fit = bj.JointBinary("preterm ~ smoker", births.set_axis([object() for _ in births.index])).fit()
    with pytest.raises(bj.InputError, match="type object cannot be saved"):
        fit.save(tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())
