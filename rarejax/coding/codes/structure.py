"""Facts about a code's Tanner graph: degrees, girth and symmetry."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .code import Code
from .gf2 import row_lists

_PROBED_ROWS = 16


def describe(code: Code) -> dict[str, Any]:
    """The code's sizes and structure, ready for JSON. `punctured` and `shortened` are counts."""

    def histogram(degrees: np.ndarray) -> dict[int, int]:
        values, counts = np.unique(degrees, return_counts=True)
        return dict(zip(values.tolist(), counts.tolist(), strict=True))

    return {
        "n": code.n,
        "m": code.m,
        "rank": code.rank,
        "k": code.k,
        "rate": code.rate,
        "edges": code.edges,
        "column_degrees": histogram(np.bincount(code.matrix.indices, minlength=code.n)),
        "row_degrees": histogram(np.diff(code.matrix.indptr)),
        "girth": girth(code),
        "punctured": len(code.punctured),
        "shortened": len(code.shortened),
        "warnings": list(code.warnings),
    }


def girth(code: Code) -> int | None:
    """The length of the shortest cycle, or None if there is no cycle.

    Each check is searched from and then deleted, along with any tree that this leaves hanging.
    """
    neighbours = [{code.m + bit for bit in row} for row in row_lists(code.matrix)]
    neighbours += map(set, row_lists(code.matrix.T))

    def delete(nodes: list[int]) -> None:
        while nodes:
            node = nodes.pop()
            while neighbours[node]:
                other = neighbours[node].pop()
                neighbours[other].remove(node)
                if len(neighbours[other]) == 1:
                    nodes.append(other)

    delete([node for node, others in enumerate(neighbours) if len(others) == 1])
    shortest = math.inf
    for root in range(code.m):
        inner, level, depth = {root}, neighbours[root], 2
        while level and 2 * depth < shortest:
            outer = set().union(*(neighbours[node] for node in level)) - inner
            if len(outer) < sum(len(neighbours[node]) - 1 for node in level):  # Two paths met.
                shortest = 2 * depth
            inner, level, depth = level, outer, depth + 1
        if shortest == 4:
            break
        delete([root])
    return None if shortest == math.inf else int(shortest)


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
        return (moved[np.argsort(moved @ labels)] != in_order).nnz == 0 and all(
            np.array_equal(np.sort(image[unsent]), unsent)
            for unsent in (code.punctured, code.shortened)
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
