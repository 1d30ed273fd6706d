"""Turning the cells of a text file or a sheet into numbers, truth values, labels and missing values."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from bayesjoint.data.columns import has_long_integers, label
from bayesjoint.data.text import tidy
from bayesjoint.errors import InputError

type DecimalMark = Literal[".", ","]

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!", "\\n", "."}
# These mean "missing" among numbers, but among labels they may be answers.
_NO_NUMBER = _MISSING | {"none", "missing", "-", "--", "–", "—", "?"}
_TRUTH = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")  # As a float, it would lose its leading zeros or its last digits.
#: How many rows are looked at to tell a file's layout and its decimal mark.
SAMPLE = 200


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’\u202f][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+−]?(?:{digits}(?:e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)


#: By decimal mark: how a number is written, and how to respell it for `float`.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_RESPELL = {".": str.maketrans("−", "-", ", '’\u202f"), ",": str.maketrans("−,", "-.", ". '’\u202f")}


def is_number(cell: object) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return isinstance(cell, int | float) or any(pattern.fullmatch(tidy(str(cell))) for pattern in _NUMBER.values())


def is_word(cell: object) -> bool:
    """Tell whether a cell is neither a number nor a spelling of missing."""
    return not is_number(cell) and tidy(str(cell)).lower() not in _NO_NUMBER


@dataclass(frozen=True)
class Declared:
    """What the user has said of a column."""

    missing: Sequence[str]
    is_text: bool
    is_numbers: bool

    @property
    def codes(self) -> list[float]:
        """The numbers among the missing values, whether they were given as -99 or as "-99"."""
        return [float(word) for word in self.missing if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word)]

    def is_missing(self, values: pd.Series) -> pd.Series:
        """Mark the values that were declared missing, as written or as a number."""
        if has_long_integers(values):
            return values.astype(object).map(label).isin(self.missing)
        return values.isin([*self.missing, *self.codes])


class _Column:
    """A column as its distinct cells, so that each is examined once. Declared missing values are blanked."""

    def __init__(self, written: pd.Series, declared: Declared) -> None:
        self.name = written.name
        self.lines = written.index
        self.declared = declared
        self.codes, distinct = pd.factorize(written)
        self.counts = np.bincount(self.codes)
        cells = pd.Series([tidy(cell) if isinstance(cell, str) else cell for cell in distinct.tolist()], dtype=object)
        self.cells = cells.mask(declared.is_missing(cells), "") if declared.missing else cells
        self.lower = pd.Series([str(cell).lower() for cell in self.cells.tolist()], dtype=object)
        self.present = ~self.lower.isin(_NO_NUMBER)

    @cached_property
    def readings(self) -> dict[str, pd.Series]:
        """The cells as numbers under each decimal mark, with NaN where they are none."""

        def read(cell: object, mark: str) -> float:
            if isinstance(cell, str):
                return float(cell.translate(_RESPELL[mark])) if _NUMBER[mark].fullmatch(cell) else np.nan
            return float(cell) if isinstance(cell, int | float) else np.nan

        if self._is_all_words:
            return dict.fromkeys(_NUMBER, pd.Series(np.full(len(self.cells), np.nan)))
        return {mark: pd.Series([read(cell, mark) for cell in self.cells], dtype=float) for mark in _NUMBER}

    @cached_property
    def _is_all_words(self) -> bool:
        """Whether no cell even starts as a number does, which is quick to tell of a million identifiers."""
        return not re.search(r"\n([-+−.,0-9]|inf|true|false|nan)", "\n".join(["", *self.lower.tolist()]))

    def rows(self, which: pd.Series) -> int:
        return int(self.counts[which.to_numpy()].sum())

    def is_mostly(self, which: pd.Series) -> bool:
        return self.rows(which) > self.rows(self.present) / 2

    def example(self, which: pd.Series) -> str:
        row = int(which.to_numpy()[self.codes].argmax())
        return f"{self.name!r} has {self.cells[self.codes[row]]!r} in line {self.lines[row]}"

    def convert(self, decimal: str) -> pd.Series:
        """Give the value of each distinct cell."""
        if self.declared.is_text:
            return self.cells.map(label).mask(self.lower == "").astype("category")
        numbers = self.readings[decimal]
        words = self.present & numbers.isna()
        if self.declared.is_numbers:
            if words.any():
                raise InputError(f"{self.example(words)}, which is not a number. Correct it, or list it in missing=.")
        elif not self._is_all_words and any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in self.cells):
            return self._labels(self.cells)
        if not words.any():
            numbers = numbers.mask(self.declared.is_missing(numbers))
            whole = numbers.abs().lt(2**53).all() and all(cell.lstrip("+-").isdigit() for cell in self.lower)
            return numbers.astype(np.int64) if whole else numbers
        if all(cell in _TRUTH for cell in self.lower[self.present]):
            return self.lower.map(_TRUTH).astype(bool if self.present.all() else "boolean")
        if all(isinstance(cell, datetime) for cell in self.cells[self.present]):
            return pd.to_datetime(self.cells.where(self.present))
        if self.is_mostly(numbers.notna()):
            # A model that uses this column will refuse it. Respelling the numbers lets it name only the stray words.
            respelled = self.cells.mask(numbers.notna() & self.lower.str.contains("[, '’]"), numbers)
            return self._labels(respelled)
        doubtful = self.cells == "None"
        if all(len(str(cell)) <= 4 and str(cell).isupper() for cell in self.cells[self.present]):
            doubtful |= self.cells == "NA"  # Among such codes it may be North America or Namibia.
        doubtful |= self.cells.isin(["Na", "Nan", "Null"])  # Capitalized as names are.
        if doubtful.any():
            raise InputError(
                f"{self.example(doubtful)}, which may be a label or a missing value. Pass text=[{self.name!r}] to "
                f"keep it as a label, or missing={self.cells[doubtful].unique().tolist()}."
            )
        return self._labels(self.cells)

    def _labels(self, cells: pd.Series) -> pd.Series:
        return pd.Series(list(map(label, cells.tolist()))).mask(self.lower.isin(_MISSING))


def convert_cells(
    table: pd.DataFrame, declared: Mapping[str, Declared], decimal: DecimalMark | None, separator: str | None
) -> pd.DataFrame:
    """Give each column of a table of cells, indexed by line number, its type."""
    plain = {} if decimal == "," else {name: _plain_decimals(table[name], declared[name]) for name in table}
    done = {name: values for name, values in plain.items() if values is not None}
    mixed = pd.DataFrame({name: done.get(name, table[name]) for name in table})
    return convert_beside(mixed, done, table.iloc[:SAMPLE], declared, decimal, separator)[0]


def convert_beside(
    table: pd.DataFrame,
    numbers: Collection[str],
    head: pd.DataFrame,
    declared: Mapping[str, Declared],
    decimal: DecimalMark | None,
    separator: str | None,
) -> tuple[pd.DataFrame, str]:
    """Convert a table in which some columns are ``numbers`` already, and give the decimal mark.

    The first cells of those columns, as written in ``head``, still help to settle it.
    """
    columns = [_Column((head if name in numbers else table)[name], declared[name]) for name in table]
    mark = decimal or _find_decimal(columns, separator) or "."
    converted = {}
    for name, column in zip(table, columns, strict=True):
        if name in numbers:
            values = table[name].reset_index(drop=True)
            converted[name] = values.mask(values.isin(codes)) if (codes := declared[name].codes) else values
        else:
            converted[name] = column.convert(mark).take(column.codes).reset_index(drop=True)
    return pd.DataFrame(converted, copy=False), mark


def evident_decimal(table: pd.DataFrame, declared: Mapping[str, Declared], separator: str | None) -> str | None:
    """Give the decimal mark that some cells show, if they do."""
    return _find_decimal([_Column(table[name], declared[name]) for name in table], separator)


def _plain_decimals(written: pd.Series, declared: Declared) -> pd.Series | None:
    """Read at one go a column of numbers such as 0.125, whose cells are too varied to examine one by one."""
    if declared.is_text or declared.missing or not all(isinstance(cell, str) for cell in written.tolist()):
        return None
    if not any(_NUMBER["."].fullmatch(cell) and not _NUMBER[","].fullmatch(cell) for cell in written.head(SAMPLE)):
        return None
    cells = written.mask(written.isin(["", "NA"]), "nan").to_numpy()
    joined = "\n".join(["", *cells, ""])
    if not re.fullmatch(r"[-+.0-9eEna\n]*", joined) or re.search(rf"\n(?:{_CODE.pattern})\n", joined):
        return None
    try:
        return pd.Series(cells.astype(float), written.index)
    except ValueError:
        return None


def _find_decimal(columns: Sequence[_Column], separator: str | None) -> str | None:
    """Settle the decimal mark by the numbers that can be read in only one way, such as 12,5 and 0.125."""
    cure = "Pass decimal='.' or decimal=',' to say which is the decimal mark."
    evidence: dict[str, str] = {}
    doubts = []
    for column in (column for column in columns if not column.declared.is_text):
        point = column.readings["."]
        comma = column.readings[","]
        if not column.is_mostly(point.notna() | comma.notna()):
            continue
        only = {".": point.notna() & comma.isna(), ",": comma.notna() & point.isna()}
        mark = max(only, key=lambda mark: column.rows(only[mark]))
        if only[mark].any():
            evidence.setdefault(mark, column.example(only[mark]))
        either = point.notna() & comma.notna() & (point != comma)
        if separator != ";":  # Only semicolons suggest a country where 1.234 is a thousand and more.
            either &= column.lower.str.contains(",")
        if either.any():
            doubts.append(column.example(either))
    if len(evidence) > 1:
        raise InputError(f"{evidence['.']}, but {evidence[',']}. {cure}")
    if doubts and not evidence:
        raise InputError(f"{doubts[0]}, where the mark may set off decimals or thousands. {cure}")
    return next(iter(evidence), None)
