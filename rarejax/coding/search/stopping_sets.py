"""Stopping sets (Di et al., 2002): no check meets one just once, so erased, it stops decoding."""

import numpy as np
import scipy.sparse

from ..codes.code import Code
from ..codes.orbits import Orbits
from ..codes.patterns import incidence

_CHILDREN = 200_000  # Looked at for each size.
_KEPT = 4000  # Of each size.
_SIZES = 4  # The smallest found, and those that follow it.


def stopping_sets(
    rng: np.random.Generator, code: Code, orbits: Orbits, largest: int
) -> list[np.ndarray]:
    """Sets of each of the smallest few sizes, one of each orbit.

    A beam holds the sets with fewest checks that meet them once. Each grows at just one of those,
    since a stopping set must hold a second bit of every one.
    """
    sets, found = orbits.roots(code), list[np.ndarray]()
    width = int(min(_CHILDREN * code.m / code.edges, 100 * code.n))
    order = np.argsort(np.diff(code.matrix.indptr) + rng.random(code.m))  # Fewest branches first.
    ranks = np.argsort(order)
    for _ in range(largest):
        once = scipy.sparse.csr_array(incidence(sets, code.n) @ code.matrix.T == 1)
        lone = np.diff(once.indptr)
        if found or np.any(lone == 0):
            found.append(sets[lone == 0][:_KEPT])
        growing = np.flatnonzero(lone)
        if len(found) == _SIZES or len(growing) == 0:
            break
        checks = order[np.minimum.reduceat(ranks[once.indices], once.indptr[growing])]
        best = np.argsort(lone[growing] + rng.random(len(growing)))[:width]
        sets, (rows, bits) = sets[growing[best]], code.matrix[checks[best]].nonzero()
        new = np.all(sets[rows] != bits[:, None], axis=1) & ~np.isin(bits, code.shortened)
        rows, bits = rows[new], bits[new].astype(np.int32)
        sets = np.column_stack([sets[rows], bits])
        sets = sets[np.unique(orbits.of_orbits(sets), return_index=True)[1]]
    return found
