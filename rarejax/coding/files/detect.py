"""Tell a file's format from its content."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..codes.code import Code, binary_matrix
from . import (
    addresses,
    alist,
    arrays,
    base_graphs,
    matlab,
    pchk,
    shifts,
    spreadsheet,
    tables,
    variables,
)
from .cells import EMPTY, Line, Row, Table, flatten, is_plain, plain_lines, read_table
from .orientation import is_transposed
from .parsed import Hints, Parsed
from .text import as_text, read_bytes

_BINARY_READERS = {
    pchk.MAGIC: pchk.read_pchk,
    b"\x93NUMPY": arrays.read_npy,
    b"PK\x03\x04": arrays.read_npz,
}
_MOSTLY_BINARY = 0.9  # A table with this share of 0 and 1 is a matrix with mistakes, not shifts.


def read_code(path: Path, hints: Hints) -> tuple[Code, dict[str, Any]]:
    """The code, and how it was read: its `format`, its `orientation` and what was `skipped`."""
    data, zipped = read_bytes(path)
    stored = _read(data, hints)
    hints.refuse_unused(
        f"this file, which was read as {stored.format}", ["transpose", *stored.hints_used]
    )
    matrix = binary_matrix(stored.matrix)
    transpose, doubts = (
        (hints.transpose, []) if hints.transpose is not None else is_transposed(matrix, stored)
    )
    if transpose and stored.punctured:
        raise ValueError("the file says which columns are punctured, so it cannot be transposed")
    info_bits, notes = _listed_bits(stored.info_bits, matrix.shape[0 if transpose else 1])
    code = Code(
        matrix.T if transpose else matrix,
        name=path.name,
        punctured=stored.punctured,
        warnings=[*stored.warnings, *doubts, *notes],
        info_bits=info_bits,
    )
    is_alist = stored.format.startswith("alist")
    ways = ("columns first", "rows first") if is_alist else ("rows are checks", "rows are bits")
    return code, {
        "format": stored.format + ", in gzip" * zipped,
        "orientation": ways[bool(transpose)],
        "skipped": list(stored.skipped),
    }


def _listed_bits(line: Line | None, n: int) -> tuple[list[int] | None, list[str]]:
    """AFF3CT counts them from 0. A list that holds `n` must count from 1."""
    if line is None:
        return None, []
    base = int(line.values.max() == n)
    if line.values.min() < base or line.values.max() > n:
        raise ValueError(f"line {line.number}: the information bits must be from 0 to {n - 1}")
    note = f"line {line.number}: the information bits were taken to count from 1"
    return (line.values - base).tolist(), [note] * base


def _read(data: bytes, hints: Hints) -> Parsed:
    if spreadsheet.is_workbook(data):
        text, skipped = spreadsheet.sheet_as_text(data)
        stored = _from_table(read_table(text), hints).noting(skipped=skipped)
        return stored._replace(format=f"{stored.format}, in .xlsx")
    for magic, reader in _BINARY_READERS.items():
        if data.startswith(magic):
            return _from_array(reader(data), hints)
    if matlab.is_mat(data):
        return _from_array(matlab.read_mat(data), hints)
    if matlab.is_version_4(data):
        return _from_array(matlab.read_version_4(data), hints)
    text = as_text(data)
    if variables.is_octave(text):
        return _from_array(variables.read_octave(text), hints)
    if banner := re.search(r"%MatrixMarket(.*)", text, re.IGNORECASE):
        words, table = re.findall(r"[\w-]+", banner[1].lower())[:4], read_table(text)
        stored = tables.read_matrix_market(words, plain_lines(table.rows))
        return stored.noting(table.warnings, table.skipped)
    chosen, warnings, skipped = variables.chosen_variable(text)
    stored = _from_table(read_table(chosen), hints).noting(warnings, skipped)
    return stored._replace(tall=stored.tall or (stored.either_way and alist.COLUMNS_FIRST in text))


def _from_array(stored: Parsed, hints: Hints) -> Parsed:
    array = stored.matrix
    if not (isinstance(array, np.ndarray) and array.ndim == 2 and array.dtype.kind in "iuf"):
        return stored
    with np.errstate(invalid="ignore"):
        share = np.count_nonzero((array == 0) | (array == 1)) / max(array.size, 1)
    if share == 1 or array.size == 0 or (share >= _MOSTLY_BINARY and hints.lifting is None):
        return stored
    inner = shifts.read_shift_array(array, hints).noting(stored.warnings, stored.skipped)
    return inner._replace(format=f"{inner.format}, in {stored.format}")


def _from_table(table: Table, hints: Hints) -> Parsed:
    rows = table.rows
    if len(rows) == len(rows[0].values) == 1:
        raise ValueError(f"line {rows[0].number}: the file holds one number, and no matrix")
    if hints.length is not None:
        return addresses.read_addresses(table, hints)
    if not _is_qc(rows) and not (all(map(is_plain, rows)) and tables.is_sized_lists(rows)):
        table = shifts.with_usual_header(table)
        rows = table.rows
    if not all(map(is_plain, rows)):
        if hints.lifting is None and _binary_share(rows) >= _MOSTLY_BINARY and not _is_qc(rows):
            plain_lines(rows)  # It points out the cell.
        return (shifts.read_qc if _is_qc(rows) else shifts.read_shift_table)(table, hints)
    lines = plain_lines(rows)
    if base_graphs.is_nr_list(lines):
        stored = base_graphs.read_nr_list(lines, hints.lifting)
    elif alist.is_alist(lines):
        stored = alist.read_alist(lines)
    elif _is_qc(rows):
        return shifts.read_qc(table, hints)
    elif tables.is_sized_lists(rows):
        stored = tables.read_sized_lists(lines)
    elif _binary_share((bare := tables.without_dense_labels(table, hints)).rows) == 1 and not (
        hints.lifting and _has_gaps(bare.rows)
    ):
        return tables.read_dense(bare)
    elif hints.lifting is not None:
        is_header = len(rows) > 1 and len(rows[0].cells) == 3 < len(rows[1].cells)
        return (shifts.read_qc if is_header else shifts.read_shift_table)(table, hints)
    elif tables.is_index_pairs(lines):
        stored = tables.read_index_pairs(lines)
    elif (
        len(lines[0].values) > 2
        and addresses.inferred_length(lines)
        and not tables.is_row_lists(lines)
    ):
        return addresses.read_addresses(table, hints)
    else:
        return _from_doubtful(table, lines, hints)
    return stored.noting(table.warnings, table.skipped)


def _from_doubtful(table: Table, lines: list[Line], hints: Hints) -> Parsed:
    """Lists with no header, or else the reader that can best say what is wrong."""
    lengths = [len(line.values) for line in lines]
    if tables.is_row_lists(lines):
        return tables.read_row_lists(lines).noting(table.warnings, table.skipped)
    if lengths[0] == 2:
        return alist.read_alist(lines).noting(table.warnings, table.skipped)
    if lengths[0] == 3 and set(lengths) != {3}:
        return shifts.read_qc(table, hints)
    if flatten(lines)[0].min() >= 0:
        if _binary_share(table.rows) >= _MOSTLY_BINARY:
            return tables.read_dense(table)
        if odd := [line for line in lines if len(line.values) != lengths[0]]:
            raise ValueError(
                f"line {odd[0].number}: no known format fits: the lines differ in length, and "
                f"line {lines[0].number} is not the header of an alist or a .qc file; "
                "DVB addresses need a `length`, and shifts a `lifting`"
            )
    return shifts.read_shift_table(table, hints)


def _binary_share(rows: list[Row]) -> float:
    values = np.concatenate([row.values for row in rows])
    return np.count_nonzero((values == 0) | (values == 1)) / max(len(values), 1)


def _has_gaps(rows: list[Row]) -> bool:
    return len({np.flatnonzero(row.cells != EMPTY).tobytes() for row in rows}) > 1


def _is_qc(rows: list[Row]) -> bool:
    """Whether the first line gives the sizes of the rest."""
    if len(rows) < 2 or len(rows[0].values) != 3 or not is_plain(rows[0]):
        return False
    columns, count, size = rows[0].values.tolist()
    fits = all(len(row.values) <= columns <= len(row.cells) for row in rows[1:])
    return fits and len(rows) - count in (1, 2) and count > 0 and size > 0
