"""Reading a file's bytes and decoding them."""

import codecs
import gzip
import re
import unicodedata
import zlib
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
    return text.replace("\r\n", "\n").replace("\r", "\n")


def tidy(text: str) -> str:
    """Remove the differences that cannot be seen: surrounding and special spaces, and how accents are stored."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "").replace("\ufeff", "").strip()
