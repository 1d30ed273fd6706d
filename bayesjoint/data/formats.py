"""Excel, Parquet, Stata and SPSS files, through the libraries that read them."""

import importlib
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bayesjoint.data.cells import Declared
from bayesjoint.data.columns import label
from bayesjoint.data.layout import Rows
from bayesjoint.data.text import tidy
from bayesjoint.errors import DataWarning, InputError, check_choice, listing, warn

#: The labels of a column's codes.
type ValueLabels = Mapping[Any, str]


def _require(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f'reading {kind} files needs {module}. Run pip install "bayesjoint[files]".') from None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file can make these libraries raise nearly anything.
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"this is not a readable {kind} file ({cause}). Save it again, or as CSV.") from None


def read_sheet(raw: bytes, sheet: str | None) -> Rows:
    """Give the rows of a workbook's one sheet of data, or of the named sheet."""
    openpyxl = _require("openpyxl", "Excel")

    def opened(results: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results))

    with _reading("Excel"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, never values.
        with opened(results=False) as book:
            sheet = _choose_sheet(book, sheet)
            cells = dict(_cells(book[sheet]))
        if formulas := [place for place, cell in cells.items() if cell.data_type == "f"]:
            with opened(results=True) as book:
                results = dict(_cells(book[sheet]))
            if absent := [cells[place].coordinate for place in formulas if place not in results]:
                raise InputError(
                    f"the formula in cell {listing(absent)} has no stored result. Open the file in a spreadsheet "
                    "program and save it."
                )
            cells = results
    values = {place: cell.value for place, cell in cells.items() if cell.value is not None and str(cell.value).strip()}
    width = max((column for _, column in values), default=0)
    rows: dict[int, list[Any]] = {line: [""] * width for line in sorted({line for line, _ in values})}
    for (line, column), value in values.items():
        rows[line][column - 1] = str(value) if isinstance(value, bool) else value
    return rows


def _cells(sheet: Any) -> Iterator[tuple[tuple[int, int], Any]]:
    sheet.reset_dimensions()  # Some programs state a smaller range than they fill.
    for row in sheet.iter_rows():
        # A formula whose result is "" has no value, but has the type "str".
        yield from (
            ((cell.row, cell.column), cell) for cell in row if cell.value is not None or cell.data_type == "str"
        )


def _choose_sheet(book: Any, sheet: str | None) -> str:
    if sheet is not None:
        check_choice("sheet", sheet, [found.title for found in book.worksheets])
        return sheet
    filled = [found.title for found in book.worksheets if found.sheet_state == "visible" and any(_cells(found))]
    if len(filled) > 1:
        raise InputError(f"the workbook has the sheets {listing(filled, 12)}. Choose one, as in sheet={filled[0]!r}.")
    return str(filled[0] if filled else book.worksheets[0].title)


def read_typed(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, dict[str, ValueLabels]]:
    """Read a format that stores its columns' types, with any labels of their codes."""
    labels = {}
    with _reading(kind):
        if kind == "Parquet":
            _require("pyarrow", kind)
            frame = pd.read_parquet(path)
            named = [name for name in frame.index.names if name is not None and name not in frame.columns]
            frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
        else:
            pyreadstat = _require("pyreadstat", kind)
            reader = pyreadstat.read_dta if kind == "Stata" else pyreadstat.read_sav
            frame, metadata = reader(str(path), encoding=encoding)
            labels = {tidy(name): codes for name, codes in metadata.variable_value_labels.items()}
    return frame.set_axis([tidy(str(name)) for name in frame.columns], axis=1), labels


def convert_typed(values: pd.Series, labels: ValueLabels, declared: Declared) -> pd.Series:
    """Keep a column's type, but trim its text, blank what is declared missing and put labels for codes."""
    name = str(values.name)
    if pd.api.types.infer_dtype(values, skipna=True) == "string":
        values = values.map(tidy, na_action="ignore")
        values = values.mask(values == "")  # Stata and SPSS have no other missing text.
    values = values.mask(declared.is_missing(name, values))
    if labels:
        values = values.mask(declared.is_missing(name, values.map(labels))).infer_objects()
    if name in declared.numbers:
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        if words := values[numbers.isna() & values.notna()].unique().tolist():
            raise InputError(f"{name!r} must hold numbers, but has {listing(words)}. List those in missing=.")
        return numbers
    if not labels and name not in declared.text:
        return values
    codes = values.dropna().drop_duplicates().sort_values().tolist()
    labelled = [code for code in codes if code in labels]
    if name in declared.text or (labelled == codes and not set(codes) <= {0, 1}):
        spelled = {code: tidy(labels.get(code, label(code))) for code in codes}
        if len(set(spelled.values())) < len(codes):
            raise InputError(f"{name!r} has one label for several codes. Keep the codes with numbers=[{name!r}].")
        return values.map(spelled).astype(pd.CategoricalDtype(list(spelled.values())))
    if labelled and not set(codes) <= {0, 1} and pd.api.types.is_numeric_dtype(values):
        meanings = listing(f"{label(code)} = {labels[code]}" for code in labelled)
        warn(
            f"{name!r} is read as numbers, but some are labelled: {meanings}. List those that mean no answer in "
            f"missing=, or confirm with numbers=[{name!r}].",
            DataWarning,
        )
    return values
