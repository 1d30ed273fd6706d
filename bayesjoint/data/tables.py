"""Reading a table from a file of any supported format."""

import gzip
import os
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesjoint.data.cells import Declared, convert_cells
from bayesjoint.data.delimited import split_rows
from bayesjoint.data.layout import check_names, find_table
from bayesjoint.data.parquet import read_parquet
from bayesjoint.data.stata_spss import read_stata_or_spss
from bayesjoint.data.text import check_encoding, decode_table, read_bytes, tidy
from bayesjoint.data.workbooks import COMPOUND_FILE, read_sheet
from bayesjoint.errors import InputError, check_choice, check_count, located

_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    COMPOUND_FILE: "Excel",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_SUFFIXES = {".xlsx": "Excel", ".xlsm": "Excel", ".parquet": "Parquet", ".dta": "Stata", ".sav": "SPSS"}
#: The options that each format takes, beside those for columns.
_OPTIONS = {
    "text": ("separator", "decimal", "encoding", "header", "skip"),
    "Excel": ("decimal", "header", "skip", "sheet"),
    "Parquet": (),
    "Stata": ("encoding",),
    "SPSS": ("encoding",),
}

type Codes = str | float | Sequence[str | float]


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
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
        if kind not in ("text", "Excel"):
            stored = read_parquet(path) if kind == "Parquet" else read_stata_or_spss(path, raw, kind, encoding)
            names = [column.values.name for column in stored]
            check_names(names)
            declared = _declare(names, missing, text, numbers)
            return pd.DataFrame({column.values.name: column.convert(declared) for column in stored})
        rows, separator = (
            (read_sheet(raw, sheet), "") if kind == "Excel" else split_rows(_text(raw, path, encoding), separator)
        )
        table = find_table(rows, header, skip)
        return convert_cells(table, _declare(table.columns, missing, text, numbers), decimal, separator)


def _format(raw: bytes, path: Path) -> str:
    """Go by the first bytes, since files are often misnamed, and else by the suffix."""
    if path.is_dir():
        return "Parquet"
    signed = (kind for signature, kind in _SIGNATURES.items() if raw.startswith(signature))
    return next(signed, _SUFFIXES.get(path.suffix.lower(), "text"))


def _text(raw: bytes, path: Path, encoding: str | None) -> str:
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip file is damaged: {error}.") from None
    text = decode_table(raw, path, encoding)
    if re.match(r"\s*<(\?xml|!doctype|html|table)\b", text, re.IGNORECASE):
        raise InputError("this is a web page or XML, whatever its name. Open it in a spreadsheet and save it as .xlsx.")
    # Fixed-width exports pad with NULs, and DOS programs end a file with Ctrl-Z.
    return text.replace("\0", "").removesuffix("\x1a")


def _check_options(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is None:
            continue
        if name not in _OPTIONS[kind]:
            raise InputError(f"{name} does not apply to {kind} files. Leave it out.")
        if name in ("header", "skip"):
            for line in value if name == "skip" else [value]:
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


def _declare(columns: Sequence[str], missing: Any, text: Any, numbers: Any) -> Declared:
    def known(option: str, names: Any) -> list[str]:
        found = [tidy(str(name)) for name in _listed(names)]
        with located(option):
            for name in found:
                check_choice("column", name, columns)
        return found

    by_column = missing if isinstance(missing, Mapping) else dict.fromkeys(columns, missing)
    codes = dict(zip(known("missing", by_column), map(_listed, by_column.values()), strict=True))
    declared = Declared(codes, known("text", text), known("numbers", numbers))
    for name in declared.text:
        if name in declared.numbers:
            raise InputError(f"{name!r} is listed in both text and numbers. Choose one.")
    return declared
