"""From a file to its text, however it was saved."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib

from .parsed import MAX_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\x96\x97"  # The last two are Windows-1252's.
_QUOTES = "'\u2018\u2019\u201c\u201d\u201e\x91\x92\x93\x94"
_INVISIBLE = "\x1a\ufeff\u200b\u200e\u200f"
_PLAIN = str.maketrans(
    dict.fromkeys(_DASHES, "-") | dict.fromkeys(_QUOTES, '"') | dict.fromkeys(_INVISIBLE, " ")
)
MAX_LINES = 2**22


def read_bytes(path: str | os.PathLike) -> tuple[bytes, bool]:
    """A file's content, and whether it was unpacked from gzip."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror or error}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is over the limit of {MAX_BYTES >> 20} MiB")
    if not data.startswith(_GZIP):
        return data, False
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            too_large = stream.seek(MAX_BYTES + 1) > MAX_BYTES  # Seeking keeps nothing.
            if not too_large:
                stream.seek(0)
                return stream.read(), True
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip file is damaged: {error}") from None
    raise ValueError(f"it unpacks to over the limit of {MAX_BYTES >> 20} MiB")


def as_text(data: bytes) -> str:
    """Unicode in any form, or else Latin-1. The code page cannot matter to digits."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start}: neither text nor a known format") from None
        text = data.decode("latin-1")
    if "\0" in text:
        raise ValueError("it holds zero bytes, so it is neither text nor a known binary format")
    text = re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff"))
    if (count := text.count("\n")) > MAX_LINES:
        raise ValueError(f"it has {count} lines, over the limit of {MAX_LINES}")
    return text


def plain_text(text: str) -> str:
    """With one kind of digit, dash, quote and blank."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)
