"""Writing a result's tables and figures to a folder."""

import re
from pathlib import Path

import pandas as pd

from bayesjoint.models.result import Result
from bayesjoint.reports.writeup.summary import Summary
from bayesjoint.specifications.base import Specification
from bayesjoint.storage.files import write_bytes


def _as_text(value: object) -> object:
    """Keep a spreadsheet from reading a label as a formula, by the usual leading apostrophe."""
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) and not re.fullmatch(r"[+-]?[\d.]+", value):
        return f"'{value}"
    return value


def as_csv(table: pd.DataFrame, *, index: bool = True) -> str:
    """Give a table as CSV with one header line, in which labels stay text."""
    flat = table.set_axis([" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in table.columns], axis=1)
    flat = flat.reset_index(drop=not index, allow_duplicates=True)
    for position, dtype in enumerate(flat.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            flat.isetitem(position, flat.iloc[:, position].astype(object).map(_as_text))
    return str(flat.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))


def write_folder(result: Result[Specification], summary: Summary, folder: Path, *, plots: bool) -> None:
    """Write the summary, a CSV file for each table, a PNG file for each figure, and the report's page."""
    write_bytes(folder / "summary.txt", f"{summary}\n".encode())
    report = result._report(summary, plots=plots)
    for name, table in {**summary.tables, **report.further_tables}.items():
        if len(table):
            write_bytes(folder / f"{name}.csv", as_csv(table).encode())
    for name, picture in report.pictures.items():
        write_bytes(folder / f"{re.sub(r'\W+', '_', name)}.png", picture.whole)
    write_bytes(folder / "report.html", report.page())
