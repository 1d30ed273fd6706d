"""Reading a file's bytes and decoding them."""

import codecs
import unicodedata
from pathlib import Path

from bayesjoint.data.code_pages import clear_choice, decodes, plausible_readings, suggestions
from bayesjoint.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    encoding = _unicode_form(raw)
    if not encoding and (guess := clear_choice(plausible_readings(raw))):
        guess.announce(path, cure)
        encoding = guess.encoding
    return _decoded(raw, encoding, str(path), cure)


def decode_table(raw: bytes, path: Path, stated: str | None) -> str:
    """Decode by the byte-order mark, else by the stated encoding, else as Unicode, else by the likely code page."""
    encoding = _marked(raw) or stated or _unicode_form(raw)
    cure = "Save it as UTF-8 or name its code page, as in encoding='cp1252' for Western European Windows."
    if not encoding:
        readings = plausible_readings(raw)
        if guess := clear_choice(readings):
            guess.announce(path, guess.confirmation())
            encoding = guess.encoding
        elif readings:
            cure = f"It has too few words to tell its code page by. {cure}{suggestions(readings)}"
        else:
            cure += " The formats other than text that can be read are Excel, Parquet, Stata and SPSS."
    return _decoded(raw, encoding, "the file", cure)


def check_encoding(name: str) -> None:
    """Raise unless Python knows a text encoding by this name."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {name!r}. Common ones are 'utf-8', 'cp1252' and 'cp1251'.") from None


def _marked(raw: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)


def _unicode_form(raw: bytes) -> str | None:
    if marked := _marked(raw):
        return marked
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
    return text.replace("\r\n", "\n").replace("\r", "\n")


def tidy(text: str) -> str:
    """Remove the differences that cannot be seen: surrounding and special spaces, and how accents are stored."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "").replace("\ufeff", "").strip()
