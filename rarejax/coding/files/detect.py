"""Tell a file's format from its content, and settle which side of its matrix is the bits."""

import re
from pathlib import Path

import numpy as np

from ..codes.code import Code, binary_matrix
from . import alist, arrays, matlab, pchk, shifts, tables
from .parsed import MAX_BYTES, Parsed
from .text import Line, decode, flatten, numeric_lines

_BINARY_READERS = {
    pchk.MAGIC: pchk.read_pchk,
    b"\x93NUMPY": arrays.read_npy,
    b"PK\x03\x04": arrays.read_npz,
}


def read_code(path: Path, lifting: int | None, transpose: bool | None) -> Code:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror or error}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is over the limit of {MAX_BYTES >> 20} MiB")
    stored = _read(data, lifting)
    matrix = binary_matrix(stored.matrix)
    m, n = matrix.shape
    if transpose is None and m > n:
        if not stored.either_way:
            raise ValueError(
                f"the matrix has more rows than columns ({m} x {n}), so it may be stored "
                "transposed; set `transpose` to say whether it is"
            )
        transpose = True
    if transpose and stored.punctured:
        raise ValueError("the file says which columns are punctured, so it cannot be transposed")
    return Code(
        matrix.T if transpose else matrix,
        name=path.name,
        punctured=stored.punctured,
        warnings=stored.warnings,
    )


def _read(data: bytes, lifting: int | None) -> Parsed:
    for magic, reader in _BINARY_READERS.items():
        if data.startswith(magic):
            return _unlifted(reader(data), lifting)
    if matlab.is_mat(data):
        return _unlifted(matlab.read_mat(data), lifting)
    text = decode(data)
    lines = numeric_lines(text)
    if banner := re.search(r"%MatrixMarket(.*)", text, re.IGNORECASE):
        words = re.findall(r"[\w-]+", banner[1].lower())[:4]
        return _unlifted(tables.read_matrix_market(words, lines), lifting)
    if len(lines) == len(lines[0].values) == 1:
        raise ValueError(f"line {lines[0].number}: the file holds one number, and no matrix")
    if shifts.is_nr_table(lines):
        return shifts.read_nr_table(lines, lifting)
    for body in (lines, tables.without_labels(lines)):
        if _is_binary(body, 1.0) and not _is_alist(lines):
            return _unlifted(tables.read_dense(body), lifting)
    if len(lines[0].values) == 2:
        return _unlifted(alist.read_alist(lines), lifting)
    if len(lines[0].values) == 3 and len(lines) > 1:
        columns, rows, order = lines[0].values
        if [len(line.values) for line in lines[1:4]] == [2, columns, rows]:
            raise ValueError(
                f"line {lines[0].number}: this is an alist over GF({order}); "
                "only binary codes are supported"
            )
        is_table = all(len(line.values) == 3 for line in lines)
        if (columns == 3 and len(lines) - rows in (1, 2)) or not (
            is_table or tables.is_row_lists(lines)
        ):
            return shifts.read_qc(lines, lifting)
    if lifting is None and flatten(lines)[0].min() >= 0:
        if _is_binary(lines, 0.9):
            return tables.read_dense(lines)  # It points out the values that are not 0 or 1.
        if tables.is_row_lists(lines):
            return tables.read_row_lists(lines)
        if odd := [line for line in lines if len(line.values) != len(lines[0].values)]:
            raise ValueError(
                f"line {odd[0].number}: no known format fits: the lines differ in length, and "
                f"line {lines[0].number} is not the header of an alist or a .qc file"
            )
    return shifts.read_shift_table(lines, lifting)


def _is_binary(lines: list[Line], share: float) -> bool:
    values = flatten(lines)[0]
    return len(values) > 0 and bool(np.mean((values == 0) | (values == 1)) >= share)


def _is_alist(lines: list[Line]) -> bool:
    lengths = [len(line.values) for line in lines[:4]]
    return len(lines) > 4 and lengths == [2, 2, *lines[0].values] and lengths != [2] * 4


def _unlifted(stored: Parsed, lifting: int | None) -> Parsed:
    if lifting is not None:
        raise ValueError("the file holds a whole matrix, not shifts; leave `lifting` out")
    return stored
