"""Reading a table from a file of any supported format."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayesjoint.data.cells import DecimalMark, Declared, convert_cells
from bayesjoint.data.columns import label
from bayesjoint.data.layout import check_names, find_table, split_rows
from bayesjoint.data.parquet import read_parquet
from bayesjoint.data.regular_text import read_regular
from bayesjoint.data.stata_spss import read_stata_or_spss
from bayesjoint.data.text import check_encoding, decode_table, read_bytes, tidy
from bayesjoint.data.workbooks import COMPOUND_FILE, read_sheet
from bayesjoint.errors import InputError, check_choice, check_count, located
from bayesjoint.progress import shown

type Format = Literal["text", "Excel", "Parquet", "Stata", "SPSS"]
type Codes = str | float | Sequence[str | float]

#: Each format's first bytes, its suffixes, and the options that it takes beside those for columns.
_FORMATS: dict[Format, tuple[tuple[bytes, ...], list[str], list[str]]] = {
    "text": ((), [], ["separator", "decimal", "encoding", "header", "skip"]),
    "Excel": ((b"PK\x03\x04", COMPOUND_FILE), [".xlsx", ".xlsm"], ["decimal", "header", "skip", "sheet"]),
    "Parquet": ((b"PAR1\x15",), [".parquet"], []),
    "Stata": ((b"<stata_dta>",), [".dta"], ["encoding"]),
    "SPSS": ((b"$FL2", b"$FL3"), [".sav"], ["encoding"]),
}


@shown("Reading the table")
def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    header: int | None = None,
    skip: Sequence[int] | None = None,
    sheet: str | None = None,
    missing: Codes | Mapping[str, Codes] = (),
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata or SPSS file.

    What the file makes plain is detected. What it leaves ambiguous is an error that names the option to pass.

    Parameters
    ----------
    path : str or Path
        The file, or a folder of Parquet files. Text may be compressed with gzip.
    separator : str, optional
        The character between fields. By default a comma, semicolon, tab, bar or space, whichever fits.
    decimal : {".", ","}, optional
        The decimal mark; the other may then set off thousands. By default the one that the numbers show.
    encoding : str, optional
        Such as ``"cp1252"``, for a file that is not in UTF-8 or UTF-16. By default the code page that its words
        show, with a warning that names it.
    header : int, optional
        The line of column names, counted from 1 as an editor does. By default the first below any title.
    skip : list of int, optional
        Lines to leave out, such as units or totals.
    sheet : str, optional
        The name of the sheet, if a workbook has several.
    missing : list or dict, optional
        Values that mean missing beside the usual ones, as ``[-99, "refused"]``, or by column, as ``{"age": [-99]}``.
    text : list of str, optional
        Columns to keep as written, as categoricals. Only blanks and the values in ``missing`` are missing there.
    numbers : list of str, optional
        Columns to read as numbers, in spite of leading zeros or of Stata's or SPSS's value labels.

    Returns
    -------
    DataFrame
        With rows numbered from 0. A column of numbers with a stray word is text, which a model refuses to use.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in more than one way.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> bj.datasets.load("sleep").to_csv("sleep.csv", sep=";", decimal=",", index=False)
    >>> bj.read_table("sleep.csv").shape
    (180, 3)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    path = Path(path).expanduser()
    raw = b"" if path.is_dir() else read_bytes(path)
    with located(str(path)):
        kind = _format(raw, path)
        skip = None if skip is None else _listed(skip)
        _check_options(
            kind, separator=separator, decimal=decimal, encoding=encoding, header=header, skip=skip, sheet=sheet
        )
        declare = partial(_declare, missing=missing, text=text, numbers=numbers)
        if kind == "text":
            written = decode_table(raw, path, encoding)
            if (regular := read_regular(written, separator, decimal, header, skip, declare)) is not None:
                return regular
            rows, separator = split_rows(written, separator)
        elif kind == "Excel":
            with _reading(kind):
                rows = read_sheet(raw, sheet)
        else:
            with _reading(kind):
                stored = read_parquet(path) if kind == "Parquet" else read_stata_or_spss(path, raw, kind, encoding)
            names = [column.name for column in stored]
            check_names(names)
            declared = declare(names)
            return pd.DataFrame({column.name: column.convert(declared[column.name]) for column in stored})
        table = find_table(rows, header, skip)
        return convert_cells(table, declare(table.columns), decimal, separator)


def _format(raw: bytes, path: Path) -> Format:
    """Go by the first bytes, since files are often misnamed, and else by the suffix."""
    signed = [kind for kind, (starts, _, _) in _FORMATS.items() if raw.startswith(starts)]
    named = [kind for kind, (_, suffixes, _) in _FORMATS.items() if path.suffix.lower() in suffixes]
    return "Parquet" if path.is_dir() else next(iter(signed + named), "text")


@contextmanager
def _reading(kind: Format) -> Iterator[None]:
    """Report a library's absence with the extra that installs it, and its failure as a fault of the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        files = ".xls" if error.name == "xlrd" else kind
        raise InputError(f'reading {files} files needs {error.name}. Run pip install "bayesjoint[files]".') from None
    except Exception as error:  # A damaged file can make these libraries raise nearly anything.
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"this is not a readable {kind} file ({cause}). Save it again, or as CSV.") from None


def _check_options(kind: Format, **options: object) -> None:
    _, _, allowed = _FORMATS[kind]
    for name, value in options.items():
        if value is None:
            continue
        if name not in allowed:
            raise InputError(f"{name} does not apply to {kind} files. Leave it out.")
        if name in ("header", "skip"):
            for line in _listed(value) if name == "skip" else [value]:
                check_count(f"a line number in {name}", line)
        elif not isinstance(value, str):
            raise InputError(f"{name} must be text in quotes, not {value!r}.")
        elif name == "encoding":
            check_encoding(value)
        elif name == "decimal":
            check_choice("decimal mark", value, ".,")
        elif name == "separator" and (len(value) != 1 or value in '"\r\n'):
            raise InputError(f'separator must be one character, such as ";" or "\\t", not {value!r}.')


def _listed(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _declare(columns: Sequence[str], missing: object, text: object, numbers: object) -> dict[str, Declared]:
    def known(option: str, names: object) -> list[str]:
        found = [tidy(str(name)) for name in _listed(names)]
        with located(option):
            for name in found:
                check_choice("column", name, columns)
        return found

    by_column = missing if isinstance(missing, Mapping) else dict.fromkeys(columns, missing)
    codes = dict(zip(known("missing", by_column), by_column.values(), strict=True))
    words = {name: [tidy(label(code)) for code in _listed(given)] for name, given in codes.items()}
    as_text = known("text", text)
    as_numbers = known("numbers", numbers)
    if both := [name for name in as_text if name in as_numbers]:
        raise InputError(f"{both[0]!r} is listed in both text and numbers. Choose one.")
    return {name: Declared(words.get(name, []), name in as_text, name in as_numbers) for name in columns}
