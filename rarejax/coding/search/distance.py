"""Ask the decoder itself how far the noise must go, in a given direction, before it fails."""

import dataclasses
import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...core.event import Outcome
from ...core.noise import normal, replica_keys
from ...proposals.mixture import padded_rows
from ...runner.budget import Budget
from ...runner.devices import spread
from ..decoding.base import Decoded
from ..failure import DecodingFailure
from ..problem import Problem

COARSE = (0.3, 0.22, 0.16, 0.11, 0.08, 0.06, 0.04, 0.03, 0.02)  # Steps in the distance's log.
FINE = COARSE[3:8]
_FAR = 20.0  # Noise that is on one side of any threshold.


def stuck_bits(decoded: Decoded) -> Array:
    """The wrong bits, and the undecided ones that a coin happened to get right."""
    return decoded.bits | (decoded.llr == 0)


def _trials(event: DecodingFailure, key: Array, item: tuple) -> tuple[Outcome, Array]:
    number, indices, directions, distances, calm = item

    def trial(key: Array, indices: Array, direction: Array, distance: Array) -> tuple:
        noise = normal(key, event.dim)
        noise = jnp.where(calm, _FAR + noise / 8, noise)  # Still random, for the coins of ties.
        own = jnp.sum(direction * noise.at[indices].get(mode="fill", fill_value=0))
        decoded = event.decode(noise.at[indices].add((distance - own) * direction, mode="drop"))
        return event.judge(decoded), stuck_bits(decoded)

    keys = replica_keys(jr.fold_in(key, number), len(indices))
    return jax.vmap(trial)(keys, indices, directions, distances)


@dataclasses.dataclass
class Prober:
    """Decodes noise that is random except along one direction. It keeps the bits left wrong."""

    key: Key[Array, ""]
    problem: Problem
    budget: Budget
    width: int
    left_wrong: list[np.ndarray] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._numbers = itertools.count()

    def fails(
        self, indices: np.ndarray, directions: np.ndarray, distances: np.ndarray, calm: bool = False
    ) -> np.ndarray:
        """One trial for each row, with fresh noise across its direction, a unit vector."""
        size, count = self.problem.frames_for(2e7, 32, 1024), len(indices)
        failed = np.zeros(count, bool)
        for begin in range(0, count, 16 * size):
            if self.budget.exhausted:
                break
            rows = np.arange(begin, min(begin + 16 * size, count))
            padded = np.pad(rows, (0, -len(rows) % size), constant_values=-1).reshape(-1, size)
            items = [
                (
                    np.uint32(next(self._numbers)),
                    indices[some].astype(np.int32),
                    directions[some].astype(np.float32),
                    np.where(some < 0, 0, distances[some]).astype(np.float32),
                    np.bool_(calm),
                )
                for some in padded
            ]
            results = spread(eqx.Partial(_trials, self.problem.event, self.key), items)
            for outcomes, _ in results:
                self.budget.charge(outcomes.cost)
            failed[rows] = np.concatenate([outcomes.failed for outcomes, _ in results])[: len(rows)]
            self.left_wrong += [small_sets(bits, self.width) for _, bits in results]
        return failed

    def fails_alone(self, indices: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """On a symmetric or erasure channel: one trial that harms these bits and no others."""
        distances = _FAR * np.sqrt(np.count_nonzero(directions, axis=1))
        return self.fails(indices, directions, distances, calm=True)

    def distances(
        self,
        indices: np.ndarray,
        directions: np.ndarray,
        start: np.ndarray,
        steps: tuple[float, ...],
    ) -> np.ndarray:
        """Where half the trials fail, by shrinking steps: in after a failure, else out.

        Infinite where no trial failed.
        """
        distances, ever = np.array(start, float), np.zeros(len(indices), bool)
        for step in steps:
            failed = self.fails(indices, directions, distances)
            distances *= np.exp(np.where(failed, -step, step))
            ever |= failed
        return np.where(ever, distances, math.inf)


def small_sets(words: np.ndarray, width: int) -> np.ndarray:
    """The ones of those rows that have from 1 to `width`, as padded rows of bit numbers."""
    weights = np.count_nonzero(words, axis=1)
    small = words[(weights > 0) & (weights <= width)]
    return padded_rows([np.flatnonzero(word) for word in small], words.shape[1], width)
