"""The rate when every detector is post-selected, by Srinivasan and Wang's g-method.

Raising the noise is no use here, since then nothing is kept. Instead, draw all of a shot's faults
but two, and sum exactly over the pairs that complete an undetected error. The pairs are in a table,
sorted by a linear hash of what they flip.

The faults are drawn as a walk. While a detector is lit, the next fault is one that touches it.
Several walks lead to the same set, so each step's weight is divided by the number of the set's
faults that it could have taken. A walk looks in the table after every step, so it sums all sizes.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ..core.logspace import log_sum
from ..runner.fault_sets import Rows, stacked
from .error_model import ErrorModel

_MOST_PAIRS = 20_000_000  # They take 0.6 GB to sort. Beyond that, single faults complete a walk.
_MOST_BYTES = 2**30  # Of the faults' effects, packed.
_MOST_COMPLETIONS = 32  # Of one walk at one step. If it has more, this many are drawn.
_EVEN = 0.2  # The share of each choice that is uniform, so that the rarest faults are tried too.
_LONGEST = 64
_SIZES_IN_FULL = 2  # After failures of this many sizes, each step ends half the walks.
_OBSERVED = np.uint64(2**16 - 1)  # The bits of a hash that are the observables'.


def _packed(matrix: scipy.sparse.csr_array) -> np.ndarray:
    words = np.zeros((matrix.shape[0], matrix.shape[1] // 64 + 1), np.uint64)
    rows, columns = matrix.nonzero()
    np.bitwise_or.at(words, (rows, columns // 64), np.uint64(1) << (columns % 64).astype(np.uint64))
    return words


class Completions:
    """The table, and the walks that use it. A set's probability is P(no fault) times its odds."""

    def __init__(self, model: ErrorModel):
        count, detectors = len(model.probabilities), model.detectors
        if count * len(model.baseline) > 8 * _MOST_BYTES:
            raise ValueError(
                f"Cannot post-select on all {detectors:,} detectors with {count:,} faults: their "
                f"product must be under {8 * _MOST_BYTES:.1e}."
            )
        totals = np.bincount(model.channels, model.probabilities)
        self._log_quiet, self._channels = np.log1p(-totals).sum(), model.channels
        self._log_odds = np.log(model.probabilities / (1 - totals[model.channels]))
        # The baseline is the last row. A step chooses among the faults in a column of `reach`: a
        # detector's, those that flip an observable, or all.
        effects = scipy.sparse.vstack([model.effects, model.baseline[None].astype(np.uint8)], "csr")
        checks, flips = effects[:, :detectors], effects[:, detectors:]
        self._syndromes, self._flips, self._detectors = _packed(checks), _packed(flips), detectors
        wide = np.column_stack([np.diff(flips.indptr) > 0, np.ones(count + 1)]).astype(np.uint8)
        reach = scipy.sparse.hstack([checks, wide], "csr")[:count]
        self._reach, reach = _packed(reach), reach.tocsc()
        self._starts, self._choices = reach.indptr, reach.indices
        sizes = np.diff(reach.indptr)
        columns, odds = (
            np.repeat(np.arange(len(sizes)), sizes),
            np.exp(self._log_odds)[reach.indices],
        )
        shares = (1 - _EVEN) * odds / np.bincount(columns, odds)[columns] + _EVEN / sizes[columns]
        self._log_steps, self._ends = np.log(odds / shares), np.append(0, np.cumsum(shares))

        codes = np.random.default_rng(0).integers(2**64, size=len(model.baseline), dtype=np.uint64)
        codes[:detectors] &= ~_OBSERVED
        codes[detectors:] &= _OBSERVED
        codes[detectors : detectors + 16] = 2 ** np.arange(min(model.observables, 16))
        self._hashes = np.zeros(count + 1, np.uint64)
        rows, bits = effects.nonzero()
        np.bitwise_xor.at(self._hashes, rows, codes[bits])
        self._singles = members = np.arange(count, dtype=np.int32)[:, None]
        if 0 < math.comb(count, 2) <= _MOST_PAIRS:
            members = np.stack(np.triu_indices(count, 1), axis=1, dtype=np.int32)
        keys = np.bitwise_xor.reduce(self._hashes[members], axis=1)
        order = np.argsort(keys, kind="stable")
        self._keys, self._members = keys[order], members[order]

    def _counted(self, sets: Rows, wrong: bool) -> np.ndarray:
        """Which sets are possible and kept, and wrong if that is asked. The hash is not trusted."""
        lit, flipped = (
            np.any(np.bitwise_xor.reduce(words[sets], axis=1) ^ words[-1], axis=1)
            for words in (self._syndromes, self._flips)
        )
        clash = np.any(np.diff(np.sort(self._channels[sets], axis=1), axis=1) == 0, axis=1)
        return ~lit & ~clash & (flipped | (not wrong))

    def _spans(self, hashes: np.ndarray, wrong: bool) -> tuple[np.ndarray, ...]:
        """Where each hash's completions start, how many there are, and a gap among them to skip."""
        order, start = np.argsort(hashes), np.zeros((4, len(hashes)), np.int64)
        hashes = hashes[order]  # The table is then read in order, which is several times faster.
        start[0, order] = np.searchsorted(self._keys, hashes & ~_OBSERVED)
        start[3, order] = np.searchsorted(self._keys, hashes | _OBSERVED, "right")
        if wrong:
            start[1, order] = np.searchsorted(self._keys, hashes)
            start[2, order] = np.searchsorted(self._keys, hashes, "right")
        gaps = start[2] - start[1]
        return start[0], start[3] - start[0] - gaps, start[1], gaps

    def smallest(self, wrong: bool) -> tuple[Rows, Float[np.ndarray, " sets"]]:
        """Every set that needs no walk, and the log of its probability."""
        start, size, _, _ = self._spans(self._hashes[-1:], False)
        parts = [np.zeros((1, 0), np.int32), self._singles]
        parts += [self._members[start[0] : start[0] + size[0]]] * (self._members.shape[1] > 1)
        sets = stacked([part[self._counted(part, wrong)] for part in parts])
        return sets, self._log_quiet + np.append(self._log_odds, 0)[sets].sum(axis=1)

    def log_sum_of(self, sets: Rows) -> float:
        """The log of the probability of those of these different sets that are kept and wrong."""
        sizes, logs = np.sum(sets >= 0, axis=1), [np.array([-math.inf])]
        for size in np.unique(sizes):
            own = sets[sizes == size, :size]
            logs.append(self._log_odds[own[self._counted(own, True)]].sum(axis=1))
        return float(self._log_quiet + log_sum(np.concatenate(logs)))

    def _columns(self, syndromes: np.ndarray, flips: np.ndarray, wrong: bool) -> np.ndarray:
        """For each walk, a column in which the set must still have a fault."""
        word = np.argmax(syndromes != 0, axis=1)
        bits = syndromes[np.arange(len(word)), word]
        lowest = 64 * word + np.bitwise_count(~bits & (bits - np.uint64(1)))
        return np.where(bits != 0, lowest, self._detectors + (np.any(flips, axis=1) | (not wrong)))

    def _completed(
        self, rng: np.random.Generator, paths: Rows, columns: Rows, wrong: bool
    ) -> tuple[np.ndarray, Rows, np.ndarray]:
        """The walks that the table completes, the sets, and the logs of their last factors."""
        hashes = np.bitwise_xor.reduce(self._hashes[paths], axis=1) ^ self._hashes[-1]
        starts, sizes, gap_starts, gaps = self._spans(hashes, wrong)
        taken = np.minimum(sizes, _MOST_COMPLETIONS)
        walks = np.repeat(np.arange(len(paths)), taken)
        ranks = np.arange(len(walks)) - (np.cumsum(taken) - taken)[walks]
        ranks = np.where(taken[walks] < sizes[walks], rng.integers(sizes[walks]), ranks)
        entries = starts[walks] + ranks
        members = self._members[entries + (entries >= gap_starts[walks]) * gaps[walks]]
        sets = np.concatenate([paths[walks], members], axis=1)
        counted = self._counted(sets, wrong)
        walks, sets, members = walks[counted], sets[counted], members[counted]
        logs = self._log_odds[members].sum(axis=1) + np.log(sizes[walks] / taken[walks])
        for step, column in enumerate(columns[walks].T[:, :, None]):
            words = self._reach[sets[:, step:], column // 64]
            logs -= np.log(np.sum(words >> (column % 64).astype(np.uint64) & np.uint64(1), axis=1))
        return walks, sets, logs

    def walk(
        self, rng: np.random.Generator, count: int, wrong: bool
    ) -> Iterator[tuple[np.ndarray, Rows, np.ndarray]]:
        """For each size: the numbers of walks, the sets that they found, and the logs of weights.

        A walk's weights sum, on average, to the probability of all sets that are not `smallest`.
        """
        numbers, logs = np.arange(count), np.full(count, self._log_quiet)
        syndromes, flips = (np.tile(x[-1], (count, 1)) for x in (self._syndromes, self._flips))
        paths = columns = np.zeros((count, 0), np.int32)
        sizes_met = 0
        for _ in range(_LONGEST):
            column = self._columns(syndromes, flips, wrong)
            first, last = self._starts[column], self._starts[column + 1] - 1
            places = np.searchsorted(self._ends, self._ends[first] + rng.random(len(column))) - 1
            places = np.minimum(np.maximum(places, first), np.maximum(last, 0))
            faults, chance = self._choices[places], 1.0 if sizes_met < _SIZES_IN_FULL else 0.5
            going = (first <= last) & (rng.random(len(column)) < chance)
            going &= np.all(self._channels[paths] != self._channels[faults, None], axis=1)
            if not going.any():
                return
            faults, numbers = faults[going], numbers[going]
            logs = logs[going] + self._log_steps[places[going]] - math.log(chance)
            paths = np.column_stack([paths[going], faults])
            columns = np.column_stack([columns[going], column[going]])
            syndromes = syndromes[going] ^ self._syndromes[faults]
            flips = flips[going] ^ self._flips[faults]
            walks, sets, factors = self._completed(rng, paths, columns, wrong)
            sizes_met += len(walks) > 0
            yield numbers[walks], sets, logs[walks] + factors
