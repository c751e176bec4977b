"""Linear algebra over GF(2), on rows packed 64 bits to a word."""

import numpy as np
import scipy.sparse

_MAX_DENSE_BITS = 2**32


def pack(bits: np.ndarray) -> np.ndarray:
    """Words along the last axis, in which bit `j` is bit `j % 64` of word `j // 64`."""
    padded = np.zeros((*bits.shape[:-1], -(-bits.shape[-1] // 64) * 8), np.uint8)
    padded[..., : -(-bits.shape[-1] // 8)] = np.packbits(bits, axis=-1, bitorder="little")
    return padded.view("<u8")


def unpack(words: np.ndarray, length: int) -> np.ndarray:
    octets = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=length, bitorder="little")


def row_reduce(words: np.ndarray, *, clear_above: bool = True) -> np.ndarray:
    """Eliminate in place. Returns each row's pivot column, or -1 for a row that has vanished."""
    pivots = np.full(len(words), -1)
    for i, row in enumerate(words):
        used = row.nonzero()[0]
        if len(used) == 0:
            continue
        first, word = int(used[0]), int(row[used[0]])
        lowest = word & -word
        pivots[i] = 64 * first + lowest.bit_length() - 1
        holds = words[:, first] & np.uint64(lowest) != 0
        holds[i if clear_above else 0 : i + 1] = False
        words[holds.nonzero()[0]] ^= row
    return pivots


def row_basis(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The independent rows of a dense matrix in reduced form, and their pivot columns."""
    words = pack(matrix)
    pivots = row_reduce(words)
    return unpack(words[pivots >= 0], matrix.shape[1]), pivots[pivots >= 0]


def null_space(matrix: np.ndarray) -> np.ndarray:
    """A basis of the solutions of `matrix @ x = 0`, one a row, with an identity on free bits."""
    reduced, pivots = row_basis(matrix)
    free = np.setdiff1d(np.arange(matrix.shape[1]), pivots)
    basis = np.zeros((len(free), matrix.shape[1]), np.uint8)
    basis[np.arange(len(free)), free] = 1
    basis[:, pivots] = reduced[:, free].T
    return basis


def row_lists(matrix: scipy.sparse.sparray) -> list[list[int]]:
    """The column numbers of each row's ones."""
    matrix = scipy.sparse.csr_array(matrix)
    indices, ends = matrix.indices.tolist(), matrix.indptr.tolist()
    return [indices[ends[i] : ends[i + 1]] for i in range(matrix.shape[0])]


def _peel(
    rows: list[list[int]], columns: list[list[int]]
) -> tuple[list[tuple[int, int]], list[int]]:
    """Triangulate greedily: the (row, column) pivots in order, and the rows put aside.

    A column with one row left is a pivot at no cost. When there is none, the lightest column
    becomes one by putting its other rows aside.
    """
    degrees = [len(column) for column in columns]
    waiting: list[list[int]] = [[] for _ in range(max(degrees) + 1)]
    for column, degree in enumerate(degrees):
        waiting[degree].append(column)
    removed = [False] * len(rows)
    pivots, aside, lightest = [], [], 1
    while lightest < len(waiting):
        if not waiting[lightest]:
            lightest += 1
            continue
        column = waiting[lightest].pop()
        if degrees[column] != lightest:
            continue
        left = [row for row in columns[column] if not removed[row]]
        pivots.append((left[0], column))
        aside += left[1:]
        for row in left:
            removed[row] = True
            for other in rows[row]:
                degrees[other] -= 1
                if degree := degrees[other]:
                    waiting[degree].append(other)
                    lightest = min(lightest, degree)
    return pivots, aside


def triangulated(
    matrix: scipy.sparse.csr_array,
) -> tuple[list[tuple[int, int]], list[int], list[int]]:
    """The pivots and the rows put aside by `_peel`, and the columns of those rows, as bit masks.

    Pivot rows have been added to the rows put aside until these hold no pivot column.
    """
    rows = row_lists(matrix)
    pivots, aside = _peel(rows, row_lists(matrix.T)) if matrix.nnz else ([], [])
    if len(aside) * matrix.shape[1] > _MAX_DENSE_BITS:
        raise ValueError(
            f"Cannot find the rank of this {matrix.shape[0]} x {matrix.shape[1]} matrix: "
            f"{len(aside)} of its rows need dense elimination, which would take too much memory."
        )
    columns = [0] * matrix.shape[1]
    for i, row in enumerate(aside):
        for column in rows[row]:
            columns[column] |= 1 << i
    for row, pivot in pivots:
        if mask := columns[pivot]:
            for column in rows[row]:
                columns[column] ^= mask
    return pivots, aside, columns


def right_inverse(columns: list[int], height: int) -> tuple[list[int], np.ndarray]:
    """A basis among these columns, which are bit masks, and a matrix `inverse`.

    For any `s` that the columns span, the basis columns that `s @ inverse` picks add up to `s`.
    """
    chosen: list[int] = []
    reduced: dict[int, tuple[int, int]] = {}  # By highest bit: a sum of columns, and which ones.
    for number, mask in enumerate(columns):
        terms = 1 << len(chosen)
        while (known := reduced.get(mask.bit_length() - 1)) is not None:
            mask, terms = mask ^ known[0], terms ^ known[1]
        if mask:
            reduced[mask.bit_length() - 1] = mask, terms
            chosen.append(number)
        if len(chosen) == height:
            break

    def as_bits(mask: int, length: int) -> np.ndarray:
        return unpack(np.frombuffer(mask.to_bytes(length // 8 + 1, "little"), np.uint8), length)

    inverse = np.zeros((height, len(chosen)), np.uint8)
    for top, (mask, terms) in sorted(reduced.items()):
        lower = np.bitwise_xor.reduce(inverse[as_bits(mask, height) > 0], axis=0)
        inverse[top] = as_bits(terms, len(chosen)) ^ lower
    return chosen, inverse


def rank(matrix: scipy.sparse.csr_array) -> int:
    """The rank of a sparse matrix. Only the few rows that peeling leaves are ever dense."""
    pivots, aside, columns = triangulated(matrix)
    masks = [mask for mask in columns if mask]
    words = np.zeros((len(aside), -(-len(masks) // 64)), "<u8")
    size = -(-len(aside) // 8)
    for j in range(words.shape[1]):
        block = b"".join(mask.to_bytes(size, "little") for mask in masks[64 * j : 64 * j + 64])
        bits = unpack(np.frombuffer(block, np.uint8).reshape(-1, size), len(aside))
        words[:, j] = pack(np.ascontiguousarray(bits.T))[:, 0]
    return len(pivots) + int(np.sum(row_reduce(words, clear_above=False) >= 0))
