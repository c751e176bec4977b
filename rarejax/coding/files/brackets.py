"""Rows as programs write them: in the brackets of JSON, Python, C and MATLAB."""

import re
from typing import NamedTuple

Text = tuple[int, str]  # A line's number, and what it says.

_PIECES = re.compile(r"([\[\]{}();\n])")
_CLOSERS = {"[": "]", "{": "}", "(": ")"}
_DEEPEST = 3  # The table, a row, and a cell of several shifts.
_BETWEEN = " \t\n,;"


class _Group(NamedTuple):
    number: int
    opener: str
    parts: list["Text | _Group"]


def continued(text: str) -> str | None:
    """A line without the `...` that joins it to the next in MATLAB, if it has that."""
    before = text.rstrip().removesuffix("...")
    return before + " " if before.strip() and before != text.rstrip() else None


def _nested(lines: list[Text]) -> list["Text | _Group"]:
    stack = [_Group(0, "", [])]
    for number, text in lines:
        text = continued(text) or text + "\n"
        if re.search(r'\]("[\s;)]*+$|\.T\b)', text) and text.count('"') < 2:
            raise ValueError(
                f"line {number}: the brackets are transposed; use `transpose` for that"
            )
        for piece in filter(None, _PIECES.split(text)):
            if piece in _CLOSERS:
                if len(stack) > _DEEPEST:
                    raise ValueError(f"line {number}: the brackets nest too deeply for a table")
                stack.append(group := _Group(number, piece, []))
                stack[-2].parts.append(group)
            elif piece not in _CLOSERS.values():
                stack[-1].parts.append((number, piece))
            elif piece != _CLOSERS.get(stack.pop().opener):
                raise ValueError(f"line {number}: {piece} closes no bracket of its kind")
    if len(stack) > 1:
        raise ValueError(f"line {stack[-1].number}: {stack[-1].opener} is never closed")
    return stack[0].parts


def _split(parts: list["Text | _Group"], ends: str) -> list[list["Text | _Group"]]:
    rows: list[list[Text | _Group]] = [[]]
    for part in parts:
        if not isinstance(part, _Group) and part[1] in ends:
            rows.append([])
        else:
            rows[-1].append(part)
    return [row for row in rows if _filled(row)]


def _filled(parts: list["Text | _Group"]) -> list["Text | _Group"]:
    return [part for part in parts if isinstance(part, _Group) or part[1].strip(_BETWEEN + '"')]


def _text(part: "Text | _Group") -> str:
    """Brackets inside a row become a quoted cell."""
    if not isinstance(part, _Group):
        return part[1].replace("\n", " ")
    if any(isinstance(inner, _Group) for inner in part.parts):
        raise ValueError(f"line {part.number}: the brackets nest too deeply for a table")
    inside = " ".join("".join(map(_text, part.parts)).split()).strip(_BETWEEN)
    if part.opener == "(" and re.fullmatch(r"[\d.]+", inside):
        return f"({inside})"  # A spreadsheet's way to write a negative number, so no cell.
    return f'"{inside or "-"}"'


def _row(parts: list["Text | _Group"], *, enclosed: bool = True) -> Text:
    text = "".join(map(_text, parts))
    text = re.sub(r'"{2}(?=[^\s,;"])|(?<=[^\s,;"])"{2}', '"', text)  # Brackets within quotes.
    return (_filled(parts) or parts)[0][0], text.strip(_BETWEEN) if enclosed else text


def _rows_of_table(table: _Group) -> list[Text]:
    inner = _filled(table.parts)
    by_semicolon = _split(table.parts, ";")
    if all(isinstance(part, _Group) for part in inner) and len(by_semicolon) in (1, len(inner)):
        return [_row(part.parts) for part in inner if isinstance(part, _Group) and part.parts]
    rows = _split(table.parts, ";\n")
    single = all(len(re.findall(r"[^\s,]+", _row(row)[1])) == 1 for row in rows)
    return [_row(row) for row in (_split(table.parts, "\n") if single else rows)]


def unbracketed(lines: list[Text]) -> list[Text]:
    """One row on each line, with no brackets."""
    if not any(re.search(r"[\[\]{}()]", text) for _, text in lines):
        return lines
    outer = _split(_nested(lines), "\n")
    filled = [_filled(parts) for parts in outer]
    whole = [parts[0] for parts in filled if len(parts) == 1 and isinstance(parts[0], _Group)]
    rows = []
    for parts, (first, *more) in zip(outer, filled, strict=True):
        if more or not isinstance(first, _Group):
            rows.append(_row(parts, enclosed=False))
        elif len(whole) == 1:
            rows += _rows_of_table(first)
        elif any(part[1] == "\n" for part in first.parts):
            raise ValueError(f"line {first.number}: one of several tables begins; keep only one")
        elif first.parts:
            rows.append(_row(first.parts))
    return rows
