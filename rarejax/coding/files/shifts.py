"""Quasi-cyclic codes: bare tables of shifts, and AFF3CT's .qc."""

import collections
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..codes.lifting import lift
from ..codes.nr import PUNCTURED_COLUMNS
from .base_graphs import recognize, size_warnings
from .cells import DASH, EMPTY, SEVERAL, Row, Table, is_plain, outline_warnings
from .labels import without_labels
from .parsed import Hints, Parsed, check_size_at

_HINTS = ("lifting", "shift_scaling", "labels")
_MARKS = {-1: "-1", DASH: "a dash or NaN", EMPTY: "an empty cell"}
_NO_ACCIDENT = 1e4  # Shifts that count up are labels if the odds against it are at least this.
_MOST_IN_A_CELL = 64


class _Shifts(NamedTuple):
    layers: np.ndarray  # A table for the first shift of each cell, for the second, and so on.
    places: Sequence[str]  # Of each row, for messages.


def _cells(rows: list[Row], width: int | None = None) -> list[Row]:
    """Rows of one length, in which an empty cell is a zero block and not just spacing."""
    marked = any(np.isin(row.cells, (-1, DASH)).any() for row in rows)
    lengths = {len(row.cells) for row in rows}
    if not marked and len(lengths) == 1:
        used = np.any([row.cells != EMPTY for row in rows], axis=0)
        kept = [np.arange(np.argmax(used), len(used) - np.argmax(used[::-1]))] * len(rows)
    else:
        kept = [np.flatnonzero(row.cells != EMPTY) for row in rows]
        for row, columns in zip(rows, kept, strict=True):
            spaced = marked and row.separator == "\t"
            if len(columns) and not spaced and columns[-1] - kept[0][:1].sum() + 1 != len(columns):
                other = "others mark a zero block" if marked else "the rows differ in length"
                raise ValueError(f"line {row.number}: a cell is empty, but {other}")
    width = len(kept[0]) if width is None else width
    for row, columns in zip(rows, kept, strict=True):
        if len(columns) != width or width == 0:
            raise ValueError(f"line {row.number}: {len(columns)} values, not {width or 'some'}")
    return [row.only(columns) for row, columns in zip(rows, kept, strict=True)]


def _shifts(rows: list[Row], size: int) -> _Shifts:
    table, places = np.array([row.cells for row in rows]), [f"line {row.number}" for row in rows]
    if len(marks := [mark for mark in _MARKS if mark in table]) > 1:
        row = max(int(np.argmax((table == mark).any(axis=1))) for mark in marks)
        raise ValueError(  # In the accounting format, a spreadsheet prints 0 as a dash.
            f"{places[row]}: the table has both {_MARKS[marks[0]]} and {_MARKS[marks[1]]}; "
            "mark every zero block in one way"
        )
    several = {(r, c): cell for r, row in enumerate(rows) for c, cell in row.several.items()}
    depth = max(map(len, several.values()), default=1)
    check_size_at(places[0], 1, 1, depth * table.size)
    layers = np.full((depth, *table.shape), -1)
    layers[0] = np.where(table <= SEVERAL, -1, table)
    for (r, c), cell in several.items():
        if min(cell) < 0 or len(cell) > _MOST_IN_A_CELL:
            raise ValueError(
                f"{places[r]}: a cell may hold 1 to {_MOST_IN_A_CELL} shifts, from 0 up"
            )
        layers[: len(cell), r, c] = cell
    thousands = [re.findall(r"\b[1-9][0-9]*,[0-9]{3}\b", row.text) for row in rows if row.several]
    joined = [int(text.replace(",", "")[:18]) for found in thousands for text in found]
    if several and len(joined) == len(several) and max(joined) < size:
        raise ValueError(f"{places[min(several)[0]]}: {joined[0]:,} could be one number or two")
    return _Shifts(layers, places)


def _lifted(shifts: _Shifts, size: int, scaling: str | None) -> scipy.sparse.sparray:
    layers, places = shifts
    _, m, n = layers.shape
    check_size_at(places[0], m * size, n * size, size * int(np.sum(layers >= 0)))
    if len(bad := np.argwhere(layers < -1)):
        raise ValueError(
            f"{places[bad[0, 1]]}: {layers[tuple(bad[0])]} is neither a shift "
            "nor the -1 of a zero block"
        )
    made_for = int(scaling.partition(":")[2]) if scaling and scaling != "mod" else size
    if scaling != "mod" and len(bad := np.argwhere(layers >= made_for)):
        advice = "; `shift_scaling` says how shifts scale: mod, or as in WiMAX floor:96"
        raise ValueError(
            f"{places[bad[0, 1]]}: shift {layers[tuple(bad[0])]} does not fit blocks of {made_for}"
            + advice * (scaling is None)
        )
    layers = np.where(layers < 0, -1, layers % made_for * size // made_for)
    ordered = np.sort(layers, axis=0)
    if len(bad := np.argwhere((ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0))):
        raise ValueError(
            f"{places[bad[0, 1]]}: cell {bad[0, 2] + 1} has shift {ordered[tuple(bad[0])]} twice"
        )
    return functools.reduce(lambda a, b: a + b, (lift(layer, size) for layer in layers))


def _are_labels(rows: list[Row], axis: int, size: int) -> bool | None:
    """Algebraic tables, such as those of array codes, do have rows and columns that count up."""
    if len({len(row.cells) for row in rows}) > 1:
        return None
    table = np.array([row.cells for row in rows])
    table = table[:, (table != EMPTY).any(axis=0)]
    table = table.T if axis else table
    first, rest = table[0], table[1:]
    if len(rest) == 0:
        return False
    if first.max() >= size:
        return True
    if len(first) < 3 or len(first) * np.log(size) < np.log(_NO_ACCIDENT):
        return None
    if rest.min() < 0 or np.ptp(rest[0]) == 0:
        return True
    is_product = not np.any((table % size * first[1] - np.outer(table[:, 1] % size, first)) % size)
    return None if is_product or np.ptp(table[:, 0]) == 0 else True


def _misaligned(rows: list[Row]) -> list[str]:
    """Blanks cannot mark a zero block, and with as many in each row the loss would not show."""
    spans = [[m.span() for m in re.finditer(r"[^\s,;]+", row.text)] for row in rows]
    spaced = any(re.search(r"\S {3,}\S", row.text) for row in rows if row.separator == " ")
    if not spaced or len(set(map(len, spans))) > 1:
        return []
    starts, ends = np.array(spans).T
    if np.all(starts.max(axis=1) <= ends.min(axis=1)):
        return []
    return ["the columns do not line up; blanks are not read as zero blocks, so write - for those"]


def _bare(shifts: _Shifts, hints: Hints, size: int) -> Parsed:
    layers, scaling = shifts.layers, hints.shift_scaling
    format, punctured, warnings = "table of shifts", range(0), []
    if len(layers) == 1 and layers.min() >= -1 and (found := recognize(layers[0])):
        warnings = size_warnings(found, size, hints)
        if found.sizes or found.is_whole:
            shifts, scaling = shifts._replace(layers=found.shifts[None]), scaling or "mod"
            format, punctured = f"{format} of {found.name}", range(PUNCTURED_COLUMNS * size)
            warnings.append(f"read as {found.name}: the first {len(punctured)} bits are punctured")
    elif 2 * (layers.max() + 1) <= size and not scaling:
        warnings = [f"no shift is above {layers.max()}; is the table meant for Z = {size}?"]
    return Parsed(_lifted(shifts, size, scaling), format, punctured, warnings, hints_used=_HINTS)


def _block_size(hints: Hints, place: str, m: int, n: int) -> int:
    if hints.lifting is None:
        raise ValueError(
            f"{place}: this looks like a {m} x {n} table of shifts, which does not state its "
            "block size; give it as `lifting`"
        )
    check_size_at("`lifting`", hints.lifting, hints.lifting)
    return hints.lifting


def read_shift_table(table: Table, hints: Hints) -> Parsed:
    first = table.rows[0]
    size = _block_size(hints, f"line {first.number}", len(table.rows), len(first.cells))
    bound = (
        max(size, *(int(row.cells.max()) + 1 for row in table.rows))
        if hints.shift_scaling
        else size
    )
    table = without_labels(table, hints.labels, functools.partial(_are_labels, size=bound))
    rows = _cells(table.rows)
    shifts = _shifts(rows, size)
    doubts = outline_warnings(table) + (_misaligned(rows) if shifts.layers[0].min() >= 0 else [])
    return _bare(shifts, hints, size).noting(table.warnings + doubts, table.skipped)


def read_shift_array(array: np.ndarray, hints: Hints) -> Parsed:
    """From a binary file, in which NaN may mark a zero block."""
    m, n = array.shape
    size = _block_size(hints, "the array", m, n)
    check_size_at("the array", m, n, m * n)
    with np.errstate(invalid="ignore"):
        array = np.where(np.isnan(array), -1, array.astype(float))
        if len(bad := np.argwhere(~(np.abs(array) < 2**53) | (array != np.round(array)))):
            raise ValueError(f"row {bad[0, 0] + 1}: {array[tuple(bad[0])]:g} is not a shift")
    shifts = _Shifts(array.astype(np.int64)[None], [f"row {i + 1}" for i in range(len(array))])
    return _bare(shifts, hints, size)._replace(hints_used=_HINTS[:2])


def with_usual_header(table: Table) -> Table:
    """If the first line holds the table's two sizes and its block size, those in .qc's order."""
    header, *body = table.rows
    sizes, widths = header.values.tolist(), {len(row.values) for row in body}
    if len(sizes) != 3 or not is_plain(header) or len(widths) != 1 or (width := max(widths)) <= 3:
        return table
    if not collections.Counter([len(body), width]) <= collections.Counter(sizes):
        return table
    size = sum(sizes) - len(body) - width
    if not 1 < max(row.cells.max() for row in body) < size:
        return table
    note = f"line {header.number} was read as {len(body)} rows, {width} columns and Z = {size}"
    header = header._replace(cells=np.array([width, len(body), size]))
    return table._replace(rows=[header, *body], warnings=[*table.warnings, note])


def read_qc(table: Table, hints: Hints) -> Parsed:
    header, *body = table.rows
    columns, rows, stated = map(int, header.values)
    size = hints.lifting if hints.lifting and hints.shift_scaling else stated
    if stated < 1 or hints.lifting not in (None, size):
        other = f"but `lifting` is {hints.lifting}; leave it out, or set `shift_scaling`"
        cause = "below 1" if stated < 1 else other
        raise ValueError(f"line {header.number}: the block size is {stated}, {cause}")
    check_size_at(f"line {header.number}", rows * size, columns * size)
    if not rows <= len(body) <= rows + 1:
        raise ValueError(
            f"line {body[-1].number}: the .qc header promises {rows} rows of shifts, "
            f"but there are {len(body)}"
        )
    body = _cells(body, columns)
    shifts, sent = _shifts(body[:rows], size), np.array([row.cells for row in body[rows:]])
    if not np.isin(sent, (0, 1)).all():
        raise ValueError(
            f"line {body[-1].number}: after {rows} rows of shifts there can only be "
            "a puncturing line, of 0 and 1"
        )
    matrix = _lifted(shifts, size, hints.shift_scaling or "mod")
    punctured, largest, warnings = (
        np.flatnonzero(np.repeat(sent == 0, size)),
        shifts.layers.max(),
        [],
    )
    if len(shifts.layers) == 1 and (found := recognize(shifts.layers[0])):
        warnings = size_warnings(found, size, hints)
        if len(sent) == 0:
            warnings.append(
                f"this is {found.name}, whose bits 0:{PUNCTURED_COLUMNS * size - 1} the standard "
                "punctures; the file has no puncturing line, so they are sent unless you say so"
            )
    elif largest >= size and not hints.shift_scaling:
        warnings = [f"shifts up to {largest} were taken modulo {size}"]
    stored = Parsed(matrix, ".qc", punctured.tolist(), warnings, hints_used=_HINTS[:2])
    return stored.noting(table.warnings, table.skipped)
