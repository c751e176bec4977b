"""Writing a parity-check matrix as alist, AFF3CT's .qc or Matrix Market."""

import io
import math
import os
from collections.abc import Iterable

import numpy as np
import scipy

from ...runner.atomic import write_atomically
from ..codes.code import MAX_EDGES, Code
from ..codes.gf2 import row_lists
from .alist import COLUMNS_FIRST


def _lines(rows: Iterable[Iterable[int]]) -> bytes:
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def _alist(code: Code) -> bytes:
    halves = row_lists(code.matrix.T), row_lists(code.matrix)
    degrees = [[len(entries) for entries in half] for half in halves]
    largest = [max(half) for half in degrees]
    lines = [[code.n, code.m], largest, *degrees]
    for half, width in zip(halves, largest, strict=True):
        lines += [[i + 1 for i in entries] + [0] * (width - len(entries)) for entries in half]
    return _lines(lines) + f"{COLUMNS_FIRST}\n".encode() * (code.m > code.n)


def _shift_table(code: Code) -> tuple[np.ndarray, int]:
    """For the largest blocks that are each zero or one shifted identity."""
    (rows, columns), common = code.matrix.tocoo().coords, math.gcd(code.m, code.n, code.edges)
    for size in range(common, 1, -1):
        if common % size == 0 and code.m * code.n <= MAX_EDGES * size**2:
            table = np.full((code.m // size, code.n // size), -1)
            blocks, shifts = (rows // size, columns // size), (columns - rows) % size
            table[blocks] = shifts
            if np.array_equal(table[blocks], shifts) and np.sum(table >= 0) * size == code.edges:
                return table, size
    raise ValueError(
        "Cannot write a .qc file: the matrix is not made of zero blocks and single shifted "
        "identities. Write an alist."
    )


def _qc(code: Code) -> bytes:
    table, size = _shift_table(code)
    sent = ~np.isin(np.arange(code.n), code.punctured).reshape(-1, size)
    flags = [sent[:, 0].astype(int)] * bool(not sent.all() and np.all(sent == sent[:, :1]))
    return _lines([[*table.shape[::-1], size], [], *table, *[[]] * len(flags), *flags])


def _matrix_market(code: Code) -> bytes:
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, code.matrix.astype(np.int32), symmetry="general")
    return stream.getvalue()


WRITERS = {"alist": _alist, "qc": _qc, "mtx": _matrix_market}


def write_code(code: Code, path: str | os.PathLike[str], format: str) -> list[str]:
    """Returns what the format has no place for."""
    write_atomically(path, WRITERS[format](code))
    size = _shift_table(code)[1] if format == "qc" else 0
    by_blocks = size and set(np.bincount(code.punctured // size).tolist()) <= {0, size}
    lost = {
        "punctured bits": len(code.punctured) and not by_blocks,
        "shortened bits": len(code.shortened),
        "repeated bits": code.repeats.max() > 1,
        "interleaver": code.interleaved,
        "information bits": code.info_bits or code.message_errors,
    }
    return [name for name, is_lost in lost.items() if is_lost]


def write_alist(code: Code, path: str | os.PathLike[str]) -> None:
    """Write the matrix as MacKay does: columns first, padded with zeros.

    With more checks than bits, a last line of comment says which way round it is. The format has
    no place for punctured or shortened bits.
    """
    write_code(code, path, "alist")
