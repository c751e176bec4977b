"""NumPy's .npy and .npz, and the .npz of `scipy.sparse.save_npz`. Nothing is ever unpickled."""

import io
import math
import tokenize
import warnings
import zipfile
import zlib

import numpy as np
import scipy.sparse

from ..codes.code import check_size
from .parsed import MAX_BYTES, Parsed, choose_array

_HEADER_ERRORS = (ValueError, TypeError, IndexError, SyntaxError, tokenize.TokenError)
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OverflowError)


def _array(data: bytes, place: str) -> np.ndarray:
    """A view of the bytes, so a header that claims too much allocates nothing."""
    stream = io.BytesIO(data)
    formats = np.lib.format
    try:
        old = formats.read_magic(stream) == (1, 0)
        with warnings.catch_warnings(action="ignore"):
            read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
            shape, fortran, dtype = read(stream)
    except _HEADER_ERRORS:
        raise ValueError(f"{place}: the .npy header is damaged") from None
    if dtype.hasobject:
        raise ValueError(
            f"{place}: it holds pickled objects, which are never loaded; "
            "save a numeric array, or use scipy.sparse.save_npz"
        )
    body = data[stream.tell() :]
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(body) or not body:
        raise ValueError(
            f"{place}: the header promises {dtype} values of shape {shape}, "
            f"but {len(body)} bytes follow"
        )
    return np.frombuffer(body, dtype).reshape(shape, order="F" if fortran else "C")


def read_npy(data: bytes) -> Parsed:
    return Parsed(_array(data, "byte 0"), ".npy")


def _members(data: bytes) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [
                member
                for member in archive.infolist()
                if member.filename.endswith(".npy")
                and member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            ]
            if (size := sum(member.file_size for member in members)) <= MAX_BYTES:
                return {m.filename[:-4]: archive.open(m).read(m.file_size + 1) for m in members}
    except _ZIP_ERRORS as error:
        raise ValueError(f"the zip archive is damaged: {str(error)[:80]!r}") from None
    raise ValueError(f"it unpacks to {size} bytes, over the limit of {MAX_BYTES >> 20} MiB")


def read_npz(data: bytes) -> Parsed:
    arrays = {name: _array(part, f"array {name!r}") for name, part in _members(data).items()}
    if not arrays:
        raise ValueError(
            "the zip archive holds no NumPy array; save a spreadsheet as .xlsx or as CSV"
        )
    if {"format", "shape", "data"} <= arrays.keys():
        return Parsed(_sparse(arrays), "sparse .npz")
    return choose_array(arrays, ".npz")


def check_compressed(indices: np.ndarray, pointers: np.ndarray, lines: int, length: int) -> None:
    """SciPy's compiled code trusts these arrays, so they are checked before it sees them."""
    if not (
        all(x.ndim == 1 and x.dtype.kind in "iu" for x in (indices, pointers))
        and len(pointers) == lines + 1
        and pointers[0] == 0
        and np.all(pointers[:-1] <= pointers[1:])
        and pointers[-1] <= len(indices)
        and np.all((indices[: pointers[-1]] >= 0) & (indices[: pointers[-1]] < length))
    ):
        raise ValueError("the index arrays of the sparse matrix are damaged")


def _sparse(arrays: dict[str, np.ndarray]) -> scipy.sparse.sparray:
    shape, values = arrays["shape"], arrays["data"]
    if shape.shape != (2,) or shape.dtype.kind not in "iu" or values.dtype.kind not in "biuf":
        raise ValueError("arrays 'shape' and 'data': they are not those of a real matrix")
    m, n = shape.tolist()
    check_size(m, n, values.size)
    layout = arrays["format"].tobytes().replace(b"\0", b"").decode("latin-1")
    values = values.astype(float)
    if layout in ("csr", "csc") and {"indices", "indptr"} <= arrays.keys():
        indices, pointers = arrays["indices"], arrays["indptr"]
        check_compressed(indices, pointers, *((m, n) if layout == "csr" else (n, m)))
        build = scipy.sparse.csr_array if layout == "csr" else scipy.sparse.csc_array
        return build((values, indices.astype(int), pointers.astype(int)), (m, n))
    coords = arrays.get("coords", [arrays[name] for name in ("row", "col") if name in arrays])
    paired = np.shape(coords) == (2, values.size)
    if layout == "coo" and paired and all(x.dtype.kind in "iu" for x in coords):
        return scipy.sparse.coo_array((values, tuple(x.astype(int) for x in coords)), (m, n))
    raise ValueError(
        f"array 'format': cannot read this {layout[:10]!r} matrix; save it as CSR, CSC or COO"
    )
