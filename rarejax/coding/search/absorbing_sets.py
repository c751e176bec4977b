"""Absorbing sets (Dolecek et al., 2010) and their near kin, by beam search on the Tanner graph."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ..codes.code import Code
from ..codes.orbits import Orbits
from ..codes.patterns import incidence, odd_checks
from .settings import GRAPH


def odd_neighbours(code: Code, sets: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """How many of each set's unsatisfied checks each bit is in, and how many such checks it has.

    The counts of the set's own bits are negated, less one, so that they are never zero.
    """
    odd, own = odd_checks(code, sets), incidence(sets, code.n)
    counts = odd @ code.matrix
    return counts - 2 * counts.multiply(own) - own, np.diff(odd.indptr)


def absorbing_sets(
    rng: np.random.Generator, code: Code, orbits: Orbits, largest: int
) -> Iterator[np.ndarray]:
    """Sets of each size from 1 up, one of each orbit, with the fewest unsatisfied checks.

    A beam search: each set grows by a bit of one of its unsatisfied checks, and the sets that then
    have fewest survive. From size 3 on, a set is given only if none of its bits has more
    unsatisfied checks than satisfied ones, since the decoder would mend that bit at once.
    """
    degrees = np.bincount(code.matrix.indices, minlength=code.n)
    barred, sets = np.isin(np.arange(code.n), code.shortened), orbits.roots(code)
    row_degree = code.edges / code.m
    for size in range(1, largest + 1):
        counts, unsatisfied = odd_neighbours(code, sets)
        rows, bits = np.repeat(np.arange(len(sets)), np.diff(counts.indptr)), counts.indices
        restless = (counts.data < 0) & (2 * (-1 - counts.data) > degrees[bits]) & (size > 2)
        stable = np.flatnonzero(np.bincount(rows[restless], minlength=len(sets)) == 0)
        stable = stable[: 4 * GRAPH.kept]
        distinct = np.sort(np.unique(orbits.of_orbits(sets[stable]), return_index=True)[1])
        yield sets[stable[distinct[: GRAPH.kept]]]

        outside = (counts.data > 0) & ~barred[bits]
        if size == largest or not outside.any():
            return
        rows, bits = rows[outside], bits[outside]
        after = unsatisfied[rows] + degrees[bits] - 2 * counts.data[outside]
        ranks = after.astype(np.float32) + rng.random(len(rows), np.float32)
        fan = min(orbits.order, 2) * row_degree * max(np.mean(unsatisfied), 5)
        beam = int(min(GRAPH.children / fan, GRAPH.beam_per_bit * code.n + GRAPH.kept))
        best = np.argpartition(ranks, min(3 * beam, len(ranks) - 1))[: 3 * beam]
        best = best[np.argsort(ranks[best])]
        names = orbits.of_sets(sets)[rows[best]] + orbits.labels[bits[best]]
        best = best[np.sort(np.unique(names, return_index=True)[1])[:beam]]
        sets = np.column_stack([sets[rows[best]], bits[best]])
