"""Bits in words of 32, the first bit lowest, in JAX or in NumPy."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, UInt32

from ...core.logspace import namespace

WORD = 32
_PLACES = np.arange(WORD, dtype=np.uint32)


def packed(bits: Any) -> Any:
    """The last axis as words. The last word is filled with zeros."""
    xp, (*batch, n) = namespace(bits), bits.shape
    filled = xp.pad(bits, [*[(0, 0)] * len(batch), (0, -n % WORD)])
    if xp is np:
        return np.packbits(filled, axis=-1, bitorder="little").view("<u4")
    return xp.sum(
        filled.reshape(*batch, -1, WORD).astype(np.uint32) << _PLACES, axis=-1, dtype=np.uint32
    )


def unpacked(words: UInt32[Array, " words"], n: int) -> Bool[Array, " n"]:
    return (words[:, None] >> _PLACES & 1 > 0).ravel()[:n]
