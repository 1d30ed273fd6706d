"""Excel, Parquet, Stata and SPSS files."""

import sys

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from bayesjoint.data.tables import read_table
from tests.support import assert_same_tables

openpyxl = pytest.importorskip("openpyxl")
pyreadstat = pytest.importorskip("pyreadstat")

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
}


@pytest.fixture(scope="module")
def schools():
    return bj.datasets.load("schools").iloc[::3].reset_index(drop=True)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_fit(tmp_path, schools, suffix):
    def coefficients(table):
        with pytest.warns(bj.DataWarning, match="Dropped 2 of"):
            return bj.JointBinary("graduated ~ race + female + log_income", table).fit().coefficients()

    data = schools.assign(race=schools["race"].mask(schools.index == 1))
    data.loc[2, "log_income"] = np.nan
    WRITERS[suffix](data, tmp_path / f"data.{suffix}")
    pd.testing.assert_frame_equal(coefficients(read_table(tmp_path / f"data.{suffix}")), coefficients(data))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_truncated_file_is_refused(tmp_path, schools, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](schools, path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(bj.InputError, match="not a readable"):
        read_table(path)


@pytest.mark.parametrize(("suffix", "module"), [("xlsx", "openpyxl"), ("dta", "pyreadstat"), ("sav", "pyreadstat")])
def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch, suffix, module):
    (tmp_path / f"data.{suffix}").touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(bj.InputError, match=r'pip install "bayesjoint\[files\]"'):
        read_table(tmp_path / f"data.{suffix}")


def test_a_sheet_may_have_a_title_a_margin_and_numbers_as_text(tmp_path):
    rows = [["Births"], [], [None, " x ", "ok", "code"], [None, 1.234, True, "01"], [], [None, "2,5", "no", 2]]
    path = workbook(tmp_path, data=[*rows, [None, "#N/A", 1, "03"]]).rename(tmp_path / "misnamed.csv")
    expected = pd.DataFrame({"x": [1.234, 2.5, np.nan], "ok": [True, False, True], "code": ["01", "2", "03"]})
    pd.testing.assert_frame_equal(read_table(path), expected)


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = workbook(tmp_path, first=[["x"], [1]], second=[["x"], [2]])
    with pytest.raises(bj.InputError, match="the sheets 'first', 'second'. Choose one"):
        read_table(path)
    with pytest.raises(bj.InputError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert read_table(path, sheet="second")["x"].tolist() == [2]


def test_a_formula_that_was_never_calculated_is_not_a_missing_value(tmp_path):
    with pytest.raises(bj.InputError, match="cell 'B2' has no stored result"):
        read_table(workbook(tmp_path, data=[["x", "y"], [1, "=A2*2"]]))


def test_dates_stay_dates(tmp_path):
    path = workbook(tmp_path, data=[["x", "day"], [1, pd.Timestamp("2024-02-01")], [2, None]])
    assert read_table(path)["day"].tolist() == [pd.Timestamp("2024-02-01"), pd.NaT]


def test_a_named_parquet_index_is_a_column(tmp_path, schools):
    schools.set_index("race").to_parquet(tmp_path / "data.parquet")
    assert read_table(tmp_path / "data.parquet")["race"].tolist() == schools["race"].tolist()


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    frame = pd.DataFrame({"sick": [0, 1, 1], "dose": [3, 1, 2], "age": [30, 99, 41]})
    labels = {"sick": {0: "well", 1: "ill"}, "dose": {1: "low", 2: "medium", 3: "high"}, "age": {99: "refused"}}
    getattr(pyreadstat, f"write_{suffix}")(frame, path, variable_value_labels=labels)
    with pytest.warns(bj.DataWarning, match="'age' is read as numbers, but some are labelled: '99 = refused'"):
        assert read_table(path)["age"].tolist() == [30, 99, 41]
    for code in (99, "refused"):
        table = read_table(path, missing=[code])
        assert table["age"].isna().tolist() == [False, True, False]
    assert table["sick"].tolist() == [0, 1, 1]
    assert table["dose"].tolist() == ["high", "low", "medium"]
    assert list(table["dose"].cat.categories) == ["low", "medium", "high"]
    assert_same_tables(read_table(path, numbers=["dose", "age"]), frame)
    assert read_table(path, text=["sick"], numbers=["age"])["sick"].tolist() == ["well", "ill", "ill"]


def test_the_missing_values_that_spss_declares_are_missing(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"x": [1.0, -9.0]}), tmp_path / "data.sav", missing_ranges={"x": [-9]})
    assert read_table(tmp_path / "data.sav")["x"].isna().tolist() == [False, True]
