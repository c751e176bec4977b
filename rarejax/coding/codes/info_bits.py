"""The bits on which errors are counted."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

InfoBits = int | str | Sequence[int]  # So many first bits, "last:K", or a list of bits from 0.


def counted_bits(info_bits: Any, n: int) -> np.ndarray:
    """The bits that `info_bits` names, in rising order."""
    ends = (
        re.fullmatch(r"(first|last):(\d{1,9})", info_bits) if isinstance(info_bits, str) else None
    )
    if ends or isinstance(info_bits, numbers.Integral):
        count = int(ends[2] if ends else info_bits)
        if not 1 <= count <= n:
            raise ValueError(f"`info_bits` counts errors on {count} bits, but the code has {n}.")
        return np.arange(count) + (n - count if ends and ends[1] == "last" else 0)
    bits = np.asarray(info_bits)
    if bits.ndim != 1 or bits.size == 0 or bits.dtype.kind not in "iu":
        raise ValueError(
            f"`info_bits` is {info_bits!r:.40}. Give a whole number K for the first K bits, "
            '"last:K", or a list of bit numbers.'
        )
    if len(outside := bits[(bits < 0) | (bits >= n)]):
        raise ValueError(f"`info_bits` holds bit {outside[0]}, but the code has 0 to {n - 1}.")
    return np.unique(bits)


def checked_info_bits(info_bits: Any, n: int) -> InfoBits:
    """The shortest way to name these bits, so that equal sets give equal settings."""
    bits = counted_bits(info_bits, n)
    if bits[-1] == len(bits) - 1:
        return len(bits)
    return f"last:{len(bits)}" if bits[0] == n - len(bits) else tuple(bits.tolist())
