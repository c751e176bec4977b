"""A binary linear code, given by a sparse parity-check matrix."""

import functools
from typing import Any

import numpy as np
import scipy.sparse


class Code:
    """The words `x` with `matrix @ x = 0` over GF(2). Redundant rows are allowed."""

    def __init__(self, matrix: Any, *, name: str = "", punctured: Any = (), shortened: Any = ()):
        self.matrix = scipy.sparse.csr_array(matrix).astype(np.uint8)
        self.matrix.sort_indices()
        self.name = name
        self.punctured = np.asarray(punctured, np.int64)
        self.shortened = np.asarray(shortened, np.int64)
        self.m, self.n = self.matrix.shape
        self.edges = self.matrix.nnz

    @functools.cached_property
    def rank(self) -> int:
        pivots: dict[int, int] = {}
        for row in np.split(self.matrix.indices, self.matrix.indptr[1:-1]):
            word = sum(1 << int(bit) for bit in row)
            while word and word.bit_length() in pivots:
                word ^= pivots[word.bit_length()]
            if word:
                pivots[word.bit_length()] = word
        return len(pivots)

    @property
    def k(self) -> int:
        return self.n - self.rank - len(self.shortened)

    @property
    def rate(self) -> float:
        return self.k / (self.n - len(self.punctured) - len(self.shortened))
