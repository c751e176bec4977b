"""Lifting a base matrix of shifts to a quasi-cyclic parity-check matrix."""

import numpy as np
import scipy.sparse

from .code import check_size


def lift(shifts: np.ndarray, size: int) -> scipy.sparse.coo_array:
    """Replace -1 by a zero block, and `s` by the identity moved `s` columns to the right."""
    rows, columns = np.nonzero(shifts >= 0)
    m, n = shifts.shape[0] * size, shifts.shape[1] * size
    check_size(m, n, len(rows) * size)
    within = np.arange(size)[:, None]
    ones = rows * size + within, columns * size + (within + shifts[rows, columns]) % size
    return scipy.sparse.coo_array(
        (np.ones(ones[0].size, np.uint8), (ones[0].ravel(), ones[1].ravel())), (m, n)
    )
