"""Recognize a quasi-cyclic matrix: one made of square circulant blocks (Fossorier, 2004)."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse


class Circulants(NamedTuple):
    """The shifted identities that add up to a matrix, by block row and then block column.

    Row `i` of one has its 1 in column `(i + shift) % size`. A block may hold several.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray
    shifts: np.ndarray

    @property
    def one_in_each_block(self) -> bool:
        """Whether the rows of a block row share no bit, so that they form a layer."""
        return not np.any((np.diff(self.rows) == 0) & (np.diff(self.columns) == 0))


def find_circulants(matrix: scipy.sparse.csr_array) -> Circulants:
    """The largest circulant blocks that tile the matrix as it stands; at worst of size 1.

    >>> find_circulants(scipy.sparse.csr_array([[1, 0, 0, 1], [0, 1, 1, 0]])).shifts.tolist()
    [0, 1]
    """
    rows, columns = (index.astype(np.int64) for index in matrix.tocoo().coords)
    common, n = math.gcd(*matrix.shape, len(rows)), matrix.shape[1]
    for size in (size for size in range(common, 0, -1) if common % size == 0):
        diagonals = rows // size * n + columns // size * size + (columns - rows) % size
        found = np.unique(diagonals)
        if len(found) * size == len(rows):  # Every diagonal that is touched is full.
            break
    return Circulants(size, found // n, found % n // size, found % size)
