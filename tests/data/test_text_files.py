"""CSV and TSV files as people save them."""

import codecs
import csv
import gzip

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from bayesjoint.data.tables import read_table

CLEAN = pd.DataFrame(
    {
        "y": [1, 0, 1, 0],
        "âge": [31.5, 22.25, np.nan, -0.125],
        "home town": ["Zürich", "Lyon, Rhône", "Zürich", "Köln"],
        "income": [1200, 35000, 0, 1250000],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "data.csv", **options)

    return read


def saved(**options):
    return CLEAN.to_csv(index=False, lineterminator="\n", **options)


SAME = {
    "clean": CSV,
    "byte-order mark": codecs.BOM_UTF8 + CSV.encode(),
    "Excel's Unicode text": saved(sep="\t").encode("utf-16"),
    "unmarked UTF-16": CSV.encode("utf-16-be"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "Windows line ends": CSV.replace("\n", "\r\n"),
    "separate accents": CSV.replace("â", "a\u0302").replace("ü", "u\u0308", 1),
    "decimal commas": saved(sep=";", decimal=","),
    "quoted decimal commas": saved(decimal=","),
    "bars": saved(sep="|"),
    "spaces": saved(sep=" ", na_rep="NA"),
    "declared separator": "sep=:\n" + saved(sep=":"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "padding": saved(sep=";", quoting=csv.QUOTE_NONNUMERIC).replace(";", " ; "),
    "no-break spaces": saved(sep=";").replace(";", "\xa0;"),
    "blank rows": f"\n{HEADER}\n  \n,,,\n{BODY}\n,,,\n",
    "title": f"Births, 2004\n\n{CSV}",
    "padded title": f"Births,,,\nExported,2024-01-01,,\n,,,\n{CSV}",
    "comment": f"# made by a, b, c, d, e\n{CSV}",
    "separator after every row": CSV.replace("\n", ",\n"),
    "separator after data rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "thousands": CSV.replace("1200", '"1,200"').replace("1250000", '"1,250,000"'),
    "European thousands": saved(sep=";", decimal=",").replace("1200", "1.200").replace("35000", "35 000"),
    "minus sign": CSV.replace("-", "−"),
    **{f"missing as {word}": saved(na_rep=word) for word in ["NA", "n/a", "#N/A", "NULL", ".", "None", "-", "?"]},
}


@pytest.mark.parametrize("name", SAME)
def test_another_way_of_saving_gives_the_same_table(read, name):
    pd.testing.assert_frame_equal(read(SAME[name]), CLEAN, check_dtype="thousands" not in name, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (CSV.encode("cp1252"), "not UTF-8 text: line 1 .* encoding='cp1252'", {"encoding": "cp1252"}),
        (f"{HEADER}\n,years,,EUR\n{BODY}", r"line 2 has 'years', 'EUR' .* skip=\[2\]", {"skip": [2]}),
        (f"a,b,c,d\n{CSV}", "line 2 has 'y', 'âge', 'income' .* header=2", {"header": 2}),
        (f"{CSV}Total,53.6,,1286200\n", r"line 6 starts with 'Total'.* skip=\[6\]", {"skip": [6]}),
        (f"{CSV}1,2,5,Köln,3\n", r"line 6 has 5 fields .* has 4.* skip=\[6\]", {"skip": [6]}),
        (f"{CSV}1,2,5,Köln,\n", "line 6 has 5 fields", {"skip": [6]}),
        (f"{CSV}\nSource: census\n", r"line 7 has 1 field \('Source: census'\)", {"skip": 7}),
    ],
)
def test_a_refusal_names_the_option_that_cures_it(read, content, message, cure):
    with pytest.raises(bj.InputError, match=message):
        read(content)
    pd.testing.assert_frame_equal(read(content, **cure), CLEAN)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "data.csv: the file is empty"),
        (HEADER, {}, "no rows of data"),
        ("1,2\n3,4\n", {}, "line 1 should name the columns"),
        ("a,b,a \n1,2,3\n", {}, "more than one column is named 'a'"),
        ('a,b\n1,"x\n2,y\n3,"z\n', {}, "line 2 has unbalanced quotes"),
        ('a,b\n1,"two\nlines"\n2\n3,z\n', {}, "line 4 has 1 field"),
        ("a;b\n1.5;2,5\n", {}, "'a' has '1.5' in line 2, but 'b' has '2,5' in line 2"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "not a readable Excel file"),
        ("<html><table><tr><td>a,b</td></tr></table></html>", {}, "a web page or XML"),
        (gzip.compress(CSV.encode(), mtime=0)[:30], {}, "gzip file is damaged"),
        (CSV, {"text": ["incme"]}, "text: unknown column 'incme'. Did you mean 'income'"),
        (CSV, {"missing": {"age": [0]}}, "Did you mean 'âge'"),
        (CSV, {"numbers": "home town"}, "'Zürich' in line 2, which is not a number"),
        (CSV, {"numbers": "y", "text": "y"}, "both text and numbers"),
        (CSV, {"sheet": "one"}, "sheet does not apply to text files"),
        (CSV, {"header": 0}, "1 or more"),
        (CSV, {"header": [1, 2]}, "whole number"),
        (CSV, {"header": 9}, "past the end"),
        (CSV, {"skip": [9]}, "where there is nothing"),
        (CSV, {"separator": "tab"}, "one character"),
        (CSV, {"decimal": ";"}, "unknown decimal mark"),
        (CSV, {"encoding": "ansi-ish"}, "unknown encoding"),
        (CSV, {"encoding": "base64"}, "unknown encoding"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(read, content, options, message):
    with pytest.raises(bj.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "point", "comma"), [('x,y\n"1,234",1\n', 1234, 1.234), ("x;y\n1.234;1\n", 1.234, 1234)]
)
def test_a_mark_before_three_digits_is_not_guessed_at(read, content, point, comma):
    with pytest.raises(bj.InputError, match="in line 2, where the mark may set off decimals or thousands"):
        read(content)
    assert read(content, decimal=".")["x"][0] == point
    assert read(content, decimal=",")["x"][0] == comma


def test_numbers_keep_every_bit(read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)) * [1e-9, 1e20], columns=["a", "b"])
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)


@pytest.mark.parametrize(
    ("last", "value"), [("1_0", "1_0"), ("007", "007"), ("1-2", "1-2"), ('"1,234"', 1234), ("2e1", 20)]
)
def test_the_last_cell_of_a_long_column_is_read_as_carefully_as_the_first(read, last, value):
    column = read("x,y\n" + "0.5,1\n" * 500 + f"{last},1\n")["x"]
    assert (len(column), column.iloc[-1]) == (501, value)


def test_row_labels_and_single_columns(read):
    assert read(",x\n0,1.5\n1,2.5\n").to_dict("list") == {"unnamed_1": [0, 1], "x": [1.5, 2.5]}
    assert read("mother age\n31\n22\n").to_dict("list") == {"mother age": [31, 22]}


def test_a_sparse_table_loses_no_rows_to_the_search_for_a_title(read):
    assert read("a,b,c,d\nx,,,\ny,,,\nz,1,2,3\n")["a"].tolist() == ["x", "y", "z"]


def test_yes_and_no_in_any_case_are_truth_values(read):
    table = read("a,b\nYes,TRUE\nno,\n YES ,false\nNo,1\n")
    assert table["a"].tolist() == [True, False, True, False]
    assert table["b"].tolist() == [True, pd.NA, False, True]


@pytest.mark.parametrize(("word", "other"), [("NA", "EU"), ("None", "Mild")])
def test_a_label_that_may_mean_missing_must_be_declared(read, word, other):
    content = f"g,x\n{other},1\n{word},NA\n,3\n"
    with pytest.raises(bj.InputError, match=f"'g' has '{word}' in line 3, which may be a label or a missing value"):
        read(content)
    assert read(content, text=["g"])["g"].isna().tolist() == [False, False, True]
    assert read(content, missing=[word])["g"].isna().tolist() == [False, True, True]


def test_na_among_words_is_missing_and_none_is_a_label(read):
    assert read("g,x\nsome,1\nNA,2\nnone,3\n")["g"].isna().tolist() == [False, True, False]


def test_missing_codes_add_to_the_usual_ones(read):
    content = "a,b\n-99,-99\n-99.0,NA\nrefused,2\n4,3\n"
    assert read(content, missing=[-99, "refused"]).isna().sum().tolist() == [3, 2]
    assert read(content, missing={"a": ["-99", "refused"]}).isna().sum().tolist() == [3, 1]


def test_codes_keep_their_leading_zeros_and_last_digits(read):
    content = "zip,id\n007,12345678901234567\n7,12345678901234568\n"
    assert read(content).to_dict("list") == {"zip": ["007", "7"], "id": ["12345678901234567", "12345678901234568"]}
    assert read(content, numbers=["zip"])["zip"].tolist() == [7, 7]


@pytest.mark.parametrize("column", ["age", "smoker"])
@pytest.mark.parametrize("term", ["{}", "s({})", "s(gained, by={})"])
def test_a_stray_word_stops_only_a_model_that_uses_its_column(read, births, column, term):
    dirty = births.astype({column: float}).astype({column: object})
    dirty.loc[3, column] = "unknown"
    table = read(dirty.to_csv(index=False, sep=";").replace(".", ","))
    with pytest.raises(bj.InputError, match=f"'{column}' must hold numbers, but has: 'unknown' in row 3"):
        bj.JointBinary(f"preterm ~ {term.format(column)}", table)
    assert bj.JointBinary("preterm ~ gained", table).fit().n_obs == len(births)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01", "02", "03"], r"stored as labels: '01'.* numbers=\['my x'\]"),
        (["5%", "10%", "12.5%"], "must hold numbers"),
        (["2024-01-05", "2024-02-05", "2024-03-05"], "must hold numbers"),
        (["white", "White", "black"], "has the labels 'white', 'White'"),
    ],
)
def test_doubtful_text_is_a_factor_only_on_request(read, births, labels, message):
    content = births.assign(**{"my x": np.resize(labels, len(births))}).to_csv(index=False)
    with pytest.raises(bj.InputError, match=message + r".* write C\(`my x`\)"):
        bj.JointBinary("preterm ~ `my x`", read(content))
    bj.JointBinary("preterm ~ C(`my x`) + s(age, by=C(`my x`))", read(content))
    assert len(bj.JointBinary("preterm ~ C(`my x`)", read(content)).fit().coefficients()) == 3
    assert len(bj.JointBinary("preterm ~ `my x`", read(content, text=["my x"])).fit().coefficients()) == 3


@pytest.mark.parametrize("spelling", ["{}-", "<{}", "{} kg", "{}.5kg"])
def test_adorned_numbers_do_not_become_a_factor_in_silence(read, births, spelling):
    ages = [spelling.format(age) if age % 4 else str(age) for age in births["age"]]
    table = read(births.assign(age=ages).to_csv(index=False))
    with pytest.warns(bj.DataWarning, match="'age' is read as a factor with .* look like quantities"):
        bj.JointBinary("preterm ~ age", table)
