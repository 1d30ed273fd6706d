"""Stata's and SPSS's files: their value labels, dates and code pages."""

import codecs
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayesjoint.data.text import WESTERN, clear_choice, decodes, plausible_readings, suggestions, tidy
from bayesjoint.data.typed import Calendar, StoredColumn
from bayesjoint.errors import InputError

type Program = Literal["Stata", "SPSS"]

#: By display format. Other columns, such as durations and times of day, keep the numbers that are stored.
_CALENDARS = {
    r"[AEJS]?DATE[0-9]*": Calendar("1582-10-14", 1000, whole_days=True),
    r"(DATETIME|YMDHMS)[0-9.]*": Calendar("1582-10-14", 1000, whole_days=False),
    r"%(d|td|tdD_m_Y|tdCCYY-NN-DD)": Calendar("1960-01-01", 86_400_000, whole_days=True),
    r"%t[cC]": Calendar("1960-01-01", 1, whole_days=False),
}
#: This encoding gives each byte a character of its own, so that the text can be decoded afterwards.
_BYTES = "ISO-8859-1"
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")


def read_stata_or_spss(path: Path, raw: bytes, kind: Program, stated: str | None) -> list[StoredColumn]:
    """Read the columns, in the stated encoding, or the one that the file records, or the one that its words show."""
    import pyreadstat

    reader = pyreadstat.read_dta if kind == "Stata" else pyreadstat.read_sav
    read = partial(reader, str(path), disable_datetime_conversion=True)  # It would drop a duration's days.
    recorded = None
    if stated is None:
        try:
            recorded = "UTF-8" if _UNICODE_STATA.match(raw) else read(metadataonly=True)[1].file_encoding
            # Old SPSS files claim this code page whichever they are in.
            if recorded not in (None, "WINDOWS-1252"):
                frame, metadata = read()
                return _columns(frame, metadata, str)
        except (pyreadstat.ReadstatError, UnicodeDecodeError):
            recorded = None  # The text is not what the file says. If it is damaged, the next attempt fails too.
    frame, metadata = read(encoding=_BYTES)
    encoding = stated or _find_encoding(_all_text(frame, metadata), path, claims_western=recorded is not None)
    return _columns(frame, metadata, cache(partial(_recoded, encoding)))


def _columns(frame: pd.DataFrame, metadata: Any, recode: Callable[[str], str]) -> list[StoredColumn]:
    columns = []
    for name, values in frame.items():
        stored_type = metadata.readstat_variable_types[name]
        display = metadata.original_variable_types[name] or ""
        if stored_type == "string":
            values = values.map(recode, na_action="ignore")
        labels = metadata.variable_value_labels.get(name, {})
        labels = {recode(code) if isinstance(code, str) else code: recode(text) for code, text in labels.items()}
        calendar = next((found for pattern, found in _CALENDARS.items() if re.fullmatch(pattern, display)), None)
        columns.append(StoredColumn(tidy(recode(name)), values, labels, calendar, stored_type == "float"))
    return columns


def _all_text(frame: pd.DataFrame, metadata: Any) -> bytes:
    words = [*frame.columns, *(text for labels in metadata.value_labels.values() for text in labels.values())]
    for name, stored_type in metadata.readstat_variable_types.items():
        if stored_type == "string":
            words.extend(frame[name].dropna().unique())
    return "\n".join(words).encode(_BYTES)


def _find_encoding(text: bytes, path: Path, claims_western: bool) -> str:
    if decodes(text, "utf-8"):
        return "utf-8"
    readings = plausible_readings(text)
    western = next((each for each in readings if each.encoding == WESTERN), None)
    guess = clear_choice(readings)
    if claims_western and (western or not guess):
        return WESTERN
    guess = guess or western  # It is Stata's own default.
    if not guess:
        raise InputError(
            "the file does not state its encoding, and has too few words to tell it by. Name its code page, as in "
            f"encoding='cp1251' for Cyrillic.{suggestions(readings)}"
        )
    return guess.assume(path)


def _recoded(encoding: str, text: str) -> str:
    raw = text.encode(_BYTES)
    try:
        # A field of fixed width may end in the middle of a character, which this decoder leaves out.
        return codecs.getincrementaldecoder(encoding)().decode(raw)
    except UnicodeDecodeError:
        raise InputError(f"{raw!r} is not {encoding} text. Name the file's code page as encoding=.") from None
