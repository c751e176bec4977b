"""Telling the base graphs of 5G NR in a file, whole or cut to a higher rate."""

from typing import NamedTuple

import numpy as np

from ..codes.lifting import lift
from ..codes.nr import CORE_ROWS, INFO_COLUMNS, LIFTING_SETS, PUNCTURED_COLUMNS, base_graph
from .cells import Line
from .parsed import Hints, Parsed

_SETS = 8


class Recognized(NamedTuple):
    graph: int
    shifts: np.ndarray  # Without the empty columns that cutting the rows has left.
    sizes: list[int]  # The block sizes at which these are the standard's shifts.

    @property
    def is_whole(self) -> bool:
        return len(self.shifts) == base_graph(self.graph).shape[1]

    @property
    def name(self) -> str:
        cut = "" if self.is_whole else f", cut to {len(self.shifts)} rows"
        return f"5G NR base graph {self.graph}{cut}"


def recognize(shifts: np.ndarray) -> Recognized | None:
    """By where its zero blocks are."""
    for graph, columns in INFO_COLUMNS.items():
        rows, width = len(shifts), len(shifts) + columns
        standard, own = base_graph(graph)[:, :rows, :width], shifts[:, :width]
        same = np.array_equal(standard[0] < 0, own < 0) and (shifts[:, width:] < 0).all()
        if same and rows >= CORE_ROWS:
            sizes = [z for z, i in LIFTING_SETS.items() if not np.any((standard[i] - own) % z)]
            return Recognized(graph, own, sorted(sizes))
    return None


def _lifting_set(lifting: int) -> int:
    if lifting not in LIFTING_SETS:
        raise ValueError(
            f"the block size is {lifting}, but 5G NR has only 2, 3, 5, 7, 9, 11, 13 or 15 "
            "times a power of 2, up to 384"
        )
    return LIFTING_SETS[lifting]


def size_warnings(found: Recognized, size: int, hints: Hints) -> list[str]:
    """Refuses a block size of another lifting set, unless the user says how to scale to it."""
    if size in found.sizes:
        return []
    if not found.sizes or hints.shift_scaling:
        return [f"it has the shape of {found.name}, but not the standard's shifts for Z = {size}"]
    raise ValueError(
        f"these are the shifts of {found.name} for Z = {', '.join(map(str, found.sizes))} "
        f"(lifting set {LIFTING_SETS[found.sizes[-1]]}), not for {size}; use that size's table "
        "or nr:K:E, or set `shift_scaling` if you want a code that is not the standard's"
    )


def _without_set_numbers(lines: list[Line]) -> list[Line]:
    return lines[1:] if lines[0].values.tolist() == list(range(_SETS)) else lines


def is_nr_list(lines: list[Line]) -> bool:
    """Whether the lines begin as the standard's table does: blocks (0, 0), (0, 1) and (0, 2)."""
    starts = [line.values[:-_SETS].tolist() for line in _without_set_numbers(lines)[:3]]
    return starts in ([[0, 0], [1], [2]], [[0, 0], [0, 1], [0, 2]])


def read_nr_list(lines: list[Line], lifting: int | None) -> Parsed:
    """Lines of a row (left out when it repeats), a column, and a shift for each lifting set."""
    if lifting is None:
        raise ValueError("this 5G NR table serves many block sizes; choose one with `lifting`")
    chosen, row = _lifting_set(lifting), 0
    shifts = np.full_like(base_graph(1)[0], -1)
    for line in _without_set_numbers(lines):
        if len(line.values) - _SETS not in (1, 2) or line.values.min() < 0:
            raise ValueError(f"line {line.number}: expected a row, a column and 8 shifts from 0 up")
        *place, column = line.values[:-_SETS]
        row = place[0] if place else row
        if row >= shifts.shape[0] or column >= shifts.shape[1] or shifts[row, column] >= 0:
            raise ValueError(
                f"line {line.number}: block ({row}, {column}) is given twice or is out of range"
            )
        shifts[row, column] = line.values[chosen - _SETS]
    rows = np.nonzero(shifts >= 0)[0]
    if (found := recognize(shifts[: rows.max() + 1])) is None:
        raise ValueError(
            f"line {lines[-1].number}: the table ends with {len(rows)} blocks in "
            f"{rows.max() + 1} rows, which are not the first rows of a 5G NR base graph"
        )
    warnings = size_warnings(found, lifting, Hints()) + [f"read as {found.name}"] * (
        not found.is_whole
    )
    punctured = range(PUNCTURED_COLUMNS * lifting)
    format = f"{found.name}, with its eight lifting sets"
    return Parsed(lift(found.shifts, lifting), format, punctured, warnings, hints_used=["lifting"])
