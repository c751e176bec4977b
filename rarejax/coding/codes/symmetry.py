"""Cyclic automorphisms of a Tanner graph."""

import itertools
import math

import numpy as np
import scipy.sparse

from .code import Code

_PROBED_ROWS = 16
_ODD_COLUMNS = 2  # One edge that is missing spoils its own column, and the one that maps to it.


def _rotate(bits: np.ndarray, size: int, stride: int) -> np.ndarray:
    """Step the middle index of bits that are laid out as `(blocks, size, stride)`."""
    return bits + np.where(bits // stride % size == size - 1, stride * (1 - size), stride)


def _labels(code: Code) -> np.ndarray:
    """A random number for each bit, so that their sums tell sets of bits apart."""
    return np.random.default_rng(0).integers(2**64, size=code.n, dtype=np.uint64)


def cyclic_symmetry(code: Code) -> np.ndarray:
    """An automorphism of the Tanner graph that sends bit `i` to `result[i]`; at worst the identity.

    It has the largest order found among rotations of blocks, contiguous or interleaved, and all
    its cycles have that length. Punctured and shortened bits stay so.
    """
    matrix, bits = code.matrix, np.arange(code.n)
    labels = _labels(code)
    hashes = matrix @ labels
    known, in_order = set(hashes.tolist()), matrix[np.argsort(hashes)]
    probe = matrix[np.linspace(0, code.m - 1, _PROBED_ROWS).astype(int)]
    probe = probe[np.diff(probe.indptr) > 0]

    def is_likely(size: int, stride: int) -> bool:
        moved = labels[_rotate(probe.indices, size, stride)]
        return known.issuperset(np.add.reduceat(moved, probe.indptr[:-1]).tolist())

    def is_automorphism(image: np.ndarray) -> bool:
        moved = matrix[:, image]
        return (moved[np.argsort(moved @ labels)] != in_order).nnz == 0 and _keeps_unsent_bits(
            code, image
        )

    divisors = (bits[code.n % (bits + 1) == 0] + 1).tolist()
    best, order = bits, 1
    for size in reversed(divisors[1:]):
        for stride in divisors:
            # Commuting rotations of coprime orders generate one larger cyclic group.
            if math.gcd(size, order) == 1 and code.n % (size * stride) == 0:
                if not is_likely(size, stride):
                    continue
                image = _rotate(bits, size, stride)
                if np.array_equal(image[best], best[image]) and is_automorphism(image):
                    best, order = image[best], order * size
    return best


def keeps_row_order(code: Code, image: np.ndarray) -> bool:
    """Whether an automorphism keeps the order of the checks at every bit, as layers need."""
    labels = _labels(code)
    own, moved = (
        scipy.sparse.csc_array(m).sorted_indices() for m in (code.matrix, code.matrix[:, image])
    )
    return np.array_equal(
        (code.matrix @ labels[image])[own.indices], (code.matrix @ labels)[moved.indices]
    )


def near_symmetry(code: Code) -> np.ndarray:
    """Like `cyclic_symmetry`, but from a rotation of the rows, and wrong in an edge or two.

    It finds the 360-fold symmetry of DVB-S2, whose parity bits are laid out unlike the others and
    whose accumulator lacks the one edge that would close it.
    """
    labels = np.random.default_rng(0).integers(2**64, size=code.m, dtype=np.uint64)
    columns, rows, bits = code.matrix.T.tocsr(), np.arange(code.m), np.arange(code.n)
    hashes = columns @ labels
    order = np.argsort(hashes)
    probe = columns[np.linspace(0, code.n - 1, 2 * _PROBED_ROWS).astype(int)]

    def found(moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = order[np.searchsorted(hashes[order], moved) % code.n]
        return places, hashes[places] == moved

    divisors = (rows[code.m % (rows + 1) == 0] + 1).tolist()
    for size in (size for size in reversed(divisors[1:]) if code.n % size == 0):
        for stride in (stride for stride in divisors if code.m % (size * stride) == 0):
            turned = _rotate(rows, size, stride)
            if np.sum(~found(probe @ labels[turned])[1]) > _ODD_COLUMNS:
                continue
            image, matched = found(columns @ labels[turned])
            odd, spare = np.flatnonzero(~matched), np.setdiff1d(bits, image[matched])
            if not len(odd) == len(spare) <= _ODD_COLUMNS:
                continue
            for choice in itertools.permutations(spare):
                image[odd] = choice
                if _has_only_cycles_of(image, size) and _keeps_unsent_bits(code, image):
                    return image
    return bits


def _has_only_cycles_of(image: np.ndarray, size: int) -> bool:
    power, bits = image, np.arange(len(image))
    for _ in range(size - 1):
        if np.any(power == bits):
            return False
        power = image[power]
    return np.array_equal(power, bits)


def _keeps_unsent_bits(code: Code, image: np.ndarray) -> bool:
    return all(
        np.array_equal(np.sort(image[bits]), bits) for bits in (code.punctured, code.shortened)
    )
