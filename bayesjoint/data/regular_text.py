"""Reading a long text table at the speed of pandas, where that is sure to give what reading each cell would."""

import io
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesjoint.arrays import Integers
from bayesjoint.data.cells import SAMPLE, DecimalMark, Declared, convert_beside, evident_decimal, is_number, is_word
from bayesjoint.data.layout import find_table, split_rows
from bayesjoint.errors import InputError

_FIRST_LINES = 3 * SAMPLE
_FIRST_CHARACTERS = 1_000_000
#: Before version 3.1, pandas by default gets the last digit of some numbers wrong.
_EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}
_QUOTE, _NEWLINE, _SPACE, _ZERO, _NINE = b'"\n 09'


def read_regular(
    text: str,
    separator: str | None,
    decimal: DecimalMark | None,
    header: int | None,
    skip: Collection[int] | None,
    declare: Callable[[Sequence[str]], Mapping[str, Declared]],
) -> pd.DataFrame | None:
    """Give the table if it is long and each line is a row of as many fields. Any doubt or fault gives None."""
    *lines, _ = text[:_FIRST_CHARACTERS].split("\n", _FIRST_LINES)
    if len(lines) < _FIRST_LINES:
        return None
    last = text[-_FIRST_CHARACTERS:].rstrip("\n").rpartition("\n")[2]
    with suppress(InputError):
        rows, separator = split_rows("\n".join([*lines, last]), separator)
        sample = find_table(rows, header, skip)
        first = sample.index[0]
        if len(sample) > 2 * SAMPLE and separator.isascii() and separator != " " and max(skip or [0]) < first:
            start = sum(len(line) + 1 for line in lines[: first - 1])
            body = text[start : text.rindex(last) + len(last)].encode(errors="surrogatepass") + b"\n"
            return _read_body(body, sample.iloc[:SAMPLE], declare(sample.columns), decimal, separator)
    return None


def _read_body(
    body: bytes, head: pd.DataFrame, declared: Mapping[str, Declared], decimal: DecimalMark | None, separator: str
) -> pd.DataFrame | None:
    characters = np.frombuffer(body, np.uint8)
    ends = _field_ends(characters, ord(separator), head.shape[1])
    mark = decimal or evident_decimal(head, declared, separator)
    if ends is None or (mark is None and separator == ";" and b"." in body):  # There 1.234 may be a thousand and more.
        return None
    plain = []
    for place, name in enumerate(head):
        if not declared[name].is_text and not any(map(is_word, head[name])):
            starts = ends[:, place - 1] + 1 if place else np.append(0, ends[:-1, -1] + 1)
            plain += [name] * _start_as_numbers(characters, starts, ord(separator))

    def parsed(numbers: Sequence[str]) -> pd.DataFrame:
        blanks = {name: ["", "NA", *(cell for cell in set(head[name]) if not is_number(cell))] for name in numbers}
        return pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            names=head.columns,
            dtype={name: object for name in head if name not in numbers},
            decimal=mark or ".",
            na_values=blanks,
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            encoding_errors="surrogatepass",
            **_EXACT,
        )

    table = parsed(plain)
    # A longer whole number would be a code, whose last digits matter.
    numbers = [
        name
        for name in plain
        if table[name].dtype.kind in "if" and not max(table[name].max(), -table[name].min()) >= 1e15
    ]
    if numbers != plain:
        table = parsed(numbers)
    found, final_mark = convert_beside(table, numbers, head, declared, decimal, separator)
    has_blank_row = all(values.hasnans for _, values in found.items()) and found.isna().all(axis=1).any()
    return None if has_blank_row or final_mark != (mark or ".") else found


def _field_ends(characters: NDArray[np.uint8], separator: int, width: int) -> Integers | None:
    """Find where each field (rows, columns) ends, if all rows have this width and quotes enclose whole fields."""
    is_end = characters == separator
    is_end |= characters == _NEWLINE
    ends = np.flatnonzero(is_end)
    quotes = np.flatnonzero(characters == _QUOTE)
    if len(quotes):
        outside = characters[np.append(quotes[::2] - 1, quotes[1::2] + 1)]
        if len(quotes) % 2 or not np.isin(outside, [separator, _NEWLINE, _QUOTE]).all():
            return None
        ends = ends[~np.logical_xor.accumulate(characters == _QUOTE)[ends]]
    if len(ends) % width:
        return None
    by_row = ends.reshape(-1, width)
    return by_row if ((characters[by_row] == _NEWLINE) == (np.arange(width) == width - 1)).all() else None


def _start_as_numbers(characters: NDArray[np.uint8], starts: Integers, separator: int) -> bool:
    """Tell whether no field starts as a code does, with a zero before a digit, or with padding that could hide that."""
    first = characters.take(starts)
    second = characters.take(starts + 1, mode="clip")
    is_padded = (first == _QUOTE) | (first <= _SPACE) & (first != _NEWLINE) & (first != separator)
    return not (is_padded.any() or ((first == _ZERO) & (second >= _ZERO) & (second <= _NINE)).any())
