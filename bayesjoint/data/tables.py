"""Reading a table from a file of any supported format."""

import gzip
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesjoint.data.cells import Declared, convert_cells
from bayesjoint.data.delimited import split_rows
from bayesjoint.data.formats import convert_typed, read_sheet, read_typed
from bayesjoint.data.layout import check_names, find_table
from bayesjoint.data.text import decode, read_bytes, tidy
from bayesjoint.errors import InputError, check_choice, check_count, located

_SIGNATURES = {
    b"PK\x03\x04": "Excel",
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
        The file. Text may be compressed with gzip.
    separator : str, optional
        The character between fields. By default a comma, semicolon, tab, bar or space, whichever fits.
    decimal : {".", ","}, optional
        The decimal mark; the other may then set off thousands. By default the one that the numbers show.
    encoding : str, optional
        Such as ``"cp1252"``, for a file that is not in UTF-8 or UTF-16.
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
    raw = read_bytes(path)
    with located(str(path)):
        kind = _format(raw, path)
        skip = None if skip is None else _listed(skip)
        _check_options(
            kind, separator=separator, decimal=decimal, encoding=encoding, header=header, skip=skip, sheet=sheet
        )
        if kind not in ("text", "Excel"):
            frame, labels = read_typed(path, kind, encoding)
            check_names(frame.columns)
            declared = _declare(frame.columns, missing, text, numbers)
            return pd.DataFrame({name: convert_typed(frame[name], labels.get(name, {}), declared) for name in frame})
        rows, separator = (
            (read_sheet(raw, sheet), "") if kind == "Excel" else split_rows(_text(raw, encoding), separator)
        )
        table = find_table(rows, header, skip)
        return convert_cells(table, _declare(table.columns, missing, text, numbers), decimal, separator)


def _format(raw: bytes, path: Path) -> str:
    """Go by the first bytes, since files are often misnamed, and else by the suffix."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook, or one with a password. Save it as plain .xlsx or as CSV.")
    signed = (kind for signature, kind in _SIGNATURES.items() if raw.startswith(signature))
    return next(signed, _SUFFIXES.get(path.suffix.lower(), "text"))


def _text(raw: bytes, encoding: str | None) -> str:
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip file is damaged: {error}.") from None
    cure = (
        "If it is CSV, save it as UTF-8 or name its code page, as in encoding='cp1252' for Western European Windows. "
        "The other formats that can be read are .xlsx, Parquet, Stata and SPSS."
    )
    # Fixed-width exports pad with NULs, and DOS programs end a file with Ctrl-Z.
    return decode(raw, "the file", encoding, cure).replace("\0", "").removesuffix("\x1a")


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
