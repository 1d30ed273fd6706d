"""Reading a file's bytes and decoding them, without guessing at a code page."""

import codecs
import unicodedata
from pathlib import Path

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


def decode(raw: bytes, source: Path | str, encoding: str | None = None, cure: str = "Save it as UTF-8.") -> str:
    """Decode by the byte-order mark, else by the stated encoding, else as UTF-8 or unmarked UTF-16."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and not encoding and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-be" if raw[0:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}. Common ones are 'utf-8', 'cp1252' and 'cp1251'.") from None
    except UnicodeDecodeError as error:
        line, nearby = raw[: error.start].count(b"\n") + 1, raw[max(0, error.start - 12) : error.end + 12]
        raise InputError(
            f"{source} is not {marked or encoding or 'UTF-8'} text: line {line} has {nearby!r}. {cure}"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def tidy(text: str) -> str:
    """Remove the differences that cannot be seen: surrounding and special spaces, and how accents are stored."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "").replace("\ufeff", "").strip()
