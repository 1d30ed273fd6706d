"""Excel, Parquet, Stata and SPSS files."""

import datetime
import sys
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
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


def test_an_old_workbook_names_its_own_reader(monkeypatch):
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(bj.InputError, match="reading .xls files needs xlrd"):
        read_table(Path(__file__).parent / "files" / "births.xls")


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


def test_an_old_workbook_is_read_like_a_new_one():
    path = Path(__file__).parent / "files" / "births.xls"
    expected = {
        "town": ["Zürich", "Москва", "Köln"],
        "age": [31, 22, 40],
        "weight": [2.5, np.nan, 3.25],
        "smoker": [True, False, True],
        "day": pd.to_datetime(["2024-02-01", None, "1999-12-31"]),
        "stay": [0.25, 1.5, 2],
        "zip": ["007", "010", "123"],
    }
    pd.testing.assert_frame_equal(read_table(path), pd.DataFrame(expected))
    assert read_table(path, sheet="notes")["x"].tolist() == [1]


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm", "mm:ss"])
def test_a_duration_in_a_sheet_is_its_days(tmp_path, shown):
    days, book = [0.25, 1.25, 70.5], openpyxl.Workbook()
    book.active.append(["stay"])
    for line, value in enumerate(days, 2):
        book.active.cell(line, 1, value).number_format = shown
    book.save(tmp_path / "book.xlsx")
    assert read_table(tmp_path / "book.xlsx")["stay"].tolist() == days


def formatted(folder, suffix, values, shown):
    path = folder / f"data.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(pd.DataFrame({"x": values}), path, variable_format={"x": shown})
    return path


@pytest.mark.parametrize(
    ("suffix", "shown"), [("sav", "TIME8"), ("sav", "DTIME11"), ("sav", "TIME11.2"), ("dta", "%tcHH:MM:SS")]
)
def test_a_duration_is_the_number_that_is_stored(tmp_path, suffix, shown):
    stored = [-60, 3600.5, 90_000, 9e7]
    assert read_table(formatted(tmp_path, suffix, stored, shown))["x"].tolist() == stored


@pytest.mark.parametrize(
    ("suffix", "shown", "stored", "expected"),
    [
        ("sav", "ADATE10", 13_899_945_600, datetime.date(2023, 4, 4)),
        ("sav", "DATETIME20", 13_900_000_000.5, pd.Timestamp("2023-04-04 15:06:40.5")),
        ("dta", "%td", -1, datetime.date(1959, 12, 31)),
        ("dta", "%tc", 90_000_000, pd.Timestamp("1960-01-02 01:00")),
    ],
)
def test_a_date_may_have_a_missing_code(tmp_path, suffix, shown, stored, expected):
    path = formatted(tmp_path, suffix, [stored, 1e15, np.nan], shown)
    with pytest.raises(bj.InputError, match="'x' holds dates, but .* missing="):
        read_table(path)
    assert read_table(path, missing=[1e15])["x"].dropna().tolist() == [expected]
    assert read_table(path, numbers=["x"])["x"][0] == stored


@pytest.mark.parametrize("code", [99.9, "99.9", "9.99e1"])
@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav"])
def test_a_missing_code_matches_in_single_precision(tmp_path, suffix, code):
    WRITERS[suffix](pd.DataFrame({"x": np.float32([99.89999, 99.9, 30])}), tmp_path / f"data.{suffix}")
    assert read_table(tmp_path / f"data.{suffix}", missing=[code])["x"].isna().tolist() == [False, True, False]


def test_a_missing_code_matches_in_every_parquet_type_and_nothing_else(tmp_path):
    single = pd.Series(np.float32([1.5, 99.9]))
    columns = {
        "nullable": single.astype("Float32"),
        "category": single.astype("category"),
        "half": single.astype(np.float16),
        "decimal": [Decimal("1.5"), Decimal("99.9")],
        "whole": np.float32([1, 99_999_999]),
        "double": [100_000_000.0, 99_999_999],
        "long": [2**60 + 1, 99_999_999],
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "data.parquet")
    table = read_table(tmp_path / "data.parquet", missing=[99.9, 99_999_999])
    assert table.isna().to_dict("list") == {name: [False, True] for name in columns}
    assert table["long"][0] == 2**60 + 1


def test_long_codes_with_gaps_keep_their_digits_in_parquet(tmp_path):
    pq.write_table(pa.table({"id": [2**60 + 1, None, 2**60 + 2]}), tmp_path / "data.parquet")
    assert read_table(tmp_path / "data.parquet")["id"].dropna().tolist() == [2**60 + 1, 2**60 + 2]


def test_a_folder_of_parts_keeps_the_order_of_its_rows(tmp_path, schools):
    dd.from_pandas(schools, npartitions=12).to_parquet(tmp_path / "parts", write_metadata_file=True)
    (tmp_path / "parts" / "README.txt").write_text("Schools")
    pd.testing.assert_frame_equal(read_table(tmp_path / "parts"), schools, check_dtype=False)


def test_the_keys_of_a_partitioned_folder_get_their_types_back(tmp_path):
    keys = {"year": [9, 10, 10], "dose": [0.5, 1, 2], "ok": [True, False, True], "zip": ["007", "7", "a/b c"]}
    table = pa.table({"x": [1, 2, 3], **keys, "gap": [1, None, 2]})
    pq.write_to_dataset(table, tmp_path, partition_cols=[*keys, "gap"])
    pd.testing.assert_frame_equal(read_table(tmp_path), table.to_pandas())


def test_a_folder_must_hold_one_table(tmp_path):
    with pytest.raises(bj.InputError, match="a folder with no Parquet files"):
        read_table(tmp_path)
    pq.write_table(pa.table({"x": [None]}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"x": [2.5]}), tmp_path / "2.parquet")
    assert read_table(tmp_path)["x"].dropna().tolist() == [2.5]
    pq.write_table(pa.table({"y": [1]}), tmp_path / "3.parquet")
    with pytest.raises(bj.InputError, match="1.parquet and 3.parquet differ in the columns 'x', 'y'"):
        read_table(tmp_path)
