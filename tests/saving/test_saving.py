import inspect
import json
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesjoint as bj
from bayesjoint.estimation.penalized import Problem
from bayesjoint.parameters import defaults
from bayesjoint.specifications.marked.fitting import Penalized
from bayesjoint.storage.encoding import decode, encode
from bayesjoint.storage.files import FORMAT_VERSION
from bayesjoint.storage.schema import RECORDS
from bayesjoint.terms import formula
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.bases.orthonormal import Orthonormal
from bayesjoint.terms.grouping import GroupTerm
from bayesjoint.terms.predictor import Predictor
from tests.saving.examples import KINDS, build, numbers, result

pytestmark = pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning")
RELEASED = sorted(Path(__file__).parent.glob("format_*/*.nc"))


def reloaded(original, folder):
    original.save(folder / "result.nc")
    return bj.load(folder / "result.nc")


@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_a_loaded_result_is_identical_and_arviz_opens_the_file(name, kind, tmp_path):
    original = result(name, kind)
    loaded = reloaded(original, tmp_path)
    assert type(loaded) is type(original)
    assert str(loaded.summary()) == str(original.summary())
    assert numbers(loaded) == numbers(original)
    expected = original.to_idata(log_likelihood=False)["posterior"]
    xr.testing.assert_equal(loaded.to_idata(log_likelihood=False)["posterior"], expected)
    with az.from_netcdf(tmp_path / "result.nc") as opened:
        xr.testing.assert_equal(opened["posterior"].to_dataset(), expected.to_dataset())


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_format_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    for found, wanted in zip(numbers(bj.load(path)), expected, strict=True):
        assert found == pytest.approx(wanted, rel=1e-5, abs=1e-8)


def test_the_current_format_has_its_files():
    assert sum(path.parent.name == f"format_{FORMAT_VERSION}" for path in RELEASED) == len(KINDS)


def test_fits_with_further_state_keep_it(tmp_path, births):
    four = bj.JointBinary([f"{y} ~ age" for y in ("multiple", "low_weight", "preterm", "smoker")], births).fit()
    searched = build("multilevel").fit(method="cross_entropy")
    for original in (four, build("marked").fit().bootstrap(4), build("multilevel").fit(method="quadrature"), searched):
        loaded = reloaded(original, tmp_path)
        assert str(loaded.summary()) == str(original.summary())
    pd.testing.assert_frame_equal(loaded.trace, searched.trace)


@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_opening_neither_reads_formulas_nor_learns_nor_refits(name, kind, monkeypatch):
    def forbidden(*arguments, **options):
        raise AssertionError("the file should have held this")

    for owner, attribute in [
        (formula, "expand"),
        (Predictor, "learn"),
        (GroupTerm, "learn"),
        (Baseline, "learn"),
        (Orthonormal, "on"),
        (Problem, "maximize"),
        (Penalized, "climb"),
    ]:
        monkeypatch.setattr(owner, attribute, forbidden)
    monkeypatch.setattr(defaults, "DEGREES_OF_FREEDOM", 99.0)
    loaded = bj.load(Path(__file__).parent / "format_2" / f"{name}_{kind}.nc")
    assert "(99" not in repr(loaded.model)


def test_the_schema_names_every_field_of_its_records():
    for tag, (kind, names) in RECORDS.items():
        assert names.split() == list(inspect.signature(kind).parameters), tag


def test_only_the_models_columns_are_saved_with_their_dropped_rows(tmp_path, births):
    data = births.assign(name="private", age=births["age"].mask(births.index < 3))
    with pytest.warns(bj.DataWarning):
        fit = bj.JointBinary("preterm ~ age", data).fit()
    loaded = reloaded(fit, tmp_path)
    assert list(loaded.model._specification.source.table) == ["preterm", "age"]
    assert "3 dropped" in str(loaded.summary())


def test_every_kind_of_column_survives():
    table = pd.DataFrame(
        {
            "text": ["é", None, "b"],
            "mixed": np.array([1, "a", 2.5], dtype=object),
            "count": pd.array([1, None, 2**60], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "plain": [True, False, True],
            "grade": pd.Categorical(["lo", None, "hi"], ["lo", "hi", "unused"], ordered=True),
            "band": pd.cut([1, 5, 9], 2),
            "day": pd.to_datetime(["2020-01-01", None, "2021-03-04"]),
        },
        pd.MultiIndex.from_arrays([["x", "x", "y"], [1, 1, 2]], names=["site", None]),
    )
    arrays = {}
    pd.testing.assert_frame_equal(decode(json.loads(json.dumps(encode(table, arrays))), arrays), table)


def test_bad_files_get_clear_errors(tmp_path):
    path = tmp_path / "result.nc"
    build("multilevel").fit().save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["bayesjoint"].attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(bj.InputError, match="Upgrade bayesjoint"):
        bj.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(bj.InputError, match="truncated or damaged"):
        bj.load(path)
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bj.InputError, match="not a saved bayesjoint result"):
        bj.load(tmp_path / "other.nc")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = build("multilevel").fit(), tmp_path / "result.nc"
    path.write_text("old")

    def fail(tree, draft, **options):
        draft.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
