"""Writing a result's tables and figures to a folder."""

import base64
import html
import io
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayesjoint.models.result import Result
from bayesjoint.reports.summary import Summary
from bayesjoint.specifications.base import Specification
from bayesjoint.storage.files import replacing

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.4 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; vertical-align: top }
tbody th { text-align: left; font-weight: normal }
pre { white-space: pre-wrap }
img { max-width: 100% }
.warning { background: #fff3cd; padding: .6rem }
</style>"""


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


def write_report(result: Result[Specification], folder: Path, *, plots: bool) -> None:
    """Write the result itself, its summary, a CSV file for each table, a PNG file for each figure, and one page."""
    folder.mkdir(parents=True, exist_ok=True)
    result.save(folder / "result.nc")
    summary = result.summary()
    full = replace(summary, tables=summary.tables | result._further_tables())
    write_file(folder / "summary.txt", f"{summary}\n".encode())
    for name, table in full.tables.items():
        if len(table):
            write_file(folder / f"{name}.csv", as_csv(table).encode())
    pictures = {}
    for name, figure in result._figures().items() if plots else ():
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
        pictures[name] = picture.getvalue()
        write_file(folder / f"{re.sub(r'\W+', '_', name)}.png", pictures[name])
    write_file(folder / "report.html", _page(full, pictures).encode())


def write_file(path: Path, contents: bytes) -> None:
    """Write a file whole or not at all."""
    with replacing(path) as draft:
        draft.write_bytes(contents)


def _page(summary: Summary, pictures: Mapping[str, bytes]) -> str:
    parts = [_HEAD, f"<title>{html.escape(summary.title)}</title>", summary._repr_html_()]
    for name, picture in pictures.items():
        title = html.escape(name.replace("_", " ").capitalize())
        source = base64.b64encode(picture).decode()
        parts.append(f'<h4>{title}</h4><img alt="{title}" src="data:image/png;base64,{source}">')
    return "\n".join([*parts, "</html>\n"])
