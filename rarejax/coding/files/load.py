"""One way in for every description of a code."""

import os
from pathlib import Path
from typing import Any

from ..codes.code import Code, binary_matrix
from ..codes.dvb import in_circulant_order
from ..codes.families import EXAMPLES, FAMILIES, STANDARDS, builtin_code
from ..codes.polar import PolarCode
from .detect import read_code
from .frozen_bits import read_frozen_bits
from .parsed import Hints

POLAR_OPTIONS = ("crc", "frozen", "design_ebn0_db", "systematic")


def load_code(
    source: Any,
    *,
    lifting: int | None = None,
    transpose: bool | None = None,
    shift_scaling: str | None = None,
    length: int | None = None,
    labels: str | None = None,
    circulant_order: bool = False,
    crc: str | int | None = None,
    frozen: Any = None,
    design_ebn0_db: float | None = None,
    systematic: bool | None = None,
) -> Code:
    """The code in a file, of a built-in name, or of a NumPy or `scipy.sparse` matrix.

    Bad input raises a `ValueError` whose one line names the source, the place and the cause.

    Args:
        lifting: The block size Z of a table of shifts that does not state it.
        transpose: Whether the matrix is stored with a row for each bit, or an alist with its rows
            first. By default an alist's rank decides, and any other file must be no taller than
            it is wide.
        shift_scaling: How a shift s becomes one for Z: "mod" for s mod Z, or "floor:96" for
            floor(s Z / 96).
        length: The bits of a code that is given as a DVB table of addresses.
        labels: Which of a table's "rows" and "columns" are numbered, or "both" or "none".
        circulant_order: Put the checks and parity bits of a DVB-S2 matrix in blocks of 360.
        crc: A polar code's CRC: crc6, crc11, crc16, crc24a, crc24b, crc24c, crc32, or a polynomial
            with its leading term, such as 0xe21 or "x^6+x^5+1".
        frozen: A polar code's frozen bits: a list, a mask, an order of all bits, or a file of one.
        design_ebn0_db: Choose the frozen bits by the Gaussian approximation at this Eb/N0. By
            default they are 5G's up to 1024 bits, and a longer code's `design` states its point.
        systematic: A polar code's message and CRC are bits of the codeword, as in AFF3CT.

    >>> load_code("wifi:648:5/6").k
    540
    """
    code, _ = code_and_reading(source, Hints(lifting, transpose, shift_scaling, length, labels))
    polar = zip(POLAR_OPTIONS, (crc, frozen, design_ebn0_db, systematic), strict=True)
    code = _with_polar_options(code, {name: x for name, x in polar if x is not None})
    return in_circulant_order(code) if circulant_order else code


def _with_polar_options(code: Code, options: dict[str, Any]) -> Code:
    if not options:
        return code
    try:
        if not isinstance(code, PolarCode):
            raise ValueError(f"`{next(iter(options))}` applies only to polar:N:K; leave it out")
        if isinstance(options.get("frozen"), str | os.PathLike):
            options["frozen"] = read_frozen_bits(options["frozen"], code.n)
        return code.with_options(**options)
    except ValueError as error:
        raise ValueError(f"{code.name or 'the matrix'}: {error}") from None


def code_and_reading(source: Any, hints: Hints) -> tuple[Code, dict[str, Any]]:
    """The second says how a file was read, and is empty for any other source."""
    if isinstance(source, Code):
        hints.refuse_unused("a `Code`")
        return source, {}
    if not isinstance(source, str | os.PathLike):
        hints.refuse_unused("a matrix", ["transpose"])
        matrix = binary_matrix(source)
        return Code(matrix.T if hints.transpose else matrix), {}
    text = os.fsdecode(source)
    try:
        if os.path.exists(path := os.path.expanduser(text)) or not text:
            return read_code(Path(path), hints)
        if text.partition(":")[0].strip().lower() not in FAMILIES | STANDARDS:
            raise ValueError(f"no such file, nor a built-in code like {EXAMPLES}")
        hints.refuse_unused("a built-in code")
        return builtin_code(text), {}
    except ValueError as error:
        raise ValueError(
            f"{text if text.isprintable() and text else repr(text)}: {error}"
        ) from None
