"""Reading a file's bytes and decoding them, by the code page that its words show if it does not say."""

import codecs
import gzip
import re
import unicodedata
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bayesjoint.errors import DataWarning, InputError, listing, warn

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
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


def read_bytes(path: Path) -> bytes:
    """Read a file, with an error in plain words if that fails."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {(error.strerror or str(error)).lower()}.") from None


def read_text(path: Path) -> str:
    """Read a model file or a map, for which no encoding can be stated."""
    raw = read_bytes(path)
    cure = "Save it as UTF-8."
    encoding = _evident_encoding(raw, None)
    if not encoding and (guess := clear_choice(plausible_readings(raw))):
        encoding = guess.assume(path, cure)
    return _decoded(raw, encoding, str(path), cure)


def decode_table(raw: bytes, path: Path, stated: str | None) -> str:
    """Give a table's text, from bytes that may be compressed and in any code page."""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip file is damaged: {error}.") from None
    encoding = _evident_encoding(raw, stated)
    cure = "Save it as UTF-8 or name its code page, as in encoding='cp1252' for Western European Windows."
    if not encoding:
        readings = plausible_readings(raw)
        if guess := clear_choice(readings):
            encoding = guess.assume(path)
        elif readings:
            cure = f"It has too few words to tell its code page by. {cure}{suggestions(readings)}"
        else:
            cure += " The formats other than text that can be read are Excel, Parquet, Stata and SPSS."
    text = _decoded(raw, encoding, "the file", cure)
    if re.match(r"\s*<(\?xml|!doctype|html|table)\b", text, re.IGNORECASE):
        raise InputError("this is a web page or XML, whatever its name. Open it in a spreadsheet and save it as .xlsx.")
    # Fixed-width exports pad with NULs, and DOS programs end a file with Ctrl-Z.
    return text.replace("\0", "").removesuffix("\x1a")


def check_encoding(name: str) -> None:
    """Raise unless Python knows a text encoding by this name."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {name!r}. Common ones are 'utf-8', 'cp1252' and 'cp1251'.") from None


def _evident_encoding(raw: bytes, stated: str | None) -> str | None:
    """Go by the byte-order mark, else by the stated encoding, else by the form of Unicode that the bytes have."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked or stated:
        return marked or stated
    if raw[:200].count(0) > len(raw[:200]) / 4:
        return "utf-16-be" if raw[0:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    return "utf-8" if raw.isascii() or decodes(raw, "utf-8") else None


def _decoded(raw: bytes, encoding: str | None, source: str, cure: str) -> str:
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        nearby = raw[max(0, error.start - 12) : error.end + 12]
        raise InputError(f"{source} is not {encoding or 'UTF-8'} text: line {line} has {nearby!r}. {cure}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def tidy(text: str) -> str:
    """Remove the differences that cannot be seen: surrounding and special spaces, and how accents are stored."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "").replace("\ufeff", "").strip()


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
