"""Neal's .pchk: 32-bit integers, with minus each row's number before the columns of its ones."""

import numpy as np

from .parsed import Parsed, check_size_at, ones_at

MAGIC = b"\x80\x50\x00\x00"
_HEADER = 3


def read_pchk(data: bytes) -> Parsed:
    words = np.frombuffer(data, "<i4", len(data) // 4).astype(np.int64)
    if len(words) <= _HEADER:
        raise ValueError(f"byte {len(data)}: the .pchk file is truncated in its header")
    m, n = int(words[1]), int(words[2])
    check_size_at("byte 4", m, n)
    ends = np.flatnonzero(words == 0)
    if len(ends) == 0:
        raise ValueError(f"byte {len(data)}: the .pchk file is truncated; it has no closing 0")
    if (end := 4 * (ends[0] + 1)) != len(data):
        raise ValueError(f"byte {end}: the .pchk file goes on after its closing 0")
    body = words[_HEADER:-1]
    if len(body) and body[0] > 0:
        raise ValueError(f"byte {4 * _HEADER}: a column number comes before any row number")
    rows = -body[body < 0][np.cumsum(body < 0) - 1]
    ones = np.flatnonzero(body > 0)
    matrix = ones_at(rows[ones], body[ones], (m, n), 4 * (ones + _HEADER), unit="byte")
    return Parsed(matrix, ".pchk")
