"""Paragraphs and tables that fit a terminal."""

import re
import textwrap
from collections.abc import Iterator, Sequence

import pandas as pd
from rich.cells import cell_len, chop_cells

from bayesjoint.errors import printable
from bayesjoint.reports.writeup.digits import columns_of, rows_of

WIDTH = 100
_GAP = "  "


def wrapped(text: str, hanging: str = "    ", width: int = WIDTH) -> list[str]:
    """Break text into lines. Ideographs take two columns each."""
    text = printable(text)
    lines = textwrap.wrap(text, width, subsequent_indent=hanging, break_on_hyphens=False) or [""]
    return [part for line in lines for part in (chop_cells(line, width) if cell_len(line) > width else [line])]


def table_lines(table: pd.DataFrame) -> Iterator[str]:
    """Lay out a table with its decimal points in line. A label that is too long goes on over further lines."""
    rows = list(rows_of(table))
    indent = "  " * (table.index.nlevels > 1)
    cells = zip(*(row.cells for row in rows if row.cells), strict=True)
    columns = [_aligned(str(name), own) for name, own in zip(columns_of(table), cells, strict=True)]
    numbers = map(_GAP.join, zip(*columns, strict=True))
    header = next(numbers)
    longest = max(cell_len(indent + row.label) for row in rows if row.cells)
    room = max(min(longest, WIDTH - len(_GAP + header)), 12)
    yield " " * room + _GAP + header
    for row in rows:
        if not row.cells:
            yield from wrapped(row.label)
            continue
        first, *rest = wrapped(indent + row.label, indent + "  ", room)
        yield (first + " " * (room - cell_len(first)) + _GAP + next(numbers)).rstrip()
        yield from rest


def _aligned(name: str, cells: Sequence[str]) -> list[str]:
    fractions = [len(match[0]) if (match := re.search(r"[.e][\de+-]+$", cell)) else 0 for cell in cells]
    most = max(fractions)
    padded = [name, *(cell + " " * (most - own) for cell, own in zip(cells, fractions, strict=True))]
    width = max(map(len, padded))
    return [cell.rjust(width) for cell in padded]
