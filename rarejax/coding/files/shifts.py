"""Quasi-cyclic codes: AFF3CT's .qc, bare tables of shifts, and the base graphs of 5G NR."""

import numpy as np

from ..codes.lifting import lift
from .parsed import Parsed, check_size_at
from .text import Line, rectangle

_NR_BLOCKS = {(46, 68): 316, (42, 52): 197}  # Non-zero blocks in each base graph.
_NR_SETS = {
    base << power: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if base << power <= 384
}


def _shifts(lines: list[Line], width: int | None = None) -> np.ndarray:
    table = rectangle(lines, width)
    if len(bad := np.argwhere(table < -1)):
        raise ValueError(
            f"line {lines[bad[0, 0]].number}: {table[tuple(bad[0])]} is neither a shift "
            "nor the -1 of a zero block"
        )
    return table


def read_qc(lines: list[Line], lifting: int | None) -> Parsed:
    header, body = lines[0], lines[1:]
    columns, rows, size = map(int, header.values)
    if size < 1 or lifting not in (None, size):
        cause = "below 1" if size < 1 else f"but `lifting` is {lifting}; leave it out"
        raise ValueError(f"line {header.number}: the block size is {size}, {cause}")
    check_size_at(f"line {header.number}", rows * size, columns * size)
    if not rows <= len(body) <= rows + 1:
        raise ValueError(
            f"line {lines[-1].number}: the .qc header promises {rows} rows of shifts, "
            f"but there are {len(body)}"
        )
    table = _shifts(body, columns)
    shifts, sent = table[:rows], table[rows:]
    if not np.isin(sent, (0, 1)).all():
        raise ValueError(
            f"line {lines[-1].number}: after {rows} rows of shifts there can only be "
            "a puncturing line, of 0 and 1"
        )
    wrapped = [f"shifts up to {shifts.max()} were taken modulo {size}"] * int(shifts.max() >= size)
    return Parsed(lift(shifts, size), np.flatnonzero(np.repeat(sent == 0, size)).tolist(), wrapped)


def _is_nr(shifts: np.ndarray) -> bool:
    return _NR_BLOCKS.get((shifts.shape[0], shifts.shape[1])) == int(np.sum(shifts >= 0))


def _nr_set(lifting: int) -> int:
    if lifting not in _NR_SETS:
        raise ValueError(
            f"`lifting` is {lifting}, but 5G NR has only 2, 3, 5, 7, 9, 11, 13 or 15 "
            "times a power of 2, up to 384"
        )
    return _NR_SETS[lifting]


def read_shift_table(lines: list[Line], lifting: int | None) -> Parsed:
    shifts = _shifts(lines)
    if lifting is None:
        raise ValueError(
            f"line {lines[0].number}: this looks like a {len(shifts)} x {shifts.shape[1]} table of "
            "shifts, which does not state its block size; give it as `lifting`"
        )
    warnings = []
    if 2 * (shifts.max() + 1) <= lifting:
        warnings.append(f"no shift is above {shifts.max()}; is the table meant for Z = {lifting}?")
    if _is_nr(shifts):
        _nr_set(lifting)
        warnings.append(f"read as a 5G NR base graph: the first {2 * lifting} bits are punctured")
        return Parsed(lift(shifts, lifting), range(2 * lifting), warnings)
    if len(bad := np.argwhere(shifts >= lifting)):
        raise ValueError(
            f"line {lines[bad[0, 0]].number}: shift {shifts[tuple(bad[0])]} does not fit blocks of "
            f"{lifting}; standards scale shifts in different ways, so scale them first"
        )
    return Parsed(lift(shifts, lifting), (), warnings)


def _without_set_numbers(lines: list[Line]) -> list[Line]:
    return lines[1:] if lines[0].values.tolist() == list(range(8)) else lines


def is_nr_table(lines: list[Line]) -> bool:
    """Whether the lines begin as the standard's table does: blocks (0, 0), (0, 1) and (0, 2)."""
    starts = [line.values[:-8].tolist() for line in _without_set_numbers(lines)[:3]]
    return starts in ([[0, 0], [1], [2]], [[0, 0], [0, 1], [0, 2]])


def read_nr_table(lines: list[Line], lifting: int | None) -> Parsed:
    """Lines of a row (left out when it repeats), a column, and a shift for each lifting set."""
    if lifting is None:
        raise ValueError("this 5G NR table serves many block sizes; choose one with `lifting`")
    chosen, row = _nr_set(lifting), 0
    shifts = np.full(max(_NR_BLOCKS), -1)
    for line in _without_set_numbers(lines):
        if len(line.values) not in (9, 10) or line.values.min() < 0:
            raise ValueError(f"line {line.number}: expected a row, a column and 8 shifts from 0 up")
        row, column = line.values[0] if len(line.values) == 10 else row, line.values[-9]
        if row >= shifts.shape[0] or column >= shifts.shape[1] or shifts[row, column] >= 0:
            raise ValueError(
                f"line {line.number}: block ({row}, {column}) is given twice or is out of range"
            )
        shifts[row, column] = line.values[chosen - 8]
    rows, columns = np.nonzero(shifts >= 0)
    shifts = shifts[: rows.max() + 1, : columns.max() + 1]
    if not _is_nr(shifts):
        raise ValueError(
            f"line {lines[-1].number}: the table ends with {len(rows)} blocks in {len(shifts)} "
            "rows, but the 5G NR base graphs have 316 in 46 and 197 in 42"
        )
    return Parsed(lift(shifts, lifting), range(2 * lifting))
