"""From rows of faults to the outcome of each shot.

This runs in a child process. The module has no relative import, so the child starts without JAX.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

RIGHT, WRONG, DISCARDED = range(3)
_CACHE_BYTES = 2**27
_ENTRY_BYTES = 150  # Of Python's own, for each syndrome in the cache.


def _packed(bits: np.ndarray) -> np.ndarray:
    return np.packbits(bits, bitorder="little")


class Shots:
    """One instance of a decoder, which was compiled for the true noise and never sees the level.

    Args:
        effects: The `indptr` and `indices` of an `ErrorModel`'s.
        postselected: For each detector, whether a shot is discarded when it fires.
        compile: Gives a function from bit-packed syndromes to predictions, and an identity.
        cached: The decoder is known not to be random, so a syndrome is decoded once.
    """

    def __init__(
        self,
        effects: tuple[np.ndarray, np.ndarray],
        channels: np.ndarray,
        baseline: np.ndarray,
        postselected: np.ndarray,
        compile: Callable[[], tuple[Callable[[np.ndarray], Any], Any]],
        cached: bool,
    ):
        detectors, (self._starts, bits) = len(postselected), effects
        self._mask, self._observables = _packed(postselected), len(baseline) - detectors
        self._baseline = np.append(_packed(baseline[:detectors]), _packed(baseline[detectors:]))
        bits = bits + (bits >= detectors) * (-detectors % 8)
        self._bytes, self._values = bits // 8, (1 << bits % 8).astype(np.uint8)
        self._channels = channels if channels[-1] + 1 < len(channels) else None
        self._decode, self.identity = compile()
        self._cache: dict[bytes, bytes] | None = {} if cached and detectors else None

    def _flips(self, rows: np.ndarray) -> np.ndarray:
        present = rows >= 0
        shots, faults = np.repeat(np.arange(len(rows)), present.sum(axis=1)), rows[present]
        if self._channels is not None:  # Only the first fault of a channel counts.
            pairs, copies = np.unique(shots * len(self._channels) + faults, return_counts=True)
            shots, faults = np.divmod(pairs[copies % 2 == 1], len(self._channels))
            first = np.diff(shots * len(self._channels) + self._channels[faults], prepend=-1) != 0
            shots, faults = shots[first], faults[first]
        sizes = self._starts[faults + 1] - self._starts[faults]
        entries = np.repeat(self._starts[faults] - np.cumsum(sizes) + sizes, sizes)
        entries += np.arange(len(entries))
        flips = np.tile(self._baseline, len(rows))
        places = np.repeat(shots * len(self._baseline), sizes) + self._bytes[entries]
        np.bitwise_xor.at(flips, places, self._values[entries])
        return flips.reshape(len(rows), len(self._baseline))

    def _decoded(self, syndromes: np.ndarray) -> np.ndarray:
        """Predictions, and after them a byte that asks for a discard."""
        answer, width = self._decode(syndromes), len(self._baseline) - len(self._mask)
        shapes = (len(syndromes), width), (len(syndromes), width + 1)
        if getattr(answer, "dtype", None) != np.uint8 or answer.shape not in shapes:
            found = getattr(answer, "dtype", type(answer).__name__), getattr(answer, "shape", ())
            raise ValueError(
                f"The decoder must return bit-packed uint8 of shape {shapes[0]}, or with one more "
                f"column for discards. It returned {found[0]} of shape {found[1]}."
            )
        predictions = np.zeros(shapes[1], np.uint8)
        predictions[:, : answer.shape[1]] = answer
        return predictions

    def _predictions(self, syndromes: np.ndarray) -> np.ndarray:
        if (cache := self._cache) is None:
            return self._decoded(syndromes)
        if len(cache) * (syndromes.shape[1] + _ENTRY_BYTES) > _CACHE_BYTES:
            cache.clear()
        keys = syndromes.view(f"V{syndromes.shape[1]}").ravel().tolist()
        if new := {key: index for index, key in enumerate(keys) if key not in cache}:
            answers = self._decoded(syndromes[list(new.values())])
            cache.update(
                zip(new, answers.view(f"V{answers.shape[1]}").ravel().tolist(), strict=True)
            )
        joined = b"".join(map(cache.__getitem__, keys))
        return np.frombuffer(joined, np.uint8).reshape(len(keys), -1)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        syndromes, flipped = np.split(self._flips(rows), [len(self._mask)], axis=1)
        outcomes = np.full(len(rows), DISCARDED, np.uint8)
        if len(kept := np.flatnonzero(~np.any(syndromes & self._mask, axis=1))):
            predictions = self._predictions(np.ascontiguousarray(syndromes[kept]))
            wrong = np.any(predictions[:, :-1] != flipped[kept], axis=1)
            outcomes[kept] = np.where(predictions[:, -1], DISCARDED, np.where(wrong, WRONG, RIGHT))
        return outcomes
