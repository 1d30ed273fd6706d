"""Writing a result's tables and figures to a folder."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayesjoint.results.result import Result


def _as_text(value: Any) -> Any:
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


def write_report(result: Result, folder: Path, *, plots: bool) -> None:
    """Write the summary, a CSV file for each table and a PNG file for each figure."""
    summary = result.summary()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "summary.txt").write_text(f"{summary}\n", encoding="utf-8")
    for name, table in (summary.tables | result._further_tables()).items():
        if len(table):
            (folder / f"{name}.csv").write_text(as_csv(table), encoding="utf-8")
    for name, figure in result._figures().items() if plots else ():
        figure.savefig(folder / f"{re.sub(r'\W+', '_', name)}.png", dpi=130)
