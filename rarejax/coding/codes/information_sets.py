"""Stern's search for light codewords, on information sets that follow the Tanner graph.

The search finds a word when it has at most four ones on the information set. A light word of a
sparse code is a tight cluster in the graph, so the redundant bits are taken from one region of
the graph, where a whole word may fit, instead of uniformly.
"""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from . import gf2

_MAX_COLUMNS = 4096  # Of a longer code, one round sees only this much of its region.
_MAX_FREE = 510  # So that a window has at most 16 bits.
_ALL_PAIRS = 200
_SPLITS = 3
_MAX_STEPS = 32
_MAX_MATCHES = 2**17


def _regional_order(rng: np.random.Generator, matrix: scipy.sparse.csr_array) -> np.ndarray:
    """The bits, hottest first, once random heat has spread for a random time."""
    n = matrix.shape[1]
    row_degrees = np.maximum(np.diff(matrix.indptr), 1)
    degrees = np.maximum(np.bincount(matrix.indices, minlength=n), 1)
    heat = 1e-3 * rng.normal(size=n)
    heat[rng.integers(n, size=rng.integers(3))] = 1
    transposed = matrix.T
    for _ in range(int(_MAX_STEPS ** rng.random() ** 0.5)):
        heat = (transposed @ (matrix @ heat / row_degrees)) / degrees
    # Light words favour bits of low degree. The jitter keeps a small graph from repeating itself.
    place = np.argsort(np.argsort(-heat)) / n + 0.1 * rng.random() ** 2 * rng.normal(size=n)
    return np.argsort(place + rng.random() ** 2 * np.log(degrees))


@functools.lru_cache(16)
def _pairs(count: int) -> np.ndarray:
    """Every choice of up to two of 1 to `count`, fewest first, one a column; 0 is no choice."""
    return np.c_[[0, 0], np.array(np.triu_indices(count + 1, 1))]


def _matches(left: np.ndarray, right: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices `(i, j)` with `left[i] == right[j]`, for keys below `size`."""
    counts = np.bincount(right, minlength=size)
    each = counts[left]
    each = each[: np.searchsorted(np.cumsum(each), _MAX_MATCHES) + 1]
    first = (np.cumsum(counts) - counts)[left[: len(each)]]
    i = np.repeat(np.arange(len(each)), each)
    within = np.arange(len(i)) + (first - (np.cumsum(each) - each))[i]
    return i, np.argsort(right, kind="stable")[within]


def _candidates(
    rng: np.random.Generator, rows: np.ndarray, count: int, base: int
) -> Iterator[list[np.ndarray]]:
    """Choices among rows 1 to `count` whose sum with row `base` may be light. Row 0 is blank.

    Most are a pair from each of two halves, matched so that the sum vanishes on a window of bits.
    """
    yield list(_pairs(count)) if count <= _ALL_PAIRS else [np.arange(count + 1)]
    # A window should be cold, so late in the order, and near half ones, so that it sorts well.
    balanced = np.flatnonzero(np.abs(rows.mean(axis=0) - 0.5) < 0.2)
    for _ in range(_SPLITS):
        halves = np.array_split(1 + rng.permutation(count), 2)
        left, right = (np.r_[0, half][_pairs(len(half))] for half in halves)
        length = right.shape[1].bit_length() + 1
        window = rng.permutation(balanced[-4 * length :])[:length]
        keys = rows[:, window] @ (1 << np.arange(len(window), dtype=np.uint16))
        left_keys = keys[left[0]] ^ keys[left[1]] ^ keys[base]
        i, j = _matches(left_keys, keys[right[0]] ^ keys[right[1]], 1 << len(window))
        yield [left[0][i], left[1][i], right[0][j], right[1][j]]


def search_round(
    rng: np.random.Generator,
    matrix: scipy.sparse.csr_array,
    max_weight: int,
    limit: int,
    through: int | None,
) -> list[np.ndarray]:
    """The lightest words that one information set reveals, as bit numbers."""
    order = _regional_order(rng, matrix)[:_MAX_COLUMNS]
    if through is not None:
        order = np.r_[order[order != through], through]  # Last, so that it is free if it can be.
    region = matrix[:, order]
    reduced, pivots = gf2.row_basis(region[np.diff(region.indptr) > 0].toarray())
    free = np.setdiff1d(np.arange(len(order)), pivots)
    if len(free) == 0 or (through is not None and order[free[-1]] != through):
        return []
    free = np.r_[free[:-1][: _MAX_FREE - 1], free[-1]]
    free = np.r_[-1, free]
    rows = np.ascontiguousarray(reduced[np.argsort(pivots)].T[free])
    rows[0], pivots = 0, np.sort(pivots)
    count, base = (len(free) - 1, 0) if through is None else (len(free) - 2, len(free) - 1)
    packed = gf2.pack(rows)
    found = []
    for choices in _candidates(rng, rows, count, base):
        sums = np.take(packed ^ packed[base], choices[0], axis=0)
        for choice in choices[1:]:
            sums ^= np.take(packed, choice, axis=0)
        weights = np.einsum("ij->i", np.bitwise_count(sums), dtype=np.int16) + (base > 0)
        for choice in choices:
            weights += choice > 0
        light = np.flatnonzero((weights > 0) & (weights <= max_weight))
        light = light[np.argsort(weights[light], kind="stable")[:limit]]
        words = np.zeros((len(light), len(order)), bool)
        words[:, pivots] = gf2.unpack(sums[light], len(pivots))
        for choice in (*choices, np.full(len(sums), base)):
            words[np.arange(len(light)), free[choice[light]]] |= choice[light] > 0
        found += [np.sort(order[word]) for word in words]
    return found
