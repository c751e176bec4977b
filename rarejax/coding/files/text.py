"""From the bytes of a text file to lines of whole numbers, however the file was saved."""

import codecs
import re
import unicodedata
from typing import NamedTuple

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "|": ";"} | dict.fromkeys("\"'[]{}\x1a\ufeff\u200b", " ")
)
_COMMENT = re.compile(r"#|%|//|```")
_CELL_ERROR = re.compile(r"#(N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)")
_ASSIGNMENT = re.compile(r"^[ \t]*\w+[ \t]*=[ \t]*\[", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_LARGEST = 2**53
_MAX_LINES = 2**22


class Line(NamedTuple):
    number: int  # Counted from 1, as an editor does.
    values: np.ndarray
    indent: int  # Empty cells before the first value.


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
    return text.lstrip("\ufeff")


def decode(data: bytes) -> str:
    """A matrix's text, with plain newlines and digits, and without brackets and quotes."""
    text = _ASSIGNMENT.sub("", unicodedata.normalize("NFKC", as_text(data)))
    text = text.translate(_PLAIN)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _fields(line: str) -> list[str]:
    if re.fullmatch(r"(-?[0-9]+,0+(\s*;\s*|\s+))+-?[0-9]+,0+", line):  # Decimal commas.
        line = line.replace(",", ".")
    return line.replace(",", " ").replace(";", " ").split()


def _is_title(fields: list[str], following: list[str]) -> bool:
    """Whether a line above the data is words. A first row with a typo in it must not pass."""
    numbers = [float(field) for field in fields if _NUMBER.fullmatch(field)]
    if len(numbers) == len(fields):
        return False
    fills_a_row = len(numbers) >= max(len(following) - 1, 2)
    if fills_a_row and (len(following) > 3 or set(numbers) <= {-1, 0, 1}):
        return False
    if 2 * len(numbers) < len(fields):
        return not re.fullmatch(r"(?=.{3})[01]*.[01]*", " ".join(fields))
    has_word = any(re.search(r"[^\W\d_]{2}|[:=]", field) for field in fields)
    return has_word and len(fields) != len(following)


def _values(number: int, line: str, fields: list[str]) -> np.ndarray:
    if re.fullmatch(r"[-0-9\s,;]*", line) and max(map(len, fields)) < 16:
        try:
            return np.array(fields, np.int64)
        except ValueError:
            pass  # A stray minus sign, which the loop below points out.
    for field in dict.fromkeys(fields):
        if not _NUMBER.fullmatch(field):
            raise ValueError(f"line {number}: {field[:20]!r} is not a number")
        if abs(float(field)) > _LARGEST:
            raise ValueError(f"line {number}: {field[:20]} is too large")
        if not float(field).is_integer():
            raise ValueError(f"line {number}: {field[:20]} is not a whole number")
    return np.array(fields, float).astype(np.int64)


def _check_separators(number: int, line: str, fields: list[str]) -> None:
    if re.search(r"[,;]\s*[,;]", line):
        raise ValueError(f"line {number}: a cell is empty; write its value out")
    separators = max(line.count(","), line.count(";"))
    if separators and separators != len(fields) - 1 and not re.search(r",0+[\s;]", line):
        raise ValueError(f"line {number}: it mixes separators; keep to one kind, and a row a line")


def numeric_lines(text: str) -> list[Line]:
    """The lines that hold numbers, without comments, titles and blank lines."""
    if (count := text.count("\n")) > _MAX_LINES:
        raise ValueError(f"it has {count} lines, over the limit of {_MAX_LINES}")
    content = []
    for number, raw in enumerate(text.split("\n"), 1):
        if error := _CELL_ERROR.search(raw):  # It would pass for a comment.
            raise ValueError(f"line {number}: {error[0]} is a spreadsheet's error, not a number")
        raw = " ".join(_COMMENT.split(raw, maxsplit=1)[0].split())
        if line := raw.strip(" ,;"):
            margin = raw[: raw.index(line[0])]
            content.append((number, line, len(margin.replace(" ", ""))))
    start = 0
    while start < len(content):
        following = _fields(content[start + 1][1]) if start + 1 < len(content) else []
        if not _is_title(_fields(content[start][1]), following):
            break
        start += 1
    if start == len(content):
        raise ValueError("it holds no line of numbers" if content else "it holds no data")
    unspaced = all(re.fullmatch(r"[01]{2,}", line) for _, line, _ in content[start:])
    lines = []
    for number, line, indent in content[start:]:
        fields = list(line) if unspaced else _fields(line)
        values = _values(number, line, fields)
        if "," in line or ";" in line:
            _check_separators(number, line, fields)
        lines.append(Line(number, values, indent))
    return lines


def flatten(lines: list[Line]) -> tuple[np.ndarray, np.ndarray]:
    """All the values, and the number of the line that each is on."""
    values = np.concatenate([np.zeros(0, np.int64), *(line.values for line in lines)])
    numbers = np.array([line.number for line in lines], np.int64)
    return values, np.repeat(numbers, [len(line.values) for line in lines])


def rectangle(lines: list[Line], width: int | None = None) -> np.ndarray:
    """The lines as a table, each of `width` values or else as long as the first."""
    width = len(lines[0].values) if width is None else width
    for line in lines:
        if len(line.values) != width:
            raise ValueError(f"line {line.number}: {len(line.values)} values, not {width}")
        if line.indent != lines[0].indent:
            raise ValueError(f"line {line.number}: a cell is empty; write its value out")
    return np.array([line.values for line in lines], np.int64).reshape(len(lines), width)
