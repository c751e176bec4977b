"""Files that list sets of bits."""

import json
import os
import re
import warnings
from collections.abc import Iterable

import numpy as np

from ...runner.atomic import write_atomically
from ..codes.code import Code
from ..codes.patterns import FORMAT_VERSION, Pattern, checked_sets, odd_checks
from . import spreadsheet
from .cells import DASH, EMPTY, Row, read_table
from .labels import without_corner
from .text import as_text, plain_text, read_bytes

_SHAPE = re.compile(r'[\s,;"]*+\(\s*([0-9]{1,9})\s*[,;]\s*([0-9]{1,9})\s*\)"?[\s,;:]*')
_Listed = tuple[list[int], list[int] | None]  # The bits, and the (a, b) that they are said to be.


def load_patterns(path: str | os.PathLike, code: Code) -> list[list[int]]:
    """Read one pattern a line: JSON with `bits`, or bare numbers, counted from 0.

    A line may begin with a label `(a, b)`, as published lists of trapping sets do. Those count bits
    from 1, or from 0 if only that fits the labels. The numbers may be saved in any way that a
    matrix may.
    """
    try:
        data, _ = read_bytes(path)
        is_sheet = spreadsheet.is_workbook(data)
        text = spreadsheet.sheet_as_text(data)[0] if is_sheet else as_text(data)
        parsed, from_one, doubts = _listed(text)
        for doubt in doubts:
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
        for base in (1, 0) if from_one else (0,):
            sets = [[bit - base for bit in bits] for bits, _ in parsed]
            labelled = [(s, shape) for s, (_, shape) in zip(sets, parsed, strict=True) if shape]
            if all(_has_shape(code, bits, shape) for bits, shape in labelled):
                return checked_sets(code, sets)
        raise ValueError("its (a, b) labels do not fit this code, counting bits from 0 or from 1")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _has_shape(code: Code, bits: list[int], shape: list[int]) -> bool:
    inside = all(0 <= bit < code.n for bit in bits)
    return inside and [len(bits), odd_checks(code, np.array([bits], int)).nnz] == shape


def _listed(text: str) -> tuple[list[_Listed], bool, list[str]]:
    """The patterns, whether any has a label `(a, b)`, and warnings."""
    lines, listed, shapes = text.split("\n"), dict[int, _Listed](), dict[int, list[int]]()
    for number, line in enumerate(lines, 1):
        if re.match(r'\s*\{\s*"', line):
            listed[number], lines[number - 1] = _record(number, line), ""
        elif (label := _SHAPE.match(line := plain_text(line))) and re.search(
            "[0-9]", rest := line[label.end() :]
        ):
            shapes[number], lines[number - 1] = [int(label[1]), int(label[2])], rest
    if not re.search("^[^#%\n]*[0-9]", text := "\n".join(lines), re.MULTILINE):
        if not listed:
            raise ValueError("it lists no pattern")
        return list(listed.values()), False, []
    table = without_corner(read_table(text, lists=True), lists=True)
    rows = [(row.number, (_bits(row), shapes.get(row.number))) for row in table.rows]
    longest = max(len(bits) for _, (bits, _) in rows)
    if 0 < table.named_columns < longest:
        raise ValueError(
            f"its heading numbers {table.named_columns} bits, but a row has {longest} values"
        )
    ordered = sorted([*rows, *listed.items()], key=lambda item: item[0])
    return [pattern for _, pattern in ordered], bool(shapes), table.warnings


def _bits(row: Row) -> list[int]:
    if row.several and len(row.values) > 1 and '"' in row.text:
        raise ValueError(f"line {row.number}: a list of bits has other cells beside it")
    cells = (row.several.get(i, [cell]) for i, cell in enumerate(row.cells.tolist()))
    return [bit for cell in cells for bit in cell if bit not in (EMPTY, DASH)]


def _record(number: int, line: str) -> _Listed:
    try:
        record = json.loads(line)
        if record.get("format_version", 1) > FORMAT_VERSION:
            raise ValueError
        return [int(str(bit)) for bit in record["bits"]], record.get("class")
    except (KeyError, TypeError, ValueError, RecursionError):
        raise ValueError(
            f"line {number} is not a list of bit numbers that this version reads"
        ) from None


def save_patterns(patterns: Iterable[Pattern], path: str | os.PathLike) -> None:
    """Write one JSON object a line, as `load_patterns` reads."""
    write_atomically(path, "".join(json.dumps(p.to_dict()) + "\n" for p in patterns).encode())
