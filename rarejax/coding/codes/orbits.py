"""Orbits of sets of bits under a cyclic automorphism of the Tanner graph."""

import numpy as np
from jaxtyping import Int, UInt64

from .code import Code

Sets = Int[np.ndarray, "sets width"]  # Rows of bit numbers, padded with n.


class Orbits:
    """Numbers that tell sets of bits apart, or only their orbits under a symmetry.

    Args:
        image: Sends bit `i` to `image[i]`. All its cycles have one length, the `order`.
    """

    def __init__(self, image: Int[np.ndarray, " n"]):
        n, self.order, bit = len(image), 1, image[0]
        while bit != 0:
            self.order, bit = self.order + 1, image[bit]
        least, power = np.arange(n), image
        for _ in range(self.order.bit_length()):
            least, power = np.minimum(least, least[power]), power[power]
        columns = [np.unique(least)]
        while len(columns) < self.order:
            columns.append(image[columns[-1]])
        # A row for each cycle, from its least bit on. Bit `n`, the padding, has the last to itself.
        self.cycles = np.vstack([np.transpose(columns), np.full(self.order, n)]).astype(np.int32)
        self.cycle, self.place = np.zeros((2, n + 1), np.int32)
        self.cycle[self.cycles], self.place[self.cycles] = np.indices(self.cycles.shape)
        # With each cycle written twice, an image is one look-up and needs no remainder.
        self._twice = np.tile(self.cycles, 2).ravel()
        self._start = 2 * self.order * self.cycle.astype(np.intp) + self.place
        self.labels = np.random.default_rng(0).integers(2**64, size=n + 1, dtype=np.uint64)
        self.labels[n] = 0

    @property
    def least(self) -> Int[np.ndarray, " n+1"]:
        """The least bit of each bit's orbit."""
        return self.cycles[self.cycle, 0]

    def moved(self, sets: Sets, powers: Int[np.ndarray, " sets"]) -> Sets:
        """The image of each set under its own power of the symmetry."""
        return self._twice[self._start[sets] + (powers % self.order)[:, None]]

    def of_sets(self, sets: Sets) -> UInt64[np.ndarray, " sets"]:
        return self.labels[sets].sum(axis=1)

    def of_orbits(self, sets: Sets) -> UInt64[np.ndarray, " sets"]:
        """The least name among the images that hold the least bit that any can hold."""
        if self.order == 1 or sets.size == 0:
            return self.of_sets(sets)
        sets = sets[
            :, : max(np.flatnonzero(np.any(sets < len(self.labels) - 1, axis=0)), default=0) + 1
        ]
        cycles = self.cycle[sets]
        rows, anchors = np.nonzero(cycles == cycles.min(axis=1, keepdims=True))
        names = self.of_sets(self.moved(sets[rows], -self.place[sets[rows, anchors]]))
        return np.minimum.reduceat(names, np.searchsorted(rows, np.arange(len(sets))))

    def roots(self, code: Code) -> Sets:
        """One bit of each orbit that is not shortened, as sets."""
        return np.setdiff1d(self.cycles[:-1, 0], code.shortened).astype(np.int32)[:, None]

    def expanded(self, sets: Sets) -> tuple[np.ndarray, np.ndarray]:
        """For each distinct image of the sets: the power that makes it, and the set's row."""
        names = np.array([self.of_sets(self.moved(sets, np.array([p]))) for p in range(self.order)])
        return np.unravel_index(np.unique(names, return_index=True)[1], names.shape)  # type: ignore[return-value]
