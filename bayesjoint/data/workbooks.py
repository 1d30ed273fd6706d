"""Excel workbooks, new and old, as rows of cells."""

import datetime
import io
import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from bayesjoint.data.layout import Rows
from bayesjoint.errors import InputError, check_choice, listing

#: The first bytes of an .xls file, and of any workbook that has a password.
COMPOUND_FILE = b"\xd0\xcf\x11\xe0"

#: Values by line and column, both counted from 1.
type Cells = Mapping[tuple[int, int], object]

#: The warning filters are the whole process's, and two threads that swapped them at once could leave them swapped.
_FILTERS = threading.Lock()


def read_sheet(raw: bytes, sheet: str | None) -> Rows:
    """Give the rows of a workbook's one sheet of data, or of the named sheet."""
    cells = _read_xls(raw, sheet) if raw.startswith(COMPOUND_FILE) else _read_xlsx(raw, sheet)
    values = {place: value for place, value in cells.items() if value is not None and str(value).strip()}
    width = max((column for _, column in values), default=0)
    rows: dict[int, list[object]] = {line: [""] * width for line in sorted({line for line, _ in values})}
    for (line, column), value in values.items():
        rows[line][column - 1] = str(value) if isinstance(value, bool) else value
    return rows


def _choose_sheet(sheet: str | None, names: Sequence[str], filled: Sequence[str]) -> str:
    if sheet is not None:
        check_choice("sheet", sheet, names)
        return sheet
    if len(filled) > 1:
        raise InputError(f"the workbook has the sheets {listing(filled, 12)}. Choose one, as in sheet={filled[0]!r}.")
    return (filled or names)[0]


def _read_xlsx(raw: bytes, sheet: str | None) -> Cells:
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    load = partial(openpyxl.load_workbook, read_only=True)
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, never values.
        with closing(load(io.BytesIO(raw))) as book:
            filled = [each.title for each in book.worksheets if each.sheet_state == "visible" and any(_cells(each))]
            sheet = _choose_sheet(sheet, [each.title for each in book.worksheets], filled)
            cells = dict(_cells(book[sheet]))
        if formulas := [place for place, cell in cells.items() if cell.data_type == "f"]:
            with closing(load(io.BytesIO(raw), data_only=True)) as book:
                results = dict(_cells(book[sheet]))
            if absent := [cells[place].coordinate for place in formulas if place not in results]:
                raise InputError(
                    f"the formula in cell {listing(absent)} has no stored result. Open the file in a spreadsheet "
                    "program and save it."
                )
            cells = results
    return {place: to_excel(cell.value, book.epoch) if _is_time(cell) else cell.value for place, cell in cells.items()}


def _cells(sheet: Any) -> Iterator[tuple[tuple[int, int], Any]]:
    sheet.reset_dimensions()  # Some programs state a smaller range than they fill.
    for row in sheet.iter_rows():
        # A formula whose result is "" has no value, but has the type "str".
        filled = [cell for cell in row if cell.value is not None or cell.data_type == "str"]
        yield from (((cell.row, cell.column), cell) for cell in filled)


def _is_time(cell: Any) -> bool:
    """Tell a duration or a time of day, which is read as the days that Excel stores."""
    if isinstance(cell.value, datetime.datetime):
        return _is_clock(cell.number_format)
    return isinstance(cell.value, datetime.time | datetime.timedelta)


def _is_clock(number_format: str) -> bool:
    """Tell a format such as h:mm or [h]:mm:ss from one that shows a date."""
    shown = re.sub(r'"[^"]*"|\[\$[^]]*]|\\.', "", number_format.lower())
    return not set(shown) & set("dy") and bool(set(shown) & set("hs"))


def _read_xls(raw: bytes, sheet: str | None) -> Cells:
    if "EncryptedPackage".encode("utf-16-le") in raw:
        raise InputError("the workbook has a password. Save it without one, or as CSV.")
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if cell.value >= 1 and not _is_clock(number_format or "d"):
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
        # The format has no integers.
        return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value

    def cells(found: xlrd.sheet.Sheet) -> Iterator[tuple[tuple[int, int], object]]:
        for line, row in enumerate(found.get_rows(), 1):
            yield from (((line, column), value(cell)) for column, cell in enumerate(row, 1) if cell.value != "")

    filled = [each.name for each in book.sheets() if each.visibility == 0 and any(cells(each))]
    return dict(cells(book.sheet_by_name(_choose_sheet(sheet, book.sheet_names(), filled))))
