"""Numeric and sparse matrices in MATLAB's .mat files, of versions 4 to 7.

SciPy reads version 4, which it does in Python. In its compiled reader of the later versions, one
damaged byte can crash the interpreter.
"""

import io
import math
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
import scipy.sparse

from ..codes.code import check_size
from .arrays import check_compressed
from .parsed import MAX_BYTES, Parsed, choose_array

_HEADER, _OLD_HEADER = 128, 20
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _DENSE_CLASSES = 5, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


def is_mat(data: bytes) -> bool:
    return data[_HEADER - 4 : _HEADER] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, int, memoryview]]:
    """The offset, type and content of each tagged element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = np.frombuffer(data, order + "u4", 2, at).tolist()
        start, step = at + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # A short element shares its 8 bytes with its tag.
            kind, size, start, step = kind & 0xFFFF, min(kind >> 16, 4), at + 4, 8
        if start + size > len(data):
            raise ValueError(f"an element of {size} bytes is cut short")
        yield at, kind, data[start : start + size]
        at += step


def _numbers(kind: int, content: memoryview, order: str) -> np.ndarray:
    if kind not in _NUMBERS or len(content) % np.dtype(_NUMBERS[kind]).itemsize:
        raise ValueError("a list of numbers is damaged")
    return np.frombuffer(content, order + _NUMBERS[kind])


def _variable(content: memoryview, order: str) -> dict[str, Any]:
    """The variable under its name, or nothing if it is not a real matrix."""
    parts = [(kind, part) for _, kind, part in _elements(content, order)]
    if not parts or parts[0][0] != 6 or len(parts[0][1]) != 8:
        raise ValueError("the flags of a variable are damaged")
    flags = int(_numbers(*parts[0], order)[0])
    sparse = flags & 0xFF == _SPARSE_CLASS
    if flags & _COMPLEX_FLAG or not (sparse or flags & 0xFF in _DENSE_CLASSES):
        return {}
    if len(parts) != (6 if sparse else 4) or parts[1][0] != 5:
        raise ValueError("a variable is damaged")
    shape, name = _numbers(*parts[1], order).tolist(), bytes(parts[2][1]).decode("latin-1")
    if len(shape) != 2 or min(shape) < 1 or not name:
        return {}
    if not sparse:
        values = _numbers(*parts[3], order)
        if len(values) != math.prod(shape):
            raise ValueError(f"{name!r} has shape {shape} but {len(values)} values")
        return {name: values.reshape(shape, order="F")}
    check_size(*shape)
    rows, pointers = _numbers(*parts[3], order), _numbers(*parts[4], order)
    check_compressed(rows, pointers, shape[1], shape[0])
    # MATLAB tags the values of a logical matrix as doubles, but writes a byte for each.
    as_bytes = flags & _LOGICAL_FLAG and len(parts[5][1]) < 8 * int(pointers[-1])
    values = _numbers(2 if as_bytes else parts[5][0], parts[5][1], order)
    if len(values) < (count := int(pointers[-1])):
        raise ValueError(f"{name!r} has {count} entries but {len(values)} values")
    arrays = values[:count].astype(float), rows[:count].astype(int), pointers.astype(int)
    return {name: scipy.sparse.csc_array(arrays, tuple(shape))}


def read_mat(data: bytes) -> Parsed:
    if 2 in data[_HEADER - 4 : _HEADER - 2]:
        raise ValueError("a version 7.3 .mat file is HDF5, which is not read; save it with -v7")
    order = _BYTE_ORDERS[data[_HEADER - 2 : _HEADER]]
    variables: dict[str, Any] = {}
    place, room = _HEADER, MAX_BYTES
    try:
        for at, kind, content in _elements(memoryview(data)[_HEADER:], order):
            place = _HEADER + at
            if kind == _COMPRESSED:
                inflater = zlib.decompressobj()
                unpacked = inflater.decompress(content, room + 1)
                if (room := room - len(unpacked)) < 0:
                    raise ValueError(f"it unpacks to over the limit of {MAX_BYTES >> 20} MiB")
                if not inflater.eof or len(unpacked) < 8:
                    raise ValueError("a compressed variable is cut short")
                _, kind, content = next(_elements(memoryview(unpacked), order))
            if kind != _MATRIX:
                raise ValueError(f"an element of type {kind} is not a variable")
            variables |= _variable(content, order)
    except (ValueError, zlib.error) as error:
        raise ValueError(f"from byte {place} of the .mat file: {error}") from None
    return choose_array(variables, ".mat")


def is_version_4(data: bytes) -> bool:
    """It has no mark, but begins with a type, two sizes, a flag and a name's length."""
    if len(data) < _OLD_HEADER:
        return False
    headers = (np.frombuffer(data, order + "u4", 5) for order in "<>")
    return any(kind < 2000 and flag < 2 and 1 < name < 256 for kind, _, _, flag, name in headers)


def read_version_4(data: bytes) -> Parsed:
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy raises many kinds.
        cause = " ".join(str(error).split())[:80]
        raise ValueError(f"the version 4 .mat file is damaged: {cause!r}") from None
    numeric = {name: x for name, x in variables.items() if x.dtype.kind in "biuf"}
    return choose_array(numeric, "version 4 .mat")
