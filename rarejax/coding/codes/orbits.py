"""Orbits of sets of bits under a cyclic automorphism of the Tanner graph."""

import numpy as np

from .code import Code


class Orbits:
    """Numbers that tell sets of bits apart, or only their orbits under a symmetry."""

    def __init__(self, image: np.ndarray):
        n = len(image)
        self.powers = [np.arange(n + 1, dtype=np.int32)]  # Bit `n`, the padding, stays put.
        while (power := np.append(image, n)[self.powers[-1]])[0] != 0:
            self.powers.append(power.astype(np.int32))
        self.labels = np.random.default_rng(0).integers(2**64, size=n + 1, dtype=np.uint64)
        self.labels[n] = 0

    def of_sets(self, sets: np.ndarray) -> np.ndarray:
        return self.labels[sets].sum(axis=1)

    def of_orbits(self, sets: np.ndarray) -> np.ndarray:
        return np.min([self.labels[power][sets].sum(axis=1) for power in self.powers], axis=0)

    def roots(self, code: Code) -> np.ndarray:
        """One bit of each orbit that is not shortened, as sets."""
        first = np.unique(np.min(self.powers, axis=0)[:-1])
        return np.setdiff1d(first, code.shortened).astype(np.int32)[:, None]

    def expanded(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each distinct image of the sets: the power that makes it, and the set's row."""
        names = np.array([self.labels[power][sets].sum(axis=1) for power in self.powers])
        return np.unravel_index(np.unique(names, return_index=True)[1], names.shape)  # type: ignore[return-value]
