"""Matrices in plain text: dense, Matrix Market, pairs of indices, or the columns of each row."""

import numpy as np
import scipy.sparse

from .cells import EMPTY, Line, Row, Table, flatten, outline_warnings, plain_lines, rectangle
from .labels import without_labels
from .parsed import Hints, Parsed, check_size_at, ones_at


def _are_labels(rows: list[Row], axis: int) -> bool:
    """A 2 cannot be an entry. But a first column of 1 and 2 is as likely a mistake."""
    return len(rows) > 2 if axis else len(rows[0].values) > 2


def without_dense_labels(table: Table, hints: Hints) -> Table:
    return without_labels(table, hints.labels, _are_labels)._replace(warnings=table.warnings)


def read_dense(table: Table) -> Parsed:
    rows, lines = table.rows, plain_lines(table.rows)
    matrix = rectangle(lines)
    if len(bad := np.argwhere((matrix < 0) | (matrix > 1))):
        raise ValueError(
            f"line {lines[bad[0, 0]].number}: value {bad[0, 1] + 1} is {matrix[tuple(bad[0])]}, "
            "but a parity-check matrix holds only 0 and 1"
        )
    filled = [np.flatnonzero(row.cells != EMPTY).tolist() for row in rows]
    if matrix.all() and (odd := [i for i, cells in enumerate(filled) if cells != filled[0]]):
        raise ValueError(f"line {rows[odd[0]].number}: a cell is empty; write its value out")
    warnings = table.warnings + outline_warnings(table)
    return Parsed(matrix, "dense text", (), warnings, table.skipped, ["labels"])


def is_index_pairs(lines: list[Line]) -> bool:
    """A row and a column on each line, and perhaps a 1. The first or last may give the sizes."""
    if len(lines) < 3 or len(lines[0].values) not in (2, 3):
        return False
    values = [line.values[2:].tolist() if len(line.values) > 1 else None for line in lines[1:]]
    ones = all(value == [1] for value in values[:-1]) and values[-1] in ([1], [0])
    return ones or all(value == [] for value in values)


def _stated_sizes(lines: list[Line]) -> Line | None:
    first, last = lines[0], lines[-1]
    if last.values[2:].tolist() == [0]:  # As MATLAB's spconvert takes it.
        return last
    if first.values[2:].tolist() == [len(lines) - 1] or len(first.values) < len(last.values):
        return first
    pairs = [tuple(line.values[:2].tolist()) for line in lines[1:]]
    beyond = first.values[:2] - np.max(pairs, axis=0)
    if len(first.values) > 2 or beyond.min() < 0:
        return None
    in_order = pairs in (sorted(pairs), sorted(pairs, key=lambda pair: pair[::-1]))
    if not (in_order or tuple(first.values) in pairs):
        raise ValueError(
            f"line {first.number}: this could be the sizes or an entry; sort the pairs"
        )
    return first


def read_index_pairs(lines: list[Line]) -> Parsed:
    sizes = _stated_sizes(lines)
    lines = [line for line in lines if line is not sizes]
    rows, columns, *values = rectangle(lines).T
    places = np.array([line.number for line in lines])
    if values and len(bad := np.flatnonzero(values[0] != 1)):
        raise ValueError(f"line {places[bad[0]]}: the value is {values[0][bad[0]]}, not 1")
    base = int(min(rows.min(), columns.min()) > 0)
    m, n = (rows.max() + 1 - base, columns.max() + 1 - base) if sizes is None else sizes.values[:2]
    check_size_at(f"line {(sizes or lines[-1]).number}", m, n)
    origin = "the largest indices" if sizes is None else f"line {sizes.number}"
    note = (
        f"each line was read as the row and column of a one, counted from {base}; "
        f"the size, {m} x {n}, is from {origin}"
    )
    matrix = ones_at(rows, columns, (int(m), int(n)), places, base=base)
    return Parsed(matrix, "index pairs", warnings=[note])


def _unpadded(lines: list[Line]) -> list[Line]:
    return [line._replace(values=np.trim_zeros(line.values, "b")) for line in lines]


def _from_lists(lines: list[Line], n: int, base: int) -> scipy.sparse.csr_array:
    columns, places = flatten(lines)
    rows = np.repeat(np.arange(len(lines)), [len(line.values) for line in lines]) + base
    return ones_at(rows, columns, (len(lines), n), places, base=base)


def is_sized_lists(rows: list[Row]) -> bool:
    """Whether `bits checks width` is followed by a list for each check, which count from 1.

    A table of shifts may have such a header too, but no shift equals its block size.
    """
    sizes = np.trim_zeros(rows[0].values, "b").tolist()
    if len(sizes) != 3 or sizes[1] != len(rows) - 1 or not 1 < sizes[2] < sizes[0]:
        return False
    values = np.concatenate([row.values for row in rows[1:]])
    widest = max(len(row.values) for row in rows[1:])
    return bool(widest == sizes[2] and values.min() >= 0 and values.max() >= sizes[0])


def read_sized_lists(lines: list[Line]) -> Parsed:
    n = int(lines[0].values[0])
    check_size_at(f"line {lines[0].number}", len(lines) - 1, n)
    return Parsed(_from_lists(_unpadded(lines[1:]), n, 1), "row lists with sizes", tall=True)


def _is_padded(lines: list[Line]) -> bool:
    """Whether zeros fill lines of one length. A rising list, or two zeros, cannot end on bit 0."""
    bare = _unpadded(lines)
    if len({len(line.values) for line in lines}) > 1 or any(0 in line.values for line in bare):
        return False
    shortest = min(len(line.values) for line in bare)
    rising = all(np.all(np.diff(line.values) > 0) for line in bare) and shortest > 1
    return shortest > 0 and len(lines[0].values) - shortest >= (1 if rising else 2)


def is_row_lists(lines: list[Line]) -> bool:
    """Whether every index up to the largest is used, and none twice on a line."""
    lines = _unpadded(lines) if _is_padded(lines) else lines
    used = np.unique(flatten(lines)[0])
    return (
        used[0] in (0, 1)
        and used[-1] - used[0] + 1 == len(used)
        and len(used) > max(len(line.values) for line in lines)
        and all(len(set(line.values.tolist())) == len(line.values) for line in lines)
    )


def read_row_lists(lines: list[Line]) -> Parsed:
    lines = _unpadded(lines) if (padded := _is_padded(lines)) else lines
    columns = flatten(lines)[0]
    base, with_zero = int(columns.min()), [line for line in lines if 0 in line.values]
    if with_zero and all(line.values[-1] == 0 for line in with_zero):
        sizes = f"{columns.max()} {len(lines)} {max(len(line.values) for line in lines)}"
        raise ValueError(
            f"line {with_zero[0].number}: the closing 0 could be bit 0 or padding; if it is bit "
            f"0, sort each list, and if it is padding, begin the file with the line `{sizes}`"
        )
    note = f"there is no header; each line was read as the bits of a check, counted from {base}"
    matrix = _from_lists(lines, int(columns.max()) + 1 - base, base)
    return Parsed(matrix, "row lists", warnings=[note + " and padded with 0" * padded])


def read_matrix_market(banner: list[str], lines: list[Line]) -> Parsed:
    """`banner` holds the words after %%MatrixMarket, in lower case."""
    kinds = (
        ["matrix"],
        ["coordinate", "array"],
        ["integer", "unsigned-integer", "real", "double", "pattern"],
    )
    known = len(banner) == 4 and all(
        word in kind for word, kind in zip(banner, kinds, strict=False)
    )
    symmetric = known and banner[1] == "coordinate" and banner[3] == "symmetric"
    if not (symmetric or (known and banner[3] == "general")):
        raise ValueError(
            f"the Matrix Market banner says {' '.join(banner)[:60]!r}; only a general integer, "
            "real or pattern matrix, or a symmetric coordinate one, can be read"
        )
    header, body, dense = lines[0], lines[1:], banner[1] == "array"
    m, n, *stated = map(int, rectangle([header], 2 if dense else 3)[0])
    check_size_at(f"line {header.number}", m, n, sum(stated))
    if len(body) != (count := m * n if dense else stated[0]):
        raise ValueError(
            f"line {lines[-1].number}: the header promises {count} entries, "
            f"but there are {len(body)}"
        )
    pattern = banner[2] == "pattern" and not dense
    table = rectangle(body, 1 if dense else 2 if pattern else 3)
    values = np.ones(count, int) if pattern else table[:, -1]
    places = np.array([line.number for line in body])
    if len(bad := np.flatnonzero((values < 0) | (values > 1))):
        raise ValueError(
            f"line {places[bad[0]]}: the value is {values[bad[0]]}, "
            "but a parity-check matrix holds only 0 and 1"
        )
    if dense:
        return Parsed(values.reshape(n, m).T, "Matrix Market")
    ones, places = table[values == 1, :2], places[values == 1]
    if symmetric:
        off = ones[:, 0] != ones[:, 1]
        ones, places = np.r_[ones, ones[off, ::-1]], np.r_[places, places[off]]
    return Parsed(ones_at(ones[:, 0], ones[:, 1], (m, n), places), "Matrix Market")
