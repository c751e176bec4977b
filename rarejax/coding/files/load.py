"""One way in for every description of a code."""

import numbers
import os
from pathlib import Path
from typing import Any

from ..codes.code import Code, binary_matrix
from ..codes.dvb import in_circulant_order
from ..codes.families import EXAMPLES, FAMILIES, STANDARDS, builtin_code
from . import read_code


def load_code(
    source: Any,
    *,
    lifting: int | None = None,
    transpose: bool | None = None,
    circulant_order: bool = False,
) -> Code:
    """The code in a file, of a built-in name, or of a NumPy or `scipy.sparse` matrix.

    `lifting` is the block size Z of a shift table that does not state it. `transpose` says whether
    the matrix is stored with a row for each bit, or an alist with its rows first. By default the
    longer side of an alist is the bits, and any other file must be no taller than it is wide.
    `circulant_order` puts the checks and parity bits of a DVB-S2 matrix in blocks of 360.

    Bad input raises a `ValueError` whose one line names the source, the place and the cause.
    """
    code = _load(source, lifting, transpose)
    return in_circulant_order(code) if circulant_order else code


def _load(source: Any, lifting: int | None, transpose: bool | None) -> Code:
    if lifting is not None and not (isinstance(lifting, numbers.Integral) and int(lifting) >= 1):
        raise ValueError(f"`lifting` is {lifting!r}, but a block size is a whole number from 1 up")
    if not isinstance(source, str | os.PathLike):
        if isinstance(source, Code):
            _refuse_options(lifting, transpose)
            return source
        _refuse_options(lifting, None)
        matrix = binary_matrix(source)
        return Code(matrix.T if transpose else matrix)
    text = os.fsdecode(source)
    try:
        if os.path.exists(path := os.path.expanduser(text)) or not text:
            return read_code(Path(path), None if lifting is None else int(lifting), transpose)
        if text.partition(":")[0].strip().lower() not in FAMILIES | STANDARDS:
            raise ValueError(f"no such file, nor a built-in code like {EXAMPLES}")
        _refuse_options(lifting, transpose)
        return builtin_code(text)
    except ValueError as error:
        raise ValueError(
            f"{text if text.isprintable() and text else repr(text)}: {error}"
        ) from None


def _refuse_options(lifting: int | None, transpose: bool | None) -> None:
    if lifting is not None:
        raise ValueError("`lifting` applies only to a file of shifts; leave it out")
    if transpose:
        raise ValueError("`transpose` applies only to a file or a matrix; leave it out")
