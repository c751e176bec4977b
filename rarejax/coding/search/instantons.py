"""Instantons (Chilappagari et al., 2009): least sets of flips or erasures that fail alone.

Far down on a symmetric or erasure channel these alone set the rate, and splitting cannot be relied
on to reach one that the mixture lacks: a frame that is one bit short of it may decode at once.
"""

import math

import numpy as np
import scipy.sparse
import scipy.special

from ...core.keys import host_generator
from ...core.logspace import log_sum
from ..codes.code import Code
from .candidates import Candidates
from .distance import Prober

_ROUNDS = 12  # At most; each costs a trial for each bit of each start.
_ADDED = 4  # The most neighbours that join a set before it shrinks.
_SMALL_GAIN = 0.02  # Of probability. A round that adds less is quiet,
_QUIET_ROUNDS = 3  # and this many in a row are unlikely while much is missing.


def _random_entries(
    rng: np.random.Generator, lists: scipy.sparse.csr_array, rows: np.ndarray
) -> np.ndarray:
    starts, ends = lists.indptr[rows], lists.indptr[rows + 1]
    places = starts + (rng.random(len(rows)) * (ends - starts)).astype(int)
    return lists.indices.take(places, mode="clip")


def _grown(rng: np.random.Generator, code: Code, sets: np.ndarray) -> np.ndarray:
    """Each set in random order, followed by a few bits that share a check with it."""
    sets = np.take_along_axis(sets, np.argsort((sets == code.n) + rng.random(sets.shape)), 1)
    rows, by_bit = np.arange(len(sets)), code.matrix.T.tocsr()
    for turn in range(_ADDED):
        sizes = np.sum(sets < code.n, axis=1)
        members = sets[rows, (rng.random(len(sets)) * sizes).astype(int)]
        new = _random_entries(rng, code.matrix, _random_entries(rng, by_bit, members))
        fits = (sizes < sets.shape[1]) & np.all(sets != new[:, None], axis=1)
        fits &= rows % _ADDED >= turn
        sets[rows[fits], sizes[fits]] = new[fits]
    return sets


def _shrunk(prober: Prober, pool: Candidates, sets: np.ndarray) -> np.ndarray:
    """Those that fail, after each bit in turn is dropped if the rest still fail."""
    n = pool.code.n
    sets = sets[prober.fails_alone(sets, pool.directions(sets))]
    for slot in range(sets.shape[1]):
        rows = np.flatnonzero((sets[:, slot] < n) & (np.sum(sets < n, axis=1) > 1))
        fewer = sets[rows]
        fewer[:, slot] = n
        sets[rows[prober.fails_alone(fewer, pool.directions(fewer))], slot] = n
    return np.sort(sets)


def instantons(
    prober: Prober, pool: Candidates, seeds: np.ndarray, threshold: float, starts: int
) -> tuple[np.ndarray, bool]:
    """One of each orbit, and whether the search ended because it found no more that matter.

    Half of each round's `starts` are `seeds`, failing sets of any kind, and half are earlier finds.
    """
    rng, quiet = host_generator(prober.key), 0
    found = pool.stopping[prober.fails_alone(pool.stopping, pool.directions(pool.stopping))]

    def log_chances(sets: np.ndarray) -> np.ndarray:
        return pool.sizes(sets) * scipy.special.log_ndtr(threshold)

    def some(sets: np.ndarray) -> np.ndarray:
        """Small sets more often, so that each size has about half the share of the one below."""
        _, sizes, counts = np.unique(np.sum(sets < pool.code.n, axis=1), False, True, True)
        odds = 0.5**sizes / counts[sizes]
        return sets[rng.choice(len(sets), starts // 2, p=odds / odds.sum())]

    for _ in range(_ROUNDS * bool(len(seeds))):
        parents = np.concatenate([some(seeds), some(found if len(found) else seeds)])
        new = _shrunk(prober, pool, _grown(rng, pool.code, parents))
        new = pool.distinct(new, pool.orbits.of_orbits(found))
        found = np.concatenate([found, new])
        gain = math.exp(log_sum(log_chances(new)) - log_sum(log_chances(found))) if len(new) else 0
        quiet = quiet + 1 if gain < _SMALL_GAIN else 0
        if quiet == _QUIET_ROUNDS or prober.budget.exhausted:
            break
    return found, quiet == _QUIET_ROUNDS
