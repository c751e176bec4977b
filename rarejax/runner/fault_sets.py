"""Lists of faults on the host: drawing them, shrinking failures, and sets that are known to fail.

A *row* lists fault numbers, with -1 in its empty places. Two copies of a fault cancel.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse
import scipy.special
import scipy.stats
from jaxtyping import Array, Bool, Float, Int, Key

from ..core.estimate import Estimate
from ..core.faults import flip_rates
from ..core.keys import host_generator
from ..core.logspace import log_sum
from .budget import Budget
from .gather import gather_resumably

Rows = Int[np.ndarray, "count places"]
Test = Callable[[Rows], Bool[np.ndarray, " count"]]


def stacked(parts: Sequence[Rows]) -> Rows:
    """Rows of several widths as one array."""
    width = max((part.shape[1] for part in parts), default=0)
    padded = (np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=-1) for x in parts)
    return np.concatenate([np.zeros((0, width), np.int32), *padded], dtype=np.int32)


def cancelled(rows: Rows) -> Rows:
    """Each row's faults that have an odd number of copies, falling, in as few places as suffice."""
    rows = np.sort(rows, axis=1)
    for place in np.flatnonzero(np.any((rows[:, 1:] == rows[:, :-1]) & (rows[:, 1:] >= 0), 0)):
        rows[rows[:, place] == rows[:, place + 1], place : place + 2] = -1
    rows = -np.sort(-rows, axis=1)
    return rows[:, : max(np.count_nonzero(np.any(rows >= 0, axis=0)), 1)]


def log_at_least(chances: np.ndarray, least: int) -> float:
    """The log of the probability that a row lists this many faults or more, besides its coins."""
    return float(scipy.stats.poisson.logsf(least - 1, flip_rates(chances[chances < 0.5]).sum()))


def draw(
    rng: np.random.Generator, chances: np.ndarray, count: int, level: float = 1, least: int = 0
) -> Rows:
    """Rows with the law of `FaultNoise(chances)` at this level, given that they list `least` faults
    or more. No chance is over ½."""
    coins = np.flatnonzero(chances == 0.5)
    ends = np.cumsum(flip_rates(np.where(chances < 0.5, chances, 0)))
    sizes = rng.poisson(mean := level * ends[-1], count)
    if least:
        options = np.arange(least, least + int(mean + 12 * math.sqrt(mean)) + 32)
        sizes = rng.choice(
            options, count, p=scipy.special.softmax(scipy.stats.poisson.logpmf(options, mean))
        )
    rows = np.full((count, max(sizes.max(), 1)), -1)
    faults = np.searchsorted(ends, rng.random(sizes.sum()) * ends[-1], side="right")
    rows[np.arange(rows.shape[1]) < sizes[:, None]] = faults
    tossed = np.where(rng.random((count, len(coins))) < 0.5, coins, -1)
    return np.concatenate([rows, tossed], axis=1, dtype=np.int32)


def shrunk(rng: np.random.Generator, rows: Rows, fails: Test) -> Rows:
    """From each failure, a part that still fails, and from which no one fault can be dropped."""
    rows = rng.permuted(cancelled(rows), axis=1)
    active = np.ones(len(rows), bool)
    while active.any():
        before = np.sum(rows >= 0, axis=1)
        for place in range(rows.shape[1]):
            if len(which := np.flatnonzero(active & (rows[:, place] >= 0))):
                trials = rows[which]
                trials[:, place] = -1
                rows[which[fails(trials)], place] = -1
        active = np.sum(rows >= 0, axis=1) < before
    return cancelled(rows)


def _incidence(rows: Rows, faults: int) -> scipy.sparse.csr_array:
    """1 for each row and fault that has an odd number of copies there."""
    present = rows >= 0
    starts = np.append(0, np.cumsum(present.sum(axis=1)))
    matrix = scipy.sparse.csr_array(
        (np.ones(starts[-1], np.int32), rows[present], starts), (len(rows), faults)
    )
    matrix.sum_duplicates()
    matrix.data &= 1
    return matrix


class KnownSets:
    """Sets of faults that fail alone, and the part of the rate in which one of them occurs.

    That part is estimated as Karp and Luby (1983) estimate a union. Choose a set by its
    probability, make it occur among the usual faults, and divide by the number of sets that then
    occur. The weights are bounded, however rare the sets are at every level of `smc`.
    """

    def __init__(self, sets: Rows, chances: np.ndarray):
        self.sets, self._chances, self._sizes = sets, chances, np.sum(sets >= 0, axis=1)
        self.log_masses = np.log(np.append(chances, 1)[sets]).sum(axis=1)
        self._members = _incidence(sets, len(chances)).T.tocsr()

    def occurring(self, rows: Rows) -> Int[np.ndarray, " count"]:
        """How many of the sets each row holds."""
        shared = (_incidence(rows, len(self._chances)) @ self._members).tocoo()
        return np.bincount(shared.row[shared.data == self._sizes[shared.col]], minlength=len(rows))

    def excluded_from(self, fails: Test) -> Test:
        """The test for the rest of the rate."""

        def rest(rows: Rows) -> np.ndarray:
            failed = fails(rows)
            failed[failed] = self.occurring(rows[failed]) == 0
            return failed

        return rest

    def sample(
        self, rng: np.random.Generator, fails: Test, count: int
    ) -> tuple[Rows, Float[np.ndarray, " count"]]:
        """Rows, and logs of weights whose mean is this part of the rate."""
        log_total = log_sum(self.log_masses)
        forced = rng.choice(self.sets, count, p=np.exp(self.log_masses - log_total))
        others = draw(rng, self._chances, count)
        others[np.any(others[:, :, None] == forced[:, None], axis=2)] = -1
        rows = np.concatenate([forced, others], axis=1)
        return rows, np.where(fails(rows), log_total - np.log(self.occurring(rows)), -math.inf)


def averaged(
    key: Key[Array, ""],
    name: str,
    batch: Callable[[np.random.Generator], Estimate],
    budget: Budget,
    until: Callable[[Estimate], bool],
) -> Estimate:
    """Pool batches that are drawn on the host, with checkpoints under this name."""

    def stream(start: int, _: Estimate) -> Iterator[Estimate]:
        entropy = int(host_generator(key).integers(2**63))
        for number in itertools.count(start):
            yield batch(np.random.default_rng([entropy, number]))

    return gather_resumably(name, stream, budget, until)
