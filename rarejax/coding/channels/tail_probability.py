"""How likely the noise is to go a given distance along a set of bits, and the reverse."""

import dataclasses
import functools
import math

import numpy as np
import scipy.special
import scipy.stats

from .laws import AWGN, AbstractChannel


@dataclasses.dataclass(frozen=True)
class Chances:
    """On a Gaussian channel the distance alone decides. On the others it stands for a number of
    harmed bits: the median number at that distance. `sizes` counts the bits of each set.
    """

    harm: float  # The noise that makes one bit a toss-up, or worse.
    threshold: float | None  # Noise below it harms a bit; None on a Gaussian channel.

    @staticmethod
    def of(channel: AbstractChannel) -> "Chances":
        if isinstance(channel, AWGN):
            return Chances(1 / float(channel.sigma), None)
        threshold = float(channel.threshold)  # type: ignore[attr-defined]
        return Chances(0.5 - threshold, threshold)

    def log_chances(self, distances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        logs = scipy.special.log_ndtr(-distances)
        for size in np.unique(sizes[sizes > 0]) if self.threshold is not None else ():
            rows = (sizes == size) & np.isfinite(distances)
            logs[rows] = np.interp(distances[rows], *_table(self.threshold, int(size)))
        return logs

    def distances(self, log_chances: np.ndarray | float, sizes: np.ndarray) -> np.ndarray:
        logs = np.broadcast_to(log_chances, sizes.shape)
        distances = -scipy.special.ndtri_exp(logs)
        for size in np.unique(sizes[sizes > 0]) if self.threshold is not None else ():
            lengths, tails = _table(self.threshold, int(size))
            distances[sizes == size] = np.interp(-logs[sizes == size], -tails, lengths)
        return distances

    def shifts(self, shifts: np.ndarray) -> np.ndarray:
        """Limited so that a mixture still leaves a bit unharmed now and then."""
        return shifts if self.threshold is None else np.maximum(shifts, self.threshold - 2.3)


@functools.lru_cache(256)
def _table(threshold: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For 1 to `size` harmed bits, and then for all of them nearly always: distance and chance."""
    counts = np.arange(1, size + 1)
    terms = scipy.stats.binom.logpmf(counts, size, scipy.special.ndtr(threshold))
    tails = np.logaddexp.accumulate(terms[::-1])[::-1]
    shares = np.append(scipy.special.betaincinv(counts, counts[::-1], 0.5), 1 - 0.02 / size)
    lengths = np.maximum(scipy.special.ndtri(shares) - threshold, 0.1) * math.sqrt(size)
    return lengths, np.append(tails, tails[-1] - 1)
