import json
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesjoint as bj
from bayesjoint.data.encoding import decode, encode
from bayesjoint.results.saving import FORMAT_VERSION
from bayesjoint.terms import learning
from tests.saving.examples import KINDS, build, numbers, result
from tests.support import grid_neighbors, load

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


def test_a_machine_that_picks_other_eigenvectors_gets_the_same_predictions(tmp_path, monkeypatch):
    data = load("spatial").head(1500)
    fit = bj.JointBinary("y1 ~ s(region, bs='mrf')", data, neighbors={"region": grid_neighbors()}).fit()
    fit.save(tmp_path / "result.nc")
    natural_form = learning.natural_form

    def mixed(*arguments):
        functions, penalties = natural_form(*arguments)
        functions[:, -2:] = functions[:, -2:] @ np.array([[0.6, -0.8], [0.8, 0.6]])
        return -functions, penalties

    monkeypatch.setattr(learning, "natural_form", mixed)
    found, expected = (each.predict(kind="link", interval=True) for each in (bj.load(tmp_path / "result.nc"), fit))
    pd.testing.assert_frame_equal(found, expected)


def test_only_the_models_columns_are_saved_with_their_dropped_rows(tmp_path, births):
    data = births.assign(name="private", age=births["age"].mask(births.index < 3))
    with pytest.warns(bj.DataWarning):
        fit = bj.JointBinary("preterm ~ age", data).fit()
    loaded = reloaded(fit, tmp_path)
    assert list(loaded.model.table) == ["preterm", "age"]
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
