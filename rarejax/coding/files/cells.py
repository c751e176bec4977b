"""The one way from text to a table of cells, for every reader of text."""

import re
from typing import NamedTuple

import numpy as np

from .brackets import Text, unbracketed
from .notes import NO_VALUE, NUMBER, TRUTH, body_of
from .text import plain_text

_LARGEST = 2**53
# Cells that hold no single number: nothing, a dash or NaN, and several numbers.
EMPTY, DASH, SEVERAL = -(2**60), -(2**60) + 1, -(2**60) + 2
_SEPARATORS = ";|&\t,"  # Where two occur, the later one is inside a cell.
_MARGIN = " " + _SEPARATORS
_QUOTED = re.compile(r'"[^"]*"')
# A spreadsheet that took a whole line for one cell has put quotes round it, and doubled its own.
_ONE_CELL = re.compile(r'"(?:[^"]|"")*+"|[^"]*+"?[^"]*+')
_DECIMAL_COMMA = re.compile(r"-?[0-9]+,0+")
_MIXED = "it mixes separators; keep to one kind, and a row a line"


class Row(NamedTuple):
    number: int  # Of its line, counted from 1 as an editor does.
    cells: np.ndarray
    several: dict[int, list[int]]  # The numbers in each cell that is `SEVERAL`.
    text: str = ""
    separator: str = " "

    @property
    def values(self) -> np.ndarray:
        """The cells that are not empty."""
        return self.cells if self.separator == " " else self.cells[self.cells != EMPTY]

    def only(self, columns: np.ndarray) -> "Row":
        """The cells in these columns, which rise."""
        several = {
            int(np.searchsorted(columns, i)): cell
            for i, cell in self.several.items()
            if i in columns
        }
        return self._replace(cells=self.cells[columns], several=several)

    def without_first(self) -> "Row":
        return self.only(np.arange(1, len(self.cells)))


class Table(NamedTuple):
    rows: list[Row]
    named_columns: int  # How many a heading in words numbers, or 0.
    warnings: list[str]
    skipped: list[str]


class Line(NamedTuple):
    """A row of plain numbers."""

    number: int
    values: np.ndarray
    indent: int  # Empty cells before the first value.


def _number(text: str) -> int:
    if re.fullmatch(TRUTH, text):
        return int(text.lower() == "true")
    if not re.fullmatch(NUMBER, text):
        raise ValueError(f"{text[:20]!r} is not a number")
    if abs(value := float(text)) > _LARGEST:
        raise ValueError(f"{text[:20]} is too large")
    if not value.is_integer():
        raise ValueError(f"{text[:20]} is not a whole number")
    return int(value)


def _cell(text: str, lists: bool) -> list[int]:
    """The numbers in a cell, or its mark."""
    inside = text.replace('"', " ").strip()
    if not inside or re.fullmatch(NO_VALUE, inside):
        return [DASH if inside else EMPTY]
    parts = re.split(r"\s*[,;]\s*|(?<=[0-9])(?:\+| \+ )|\s+", inside)
    if len(parts) > 1 and not lists:
        if '"' not in text and re.search(r"[^\s,+]\s+[^\s,+]", inside):
            raise ValueError(_MIXED)
        if re.search(r",0[0-9]", inside):
            raise ValueError(f"{inside[:20]} could be one number or two")
    return [_number(part) for part in parts if part]


def _separator(texts: list[str]) -> str:
    """The mark that stands between cells, outside quotes."""
    cores = "\n".join(_QUOTED.sub("q", text).strip(_MARGIN) for text in texts)
    if "\t" in cores:
        cores = re.sub(r",\t+(?=[^\t\n])", ",", cores)
    return next((mark for mark in _SEPARATORS if mark in cores), " ")


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        return re.findall(r'(?:"[^"]*"|[^\s"]| \+ )+|"', text.strip(_MARGIN))
    text = text.strip(_MARGIN.replace(separator, ""))
    if separator == "|" and text[0] == text[-1] == "|":  # The frame of a Markdown table.
        text = text[1:-1]
    cells = [""]
    for piece in re.split(r'("[^"]*")', text):
        first, *more = [piece] if piece.startswith('"') else piece.split(separator)
        cells[-1] += first
        cells += more
    if separator != "\t":
        return cells
    # Tabs and blanks are mixed freely.
    return [
        part for cell in cells for part in ([cell] if "," in cell else _split(cell, " ") or [""])
    ]


def _fix_decimal_commas(lines: list[Text]) -> list[Text]:
    """`17,0;13,0` is two numbers, but only if every number is written so."""
    words = [word for _, text in lines for word in re.findall(r'[^\s;|"]+', text) if word != ","]
    with_comma = [word for word in words if "," in word]
    if len(with_comma) < 2 or not all(_DECIMAL_COMMA.fullmatch(word) for word in with_comma):
        return lines
    for number, text in lines:
        bare = _DECIMAL_COMMA.sub("", text)
        if bare != text and re.search("[0-9]", bare):
            raise ValueError(f"line {number}: a cell that ends in ,0 could be one number or two")
    return [(n, _DECIMAL_COMMA.sub(lambda m: m[0].replace(",", "."), text)) for n, text in lines]


def _row(number: int, text: str, separator: str, lists: bool, known: dict[str, list[int]]) -> Row:
    if separator not in text:
        separator = _separator([text])
    if separator == " " and re.fullmatch(r" *(?:-?[0-9]{1,15}(?: +|$))*+", text):
        return Row(number, np.array(text.split(), np.int64), {}, text)
    texts = _split(text, separator)
    try:
        known.update(
            {cell: _cell(cell, lists) for cell in dict.fromkeys(texts) if cell not in known}
        )
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None
    cells = [known[cell] or [EMPTY] for cell in texts]
    several = {i: cell for i, cell in enumerate(cells) if len(cell) > 1}
    values = [SEVERAL if len(cell) > 1 else cell[0] for cell in cells]
    return Row(number, np.array(values, np.int64), several, text, separator)


def _without_spacing(rows: list[Row], separator: str) -> list[Row]:
    """Drops the left margin, and the columns that only come from doubled tabs."""
    used = np.zeros(max(len(row.cells) for row in rows), bool)
    for row in rows:
        used[: len(row.cells)] |= row.cells != EMPTY
    kept = np.maximum.accumulate(used)
    if separator == "\t":
        kept = used | ~np.maximum.accumulate(used[::-1])[::-1]
    return (
        rows if kept.all() else [row.only(np.flatnonzero(kept[: len(row.cells)])) for row in rows]
    )


def read_table(text: str, *, lists: bool = False) -> Table:
    """If the rows are `lists`, any separators will do, and 101 is a number, not three bits."""
    body = body_of(plain_text(text))
    lines = unbracketed(body.lines)
    if all(_ONE_CELL.fullmatch(text.strip(_MARGIN)) for _, text in lines):
        lines = [(number, re.sub(r'"("?)', r"\1", text)) for number, text in lines]
    if not lists and all(re.fullmatch("[01]{2,}", text.strip(_MARGIN)) for _, text in lines):
        lines = [(number, " ".join(text.strip(_MARGIN))) for number, text in lines]
    if any("," in text and re.search(r'[0-9]"?[\s;|]+"?-?[0-9]|",', text) for _, text in lines):
        lines = _fix_decimal_commas(lines)
    separator, known = _separator([text for _, text in lines]), dict[str, list[int]]()
    rows = [_row(number, text, separator, lists, known) for number, text in lines]
    if not (rows := [row for row in rows if len(row.values)]):
        raise ValueError("it holds no line of numbers")
    if len(rows) == 1 and rows[0].several and "+" not in rows[0].text:
        raise ValueError(f"line {rows[0].number}: {_MIXED}")
    if separator != " ":
        rows = _without_spacing(rows, separator)
    return Table(rows, body.named_columns, body.warnings, body.skipped)


def is_plain(row: Row) -> bool:
    """Whether it is numbers side by side. Several tabs count as one."""
    if row.cells.min() >= -_LARGEST:
        return True
    filled = np.flatnonzero(row.cells != EMPTY)
    together = row.separator == "\t" or len(filled) == 0 or np.ptp(filled) < len(filled)
    return bool(together and np.all(row.cells[filled] >= -_LARGEST))


def plain_lines(rows: list[Row]) -> list[Line]:
    for row in rows:
        if not is_plain(row):
            cause = "holds several numbers" if row.several else "is empty; write its value out"
            raise ValueError(f"line {row.number}: a cell {cause}")
    return [
        Line(
            row.number,
            row.values,
            0 if row.separator in " \t" else int(np.argmax(row.cells != EMPTY)),
        )
        for row in rows
    ]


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


def outline_warnings(table: Table) -> list[str]:
    """About a last column that is empty, and two matrices that would pass for one."""
    rows, warnings = table.rows, []
    if all(row.cells[-1] == EMPTY for row in rows):
        if table.named_columns > used_width(rows):
            raise ValueError(
                f"line {rows[0].number}: the heading has {table.named_columns} columns, "
                f"but those after {used_width(rows)} are empty; write their values out"
            )
        warnings.append(f"every row ends in an empty cell, which leaves {used_width(rows)} columns")
    steps = np.diff([row.number for row in rows])
    if len(steps) > 1 and 0 < steps.min() < steps.max():
        number = rows[int(np.argmax(steps > steps.min())) + 1].number
        warnings.append(f"the rows from line {number} stand apart, but were read with those above")
    return warnings


def used_width(rows: list[Row]) -> int:
    """Up to the last cell that is not empty."""
    return max(int(np.flatnonzero(row.cells != EMPTY).max(initial=-1)) + 1 for row in rows)
