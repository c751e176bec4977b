"""How likely the noise is to go a given distance along a set of bits, and the reverse.

A set is a row of the bits that are sent, padded with n. The answers only guide the search and give
the mixture its first weights, so no estimate depends on their being exact.
"""

import abc
import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy.special  # `scipy.stats` takes half a second, so it is left to load on first use.

from ...proposals.tilted import KNOTS, RATES, Cells

_UNHARMED = 2.3  # A shift this far past a threshold leaves one bit in 100 unharmed.
_DEPTHS = np.linspace(0, 10, 41)  # Shifts of each bit at which a set's LLRs are simulated,
_FRAMES = 128  # with this many frames: enough for a tenth of a standard deviation.


class AbstractTails(abc.ABC):
    harm: float  # The size of the noise that makes one bit a toss-up, or worse.
    threshold: float | None = None  # On a two-valued channel, noise below it harms a bit.
    cells: Cells | None = None  # Set if a mixture should tilt the LLRs, and not shift the noise.

    @abc.abstractmethod
    def log_chances(self, distances: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Of a failure on each set, given the distance at which half the frames fail."""

    @abc.abstractmethod
    def distances(self, log_chances: np.ndarray | float, sets: np.ndarray) -> np.ndarray:
        """The inverse of `log_chances`."""

    def shifts(self, shifts: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Those of a mixture's components, given the ones at which half the frames fail."""
        return shifts


class GaussianTails(AbstractTails):
    """The distance alone decides."""

    def __init__(self, harm: float):
        self.harm = harm

    def log_chances(self, distances: np.ndarray, sets: np.ndarray) -> np.ndarray:
        return scipy.special.log_ndtr(-distances)

    def distances(self, log_chances: np.ndarray | float, sets: np.ndarray) -> np.ndarray:
        return -scipy.special.ndtri_exp(np.broadcast_to(log_chances, len(sets)))


class AbstractTabulatedTails(GaussianTails):
    """Interpolates in a table for each kind of set."""

    @abc.abstractmethod
    def _tables(self, sets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each kind: its rows of `sets`, rising distances, and the logs of their chances."""

    def log_chances(self, distances: np.ndarray, sets: np.ndarray) -> np.ndarray:
        logs = super().log_chances(distances, sets)
        for rows, lengths, tails, *_ in self._tables(sets):
            logs[rows] = np.interp(distances[rows], lengths, tails)
        return np.where(np.isfinite(distances), logs, -np.inf)

    def distances(self, log_chances: np.ndarray | float, sets: np.ndarray) -> np.ndarray:
        logs = np.broadcast_to(log_chances, len(sets))
        distances = super().distances(logs, sets)
        for rows, lengths, tails, *_ in self._tables(sets):
            distances[rows] = np.interp(-logs[rows], -tails, lengths)
        return distances


class BinomialTails(AbstractTabulatedTails):
    """On a two-valued channel a distance stands for the median number of bits that it harms."""

    threshold: float

    def __init__(self, threshold: float, n: int):
        self.harm, self.threshold, self.n = 0.5 - threshold, threshold, n

    def _tables(self, sets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        sizes = np.sum(sets < self.n, axis=1)
        for size in np.unique(sizes[sizes > 0]):
            yield sizes == size, *_binomial_table(self.threshold, int(size))

    def shifts(self, shifts: np.ndarray, sets: np.ndarray) -> np.ndarray:
        return np.maximum(shifts, self.threshold - _UNHARMED)


@functools.lru_cache(256)
def _binomial_table(threshold: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For 1 to `size` harmed bits, and then for all of them nearly always: distance and chance."""
    counts = np.arange(1, size + 1)
    terms = scipy.stats.binom.logpmf(counts, size, scipy.special.ndtr(threshold))
    tails = np.logaddexp.accumulate(terms[::-1])[::-1]
    shares = np.append(scipy.special.betaincinv(counts, counts[::-1], 0.5), 1 - 0.02 / size)
    lengths = np.maximum(scipy.special.ndtri(shares) - threshold, 0.1) * math.sqrt(size)
    return lengths, np.append(tails, tails[-1] - 1)


class SaddlepointTails(AbstractTabulatedTails):
    """For any law, a distance stands for the typical sum of the set's LLRs at that distance.

    The chance of so low a sum is the normal tail at the signed root of twice the divergence of the
    exponential tilt that has this mean: the leading term of Lugannani and Rice (1980).
    """

    cells: Cells

    def __init__(self, harm: float, cells: Cells):
        self.harm, self.cells = harm, cells
        self._laws = np.append(cells.laws, len(cells.values))  # The padding has one of its own.
        tilts = cells.tilted(np.broadcast_to(RATES, (len(cells.values), len(RATES))))
        self._means, self._divergences, self._shifts = tilts.means, tilts.divergences, tilts.shifts
        self._typical = functools.cache(self._typical_llrs)
        self._table = functools.cache(self._tabulate)

    def _typical_llrs(self, law: int, size: int) -> np.ndarray:
        """At each depth, the interquartile mean of the mean LLR of this many bits of one law."""
        noise = np.random.default_rng(0).standard_normal((_FRAMES, size))
        noise = noise - noise.mean(axis=1, keepdims=True) - _DEPTHS[:, None, None]
        knots = np.rint((noise - KNOTS[0]) / (KNOTS[1] - KNOTS[0])).astype(int)
        means = self.cells.values[law].take(knots, mode="clip").mean(axis=2)
        return scipy.stats.trim_mean(means, 0.25, axis=1)

    def _tabulate(self, counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Distances, log chances and places among `RATES`, for a set with so many of each law."""
        size, places = sum(counts), np.arange(len(RATES))
        sums = np.sum([c * self._typical(law, size) for law, c in enumerate(counts) if c], axis=0)
        means = np.minimum.accumulate(counts @ self._means)
        # Past the depth at which every bit has its lowest LLR, nothing changes.
        sums = sums[: max(np.argmax(sums <= sums[-1]) + 1, 2)]
        tilts = np.interp(-sums, -means, places)
        divergences = np.interp(tilts, places, counts @ self._divergences)
        logs = scipy.special.log_ndtr(-np.sqrt(2 * np.maximum(divergences, 0)))
        depths = _DEPTHS[: len(sums)]
        return depths * math.sqrt(size), logs - 1e-3 * depths, tilts  # Strictly falling.

    def _tables(self, sets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        laws = self._laws[sets]
        counts = np.stack([np.sum(laws == law, axis=1) for law in range(self._laws[-1])], axis=1)
        kinds, which, sizes = np.unique(counts, False, True, True, axis=0)
        groups = np.split(np.argsort(which.ravel()), np.cumsum(sizes)[:-1])
        for kind, rows in zip(kinds.tolist(), groups, strict=False):
            if any(kind):
                yield rows, *self._table(tuple(kind))

    def shifts(self, shifts: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Each bit's mean noise under the set's tilt, in proportion where the shifts are uneven."""
        distances, tilts = np.linalg.norm(shifts, axis=1), np.zeros(len(sets))
        for rows, lengths, _, places in self._tables(sets):
            tilts[rows] = np.interp(distances[rows], lengths, places)
        laws = self._laws[sets]
        means = np.pad(self._shifts, ((0, 1), (0, 0)))[laws, np.rint(tilts).astype(int)[:, None]]
        even = distances / np.sqrt(np.maximum(np.sum(laws < self._laws[-1], axis=1), 1))
        return -means * shifts / np.maximum(even, 1e-30)[:, None]
