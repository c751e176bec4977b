"""The distance to the decoder's error boundary along a direction, by stochastic approximation."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from ...core.event import Outcome
from ...core.keys import as_key
from ...core.noise import keys_beside, normal
from ...proposals.mixture import padded_rows
from ...runner.budget import Budget
from ...runner.devices import Resident
from ...runner.evaluator import Evaluator, HostKeys, real
from ..problem import SEARCH_ITERATIONS, Problem

COARSE = (0.3, 0.22, 0.16, 0.11, 0.08, 0.06, 0.04, 0.03, 0.02)  # Steps in the distance's log.
FINE = COARSE[3:8]
_FAR = 20.0  # Noise that is on one side of any threshold.


def trial_cost(problem: Problem) -> int:
    """The work of a trial that fails, in updates of an edge."""
    iterations = min(problem.event.decoder.traits().iterations, SEARCH_ITERATIONS)
    return problem.iteration_cost * iterations + problem.noise_cost


def _noise(n: int, dim: int, item: tuple) -> Array:
    raw_key, indices, directions, distances, calm = item

    def trial(key: Array, indices: Array, direction: Array, distance: Array) -> Array:
        noise, message = jnp.split(normal(key, dim), [n])
        noise = jnp.where(calm, _FAR + noise / 8, noise)  # Still random, for the coins of ties.
        own = jnp.sum(direction * noise.at[indices].get(mode="fill", fill_value=0))
        noise = noise.at[indices].add((distance - own) * direction, mode="drop")
        return jnp.concatenate([noise, message])

    keys = keys_beside(as_key(raw_key), len(indices))
    return jax.vmap(trial)(keys, indices, directions, distances)


@dataclasses.dataclass
class Prober:
    """Decodes noise that is random except along one direction. It keeps the bits left wrong."""

    key: Key[Array, ""]
    problem: Problem
    evaluator: Evaluator  # Of the problem's own event.
    budget: Budget
    width: int
    left_wrong: list[np.ndarray] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._keys, event = map(HostKeys(self.key).raw, itertools.count()), self.problem.event
        team, spare = self.evaluator.team, event.decoder.traits().iterations - SEARCH_ITERATIONS
        self._level = -spare if spare > 0 and event.censors else 0
        self._levels = team.place([real(self._level)] * team.width)
        self._noise = team.program(eqx.Partial(_noise, event.noise_dim, event.dim))

    def _judged(self, results: Iterable[tuple[Outcome, np.ndarray]], count: int) -> np.ndarray:
        """Which of the first `count` frames failed, as far as the budget goes."""
        failed, size = np.zeros(count, bool), self.evaluator.batch
        for begin, (outcomes, stuck) in zip(range(0, count, size), results, strict=False):
            self.budget.charge(outcomes.cost)
            own = failed[begin : begin + size] = outcomes.score[: count - begin] >= self._level
            self.left_wrong.append(small_sets(stuck[np.flatnonzero(own)], self.width))
            if self.budget.refuses(size):
                break
        return failed

    def fails(
        self, indices: np.ndarray, directions: np.ndarray, distances: np.ndarray, calm: bool = False
    ) -> np.ndarray:
        """One trial for each row, with fresh noise across its direction, a unit vector."""
        evaluator, count = self.evaluator, len(indices)
        if self.budget.refuses(evaluator.batch):
            return np.zeros(count, bool)
        rows = np.pad(np.arange(count), (0, -count % evaluator.batch), constant_values=-1)
        items = [
            (
                next(self._keys),
                indices[some].astype(np.int32),
                real(directions[some]),
                real(np.where(some < 0, 0, distances[some])),
                np.bool_(calm),
            )
            for some in rows.reshape(-1, evaluator.batch)
        ]
        results = evaluator.team.stream(
            lambda item: evaluator(self._noise(item), self._levels), items, 0
        )
        return self._judged(results, count)

    def fails_on(self, noise: np.ndarray) -> np.ndarray:
        """One trial for each row of given noise."""
        job = functools.partial(self.evaluator, level=self._levels)
        return self._judged(self.evaluator.stream(job, self.evaluator.batches(noise)), len(noise))

    def ever_wrong(self, noise: np.ndarray, iterations: int) -> np.ndarray:
        """For up to a batch of noise, the bits that are wrong in any of so many last iterations."""
        evaluator, wrong = self.evaluator, np.zeros((len(noise), self.problem.code.n), bool)
        team, (batch,) = evaluator.team, evaluator.batches(noise)
        items = [(batch, real(self._level - back)) for back in range(iterations)]

        def job(item: Resident) -> Resident:
            return evaluator(*(team.pick(operator.itemgetter(i), item) for i in range(2)))

        if self.budget.refuses(len(items) * len(batch)):
            return wrong
        for outcomes, stuck in evaluator.stream(job, items):
            self.budget.charge(outcomes.cost)
            wrong |= stuck[: len(noise)]
        return wrong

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
