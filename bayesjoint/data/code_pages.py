"""Telling which code page a file is in, when it is not Unicode and does not say."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bayesjoint.errors import DataWarning, listing, warn

WESTERN = "cp1252"
# Of two code pages that read a file alike, the earlier is named.
_WINDOWS = {
    "cp1252": "Western European",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "cp1253": "Greek",
    "cp1254": "Turkish",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp1257": "Baltic",
    "cp1258": "Vietnamese",
    "cp874": "Thai",
    "cp932": "Japanese",
    "cp949": "Korean",
    "gb18030": "simplified Chinese",
    "big5hkscs": "traditional Chinese",
}
_CODE_PAGES = _WINDOWS | {
    "mac-roman": "Western European, Macintosh",
    "cp850": "Western European, DOS",
    "cp866": "Cyrillic, DOS",
    "koi8-r": "Cyrillic, Unix",
    "iso8859-2": "Central European, Unix",
    "euc_jis_2004": "Japanese, Unix",
}
# No byte of a two-byte character is one of these separators.
_FIELD = re.compile(rb'[^\0\t\n\r",;]+')
# In the letters of `_kind`: a control character, two alphabets in a word, a sign or an ideograph inside a Latin word,
# a capital after a small letter, and a long run of accented letters.
_GARBLED = re.compile(r"c|[aA][oO]|[oO][aA]|[aAl][si]+[al]|a[L]|o[O]|[lL]{4}")
_MOST_FIELDS = 2000
_MOST_GARBLED = 0.2
#: A guess needs this many letters outside ASCII in distinct values, and this ratio of chardet's score to the next one.
_FEWEST_LETTERS = 5
_MARGIN = 1.25
_NORDIC_AS_BALTIC = str.maketrans("æøÆØ", "ęųĘŲ")


@dataclass(frozen=True)
class Reading:
    """A file's distinct values that are not ASCII, as one code page reads them."""

    encoding: str
    values: tuple[str, ...]
    score: float

    def assume(self, source: Path, cure: str | None = None) -> str:
        """Give the code page, and warn that it is a guess."""
        cure = cure or f"Confirm that with encoding={self.encoding!r}, or name the right code page."
        warn(
            f"{source} does not state its encoding, and was read as {self.encoding} ({_CODE_PAGES[self.encoding]}), "
            f"which gives {self.examples(4)}. {cure}",
            DataWarning,
        )
        return self.encoding

    def examples(self, most: int) -> str:
        return listing([value[:40] for value in self.values[:most]])


def plausible_readings(raw: bytes) -> list[Reading]:
    """Give the different ways to read some text that look like words, the likeliest first."""
    import chardet

    # Digits and repeats would drown the few words of a table.
    fields = [field.strip() for field in dict.fromkeys(_FIELD.findall(raw)) if not field.isascii()]
    sample = fields[:: len(fields) // _MOST_FIELDS + 1]
    if sum(decodes(field, "utf-8") for field in sample) > _MOST_GARBLED * len(sample):
        return []  # It is UTF-8 that was damaged, or joined to other text.
    found = chardet.detect_all(
        b" ".join(sample), ignore_threshold=True, compat_names=False, include_encodings=list(_CODE_PAGES)
    )
    scores = {guess["encoding"]: guess["confidence"] for guess in found}
    readings: dict[tuple[str, ...], Reading] = {}
    whole = b"\n".join(fields)
    for encoding in filter(lambda encoding: decodes(whole, encoding), _CODE_PAGES):
        values = tuple(field.decode(encoding) for field in sample)
        if sum(map(_is_garbled, values)) <= _MOST_GARBLED * len(values):
            alike = readings.get(values, Reading(encoding, values, 0.0))
            readings[values] = Reading(alike.encoding, values, max(alike.score, scores.get(encoding, 0.0)))
    common = _without_rarities({reading.encoding: reading for reading in readings.values()})
    return sorted(common, key=lambda reading: -reading.score)


def _without_rarities(readings: dict[str, Reading]) -> list[Reading]:
    """Leave out the rare readings that chardet cannot tell from common ones."""
    if WESTERN in readings and "cp1257" in readings:
        nordic = tuple(value.translate(_NORDIC_AS_BALTIC) for value in readings[WESTERN].values)
        if readings["cp1257"].values == nordic:
            del readings["cp1257"]
    to_beat = max((reading.score for name, reading in readings.items() if name in _WINDOWS), default=0.0)
    return [reading for name, reading in readings.items() if name in _WINDOWS or reading.score > to_beat]


def clear_choice(readings: list[Reading]) -> Reading | None:
    """Give the likeliest reading, unless the text is too short to tell or another is nearly as likely."""
    if not readings:
        return None
    best, *others = readings
    # Nearly any two bytes make an ideograph, so one tells less than a letter does.
    letters = sum(0.5 if _kind(letter) == "i" else 1 for letter in "".join(best.values) if not letter.isascii())
    if letters < _FEWEST_LETTERS or best.score <= _MARGIN * max((other.score for other in others), default=0.0):
        return None
    return best


def suggestions(readings: list[Reading]) -> str:
    """Show what the likeliest code pages make of a value."""
    shown = [f"encoding={reading.encoding!r} gives {reading.examples(2)}" for reading in readings[:3]]
    return f" Here {'; '.join(shown)}." if shown else ""


def decodes(raw: bytes, encoding: str) -> bool:
    """Tell whether bytes are valid in an encoding."""
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _is_garbled(value: str) -> bool:
    return bool(_GARBLED.search("".join(map(_kind, value))))


@cache
def _kind(character: str) -> str:
    """Class a character as ASCII (a), Latin (l) or other (o) letter, ideograph (i), sign (s) or control (c)."""
    category = unicodedata.category(character)
    if category in ("Cc", "Co"):
        return "c"
    if not character.isalpha() or character in "µºª":
        return " " if character.isascii() or character in "\xa0\xad‘’´·–—…°×µºª" or category == "Mn" else "s"
    if unicodedata.east_asian_width(character) in "WFH":
        return "i"
    script = "a" if character.isascii() else "l" if unicodedata.name(character).startswith("LATIN") else "o"
    return script.upper() if character.isupper() else script
