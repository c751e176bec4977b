"""The lightest codewords of a polar code, from its structure.

Without its CRC, the lightest words are *flats*: sets of bits whose indices form an affine subspace.
Each is the image of a row of G under a triangular map of the indices (Bardet, Dragoi, Otmani and
Tillich, 2016). The next lightest are mostly sums of two flats (Kasami and Tokura, 1970).
"""

import numpy as np
from jaxtyping import Int, UInt64

from .polar import PolarCode

_MOST_BITS = 2**23  # In all the flats of one size, or all their pairs. The list is cut there.
_REPEATS = 8  # A word can be a sum of two flats in several ways.


def _images(row: int, levels: int, most: int) -> Int[np.ndarray, "flats weight"]:
    """Each map that adds a digit of the row's index, or 1, to a higher spare digit doubles them."""
    flats = np.flatnonzero(np.arange(2**levels) & ~row == 0).astype(np.uint16)[None]
    for spare in (digit for digit in range(levels) if not row >> digit & 1):
        for source in [None, *(digit for digit in range(spare) if row >> digit & 1)]:
            if 2 * flats.size <= most:
                added = 1 if source is None else flats >> source & 1
                flats = np.concatenate([flats, flats ^ added << spare])
    return flats


def _flats(code: PolarCode, dimension: int) -> Int[np.ndarray, "flats weight"]:
    rows = [int(row) for row in np.flatnonzero(~code.frozen) if int(row).bit_count() == dimension]
    found, room = [np.zeros((0, 2**dimension), np.uint16)], _MOST_BITS
    for row in reversed(rows):  # Those with few images first, which leaves the others their room.
        found.append(_images(row, code.n.bit_length() - 1, room))
        room -= found[-1].size
    return np.concatenate(found)


def _sums_of_two(
    flats: Int[np.ndarray, "flats weight"], syndromes: np.ndarray, limit: int
) -> list[np.ndarray]:
    """Those of flats that fail the same checks."""
    order = np.argsort(syndromes, kind="stable")
    flats, syndromes, room = flats[order], syndromes[order], _MOST_BITS
    words: list[np.ndarray] = []
    for gap in range(1, len(flats)):
        alike = np.flatnonzero(syndromes[gap:] == syndromes[:-gap])
        both = np.sort(np.hstack([flats[alike], flats[alike + gap]]), axis=1)
        twice = np.pad(both[:, 1:] == both[:, :-1], ((0, 0), (1, 1)))
        once = ~(twice[:, 1:] | twice[:, :-1])
        words += [both[i, once[i]] for i in np.argsort(once.sum(axis=1), kind="stable")[:limit]]
        words = sorted(words, key=len)[: _REPEATS * limit]
        if not len(alike) or (room := room - both.size) < 0:
            break
    return words


def light_polar_words(
    code: PolarCode, hashes: UInt64[np.ndarray, " n"], limit: int
) -> list[list[int]]:
    """The bits of up to `limit` codewords, lightest first. The list may lack some.

    They have up to twice the least weight of the code without its CRC. `hashes` are those of the
    matrix's columns, which cancel over a codeword.
    """
    least = int(np.bitwise_count(np.flatnonzero(~code.frozen)).min())
    words: list[np.ndarray] = []
    for dimension in (least, least + 1):
        flats = _flats(code, dimension)
        syndromes = np.bitwise_xor.reduce(hashes[flats], axis=1)
        words += [*np.sort(flats[syndromes == 0][:limit], axis=1)]
        if dimension == least:
            if len(words) == limit:
                break
            words += _sums_of_two(flats, syndromes, limit)
    distinct = {word.tobytes(): word for word in sorted(words, key=len)}
    return [word.tolist() for word in list(distinct.values())[:limit]]
