"""Matrices in plain text: dense, Matrix Market, or the columns of each row's ones."""

import numpy as np

from .parsed import Parsed, check_size_at, ones_at
from .text import Line, flatten, rectangle


def without_labels(lines: list[Line]) -> list[Line]:
    """A dense matrix without its line of sizes, or the row and column numbers of a data frame."""
    first, body = lines[0].values.tolist(), lines[1:]
    if not body:
        return lines
    width = len(body[0].values)
    if width > 2 and first in ([len(body), width], [width, len(body)]):
        return body
    if len(first) > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all():
        if width not in (len(first), len(first) + 1):
            return lines
        lines = body
    labels = np.array([line.values[0] for line in lines])
    numbered = len(lines) > 2 or (lines is body and width > len(first))
    if numbered and labels[0] in (0, 1) and (np.diff(labels) == 1).all():
        return [line._replace(values=line.values[1:]) for line in lines]
    return lines


def read_dense(lines: list[Line]) -> Parsed:
    table = rectangle(lines)
    if len(bad := np.argwhere((table < 0) | (table > 1))):
        raise ValueError(
            f"line {lines[bad[0, 0]].number}: value {bad[0, 1] + 1} is {table[tuple(bad[0])]}, "
            "but a parity-check matrix holds only 0 and 1"
        )
    return Parsed(table)


def is_row_lists(lines: list[Line]) -> bool:
    """Whether every index up to the largest is used, and none twice on a line."""
    used = np.unique(flatten(lines)[0])
    return (
        used[0] in (0, 1)
        and used[-1] - used[0] + 1 == len(used)
        and len(used) > max(len(line.values) for line in lines)
        and all(len(set(line.values.tolist())) == len(line.values) for line in lines)
    )


def read_row_lists(lines: list[Line]) -> Parsed:
    columns, places = flatten(lines)
    base = int(columns.min())
    with_zero = [line for line in lines if 0 in line.values]
    if with_zero and all(line.values[-1] == 0 for line in with_zero):
        raise ValueError(
            f"line {with_zero[0].number}: the closing 0 could be bit 0 or padding; "
            "sort each list, and leave padding out"
        )
    rows = np.repeat(np.arange(len(lines)), [len(line.values) for line in lines]) + base
    matrix = ones_at(rows, columns, (len(lines), int(columns.max()) + 1 - base), places, base=base)
    note = f"there is no header; each line was read as the bits of a check, counted from {base}"
    return Parsed(matrix, warnings=[note])


def read_matrix_market(banner: list[str], lines: list[Line]) -> Parsed:
    """`banner` holds the words after %%MatrixMarket, in lower case."""
    kinds = ["matrix"], ["coordinate", "array"], ["integer", "real", "pattern"]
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
        return Parsed(values.reshape(n, m).T)
    ones, places = table[values == 1, :2], places[values == 1]
    if symmetric:
        off = ones[:, 0] != ones[:, 1]
        ones, places = np.r_[ones, ones[off, ::-1]], np.r_[places, places[off]]
    return Parsed(ones_at(ones[:, 0], ones[:, 1], (m, n), places))
