"""Splitting CSV and TSV text into rows of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from bayesjoint.data.cells import SAMPLE
from bayesjoint.data.layout import Rows
from bayesjoint.errors import InputError

# The comma goes last and loses ties, since it also turns up inside numbers.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[\t;,]*(?=\n)', re.IGNORECASE)


def split_rows(text: str, separator: str | None) -> tuple[Rows, str]:
    """Give the rows that are not blank, and the separator: the stated, the declared or the most regular one."""
    if declared := _DECLARATION.match(text):
        text = text[declared.end() :]
        separator = separator or declared[1]
    separator = separator or _find_separator(text)
    try:
        return _split(text, separator), separator
    except InputError:
        # The strict reader, which catches unbalanced quotes, also objects to padding after a closing one.
        return _split(re.sub(rf'" +(?={re.escape(separator)}|\n|$)', '"', text), separator), separator


def _split(text: str, separator: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows = {}
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows[line] = tuple(cells)  # The garbage collector soon stops tracking a tuple of strings.
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"the row that starts in line {line} has unbalanced quotes ({error}). Close the quote, and double "
            "any quote inside a value."
        ) from None
    return rows


def _find_separator(text: str) -> str:
    lines = list(islice((line for line in io.StringIO(text[:1_000_000]) if line.strip()), SAMPLE))
    best = max(_SEPARATORS, key=lambda separator: _regularity(lines, separator))
    if _regularity(lines, best) >= 0.5:
        return best
    if _regularity([line.strip() for line in lines], " ") == 1:
        return " "
    return best if _regularity(lines, best) else ","


def _regularity(lines: list[str], separator: str) -> float:
    """Give the share of rows that split into the same number of fields, two or more."""
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return 0.0
    return max((count / widths.total() for width, count in widths.items() if width > 1), default=0.0)
