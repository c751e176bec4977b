"""What every reader returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..codes.code import check_size

MAX_BYTES = 2**28  # Of a file, and of an array that is compressed inside one.


class Parsed(NamedTuple):
    """A matrix, the way round that its file has it."""

    matrix: Any
    punctured: Sequence[int] = ()
    warnings: Sequence[str] = ()
    either_way: bool = False  # The format is written both ways round, and does not say which.


def check_size_at(place: str, m: int, n: int, edges: int = 0) -> None:
    try:
        check_size(int(m), int(n), int(edges))
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def ones_at(
    rows: np.ndarray,
    columns: np.ndarray,
    shape: tuple[int, int],
    places: np.ndarray,
    *,
    unit: str = "line",
    base: int = 1,
) -> scipy.sparse.csr_array:
    """The matrix with these ones, counted from `base`. `places` says where each was read."""
    check_size(*shape, len(rows))
    for indices, size in zip((rows, columns), shape, strict=True):
        if len(bad := np.flatnonzero((indices < base) | (indices >= size + base))):
            raise ValueError(
                f"{unit} {places[bad[0]]}: index {indices[bad[0]]} is outside "
                f"{base} to {size + base - 1}"
            )
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows - base, columns - base)), shape)
    if matrix.nnz < len(rows):
        first = np.unique(rows.astype(np.int64) * (shape[1] + 1) + columns, return_index=True)[1]
        again = np.setdiff1d(np.arange(len(rows)), first)[0]
        raise ValueError(
            f"{unit} {places[again]}: the entry ({rows[again]}, {columns[again]}) is given twice"
        )
    return matrix
