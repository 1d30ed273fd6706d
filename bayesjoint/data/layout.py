"""Finding the table in a text file or a sheet: its separator, its header, its columns and its data."""

import csv
import io
import re
import statistics
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import islice

import pandas as pd

from bayesjoint.data.cells import SAMPLE, is_number, is_word
from bayesjoint.data.text import tidy
from bayesjoint.errors import InputError, listing

#: Rows of cells by their line numbers, without the blank rows. An empty cell is "".
type Rows = Mapping[int, Sequence[object]]

# The comma goes last and loses ties, since it also turns up inside numbers.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[\t;,]*(?=\n)', re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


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


def find_table(rows: Rows, header: int | None, skip: Collection[int] | None) -> pd.DataFrame:
    """Give the cells below the header as they are written, indexed by line number."""
    skipped = set(skip or ())
    if absent := sorted(skipped - rows.keys()):
        raise InputError(f"skip lists line {listing(absent)}, where there is nothing. Lines count from 1.")
    lines = [line for line in rows if line not in skipped]
    if not lines:
        raise InputError("the file is empty.")
    if header is None:
        header = _find_header(rows, lines[:SAMPLE])
    elif header not in lines:
        raise InputError(f"header={header}, but that line is blank, skipped or past the end. Lines count from 1.")
    body = {line: rows[line] for line in lines if line > header}
    if not body:
        raise InputError(f"there are no rows of data below the column names in line {header}.")
    names = [tidy(str(cell)) for cell in rows[header]]
    _check_widths(body, names, header)
    table = pd.DataFrame(list(body.values()), index=list(body), dtype=object).iloc[:, : len(names)]
    # A column with values and no name is most often the row labels that R and pandas write.
    kept = [i for i in table.columns if names[i] or _filled(table[i].dropna())]
    cells = table[kept].to_numpy(dtype=object, na_value="")
    table = pd.DataFrame(cells, table.index, [names[i] or f"unnamed_{i + 1}" for i in kept], dtype=object)
    check_names(table.columns)
    if skip is None:
        _check_first_row(table)
        _check_last_row(table)
    return table


def check_names(names: Sequence[str]) -> None:
    """Raise if two columns have one name."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"more than one column is named {listing(repeated)}. Rename all but one, or if these are not the "
            "column names, give their line as header=."
        )


def _filled(cells: Sequence[object]) -> list[object]:
    return [cell for cell in cells if str(cell).strip()]


def _find_header(rows: Rows, lines: Sequence[int]) -> int:
    """Pass over titles and notes, which fill at most half as many cells as a usual row."""
    usual = statistics.median_high(len(_filled(rows[line])) for line in lines)
    width = statistics.median_high(len(rows[line]) for line in lines)

    def is_title(cells: Sequence[object]) -> bool:
        if str(cells[0]).startswith("#") and len(cells) != width:
            return True
        return len(_filled(cells)) + (cells[0] == "" and usual == 2) <= usual / 2

    header = next((line for line in lines if not is_title(rows[line])), lines[0])
    names = _filled(rows[header])
    if sum(map(is_number, names)) >= len(names) / 2:
        raise InputError(
            f"line {header} should name the columns, but has {listing(names)}. Add a line of names, or give "
            f"theirs as header=; header={header} takes these as the names."
        )
    return header


def _check_widths(body: Rows, names: Sequence[str], header: int) -> None:
    """Refuse ragged rows, whose values may have slid into other columns. Empty columns at the end do no harm."""
    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    usual = statistics.mode(map(len, body.values()))
    allowed = {len(names), max(usual, named)}
    ragged = [line for line, cells in body.items() if len(cells) not in allowed or _filled(cells[len(names) :])]
    if not ragged:
        return
    cure = f"Correct it (a value that holds the separator needs quotes), or leave it out with skip=[{ragged[0]}]."
    if len(ragged) > len(body) / 2:
        cure = "Give every column a name, or state separator= or the line of names as header=."
    others = f" Line {listing(ragged[1:])} too." if ragged[1:] else ""
    cells = body[ragged[0]]
    raise InputError(
        f"line {ragged[0]} has {len(cells)} field{'s' * (len(cells) > 1)} ({listing(cells, 3)}), but the header "
        f"in line {header} has {len(names)}.{others} {cure}"
    )


def _check_first_row(table: pd.DataFrame) -> None:
    """Refuse a row of units or a second header, which has words where all other rows have numbers."""
    first = table.iloc[0]
    rest = table.iloc[1:SAMPLE]
    numeric = [name for name in table if any(map(is_number, rest[name])) and not any(map(is_word, rest[name]))]
    words = [cell for cell in first[numeric] if is_word(cell)]
    if len(words) > 1 and not any(map(is_number, first)):
        raise InputError(
            f"line {first.name} has {listing(words)} above columns of numbers. If it gives units or notes, leave it "
            f"out with skip=[{first.name}]; if it names the columns, pass header={first.name}."
        )


def _check_last_row(table: pd.DataFrame) -> None:
    """Refuse a row of totals, which would pass for data if its label were in a column that no model uses."""
    last = table.iloc[-1]
    name = next((name for name in table if last[name] != ""), table.columns[0])
    if len(table) > 2 and _TOTAL.fullmatch(str(last[name]).strip()) and sum(table[name] == last[name]) == 1:
        raise InputError(
            f"line {last.name} starts with {last[name]!r}, like a row of totals. Leave it out with "
            f"skip=[{last.name}], or keep it with skip=[]."
        )
