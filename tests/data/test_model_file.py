"""Model files, and their options for reading the data."""

import pytest

import bayesjoint as bj
from bayesjoint.data.model_file import read_model_file
from bayesjoint.data.tables import read_table

MODEL = 'model = "JointBinary"\ndata = "data.csv"\nformulas = "y ~ âge"\n'


def described(folder, text, encoding="utf-8"):
    (folder / "model.toml").write_bytes(text.encode(encoding))
    return read_model_file(folder / "model.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_marks_line_ends_and_separate_accents_are_harmless(tmp_path, encoding):
    other = MODEL.replace("\n", "\r\n").replace("â", "a\u0302")
    assert described(tmp_path, other, encoding) == described(tmp_path, MODEL)


def test_the_read_table_holds_the_keywords_of_read_table(tmp_path):
    (tmp_path / "data.csv").write_bytes("y\tâge\n1\t1,234\n0\t-99\n".encode("cp1252"))
    lines = '[read]\nseparator = "\\t"\ndecimal = ","\nencoding = "cp1252"\nmissing = { "âge" = [-99] }'
    table = read_table(tmp_path / "data.csv", **described(tmp_path, MODEL + lines).options["read"])
    assert table["âge"].dropna().tolist() == [1.234]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('[read]\nseperator = ";"', r"\[read\]: unknown key 'seperator'. Did you mean 'separator'"),
        ('[read]\npath = "other.csv"', "unknown key 'path'"),
        ('read = ";"', "read must be a table"),
        ("links = “logit”", "straight quotes"),
        ('links =\xa0"logit"', "no-break spaces"),
    ],
)
def test_mistakes_are_named(tmp_path, lines, message):
    with pytest.raises(bj.InputError, match=message):
        described(tmp_path, MODEL + lines)


@pytest.mark.parametrize("path", [r"C:\Users\data.csv", r"tables\births.csv"])
def test_backslashes_in_a_path_are_explained(tmp_path, path):
    with pytest.raises(bj.InputError, match="forward slashes, or in single quotes"):
        described(tmp_path, MODEL.replace("data.csv", path))
