"""Linked importance sampling from the host: chain lengths from a pilot, long runs in pieces."""

import itertools
import math
from collections.abc import Iterator

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.noise import replica_keys
from ..estimators.linked import summarize
from ..estimators.linked_runs import LinkedSampler, Runs
from .budget import Budget
from .devices import spread, workers


def chain_lengths(
    pilot: Ladder, updates: int, variance: float, max_calls: float = math.inf
) -> np.ndarray:
    """Transitions, of `updates` updates each, that give one run about this relative variance.

    A stage that passes on a share `p` of its states adds `(1/p - 1) / independent states` to the
    variance of the run's log. The lengths are cut so that a run makes at most `max_calls` calls.
    """
    size = int(pilot.size)
    odds = np.expm1(np.clip(-np.asarray(pilot.log_ratios, float)[1:size], 0.5, 7))
    memory = np.maximum(np.asarray(pilot.steps)[:size] / updates, 1)
    lengths = size * np.append(odds, 1.0) * memory / math.log1p(variance)
    lengths[0] *= 4  # Exact draws are cheap.
    lengths *= min(1.0, max_calls / np.sum(lengths * (updates + 2)))
    return np.maximum(lengths.astype(int), 2)


def _start(sampler: LinkedSampler, key: Array, size: int, batch: Array) -> Runs:
    return sampler.start(replica_keys(key, size, batch * size))


def _advance(sampler: LinkedSampler, states: Array, runs: Runs) -> Runs:
    return sampler.advance(runs, states)


def linked_runs(
    key: Key[Array, ""], sampler: LinkedSampler, budget: Budget, size: int, piece: int
) -> Iterator[Runs]:
    """Finished batches of `size` runs, made `piece` states at a time so that the budget can stop them.

    All work is charged to the budget as it is done.
    """
    key, width = jr.fold_in(key, 0), workers()
    for first in itertools.count(0, width):
        indices = [np.uint32(first + i) for i in range(width)]
        batches = spread(eqx.Partial(_start, sampler, key, size), indices)
        while batches[0].stage < sampler.ladder.size:
            if budget.exhausted:
                return
            before = batches
            batches = spread(eqx.Partial(_advance, sampler, np.asarray(piece, np.int32)), before)
            for old, new in zip(before, batches, strict=True):
                budget.charge(new.runs.cost - old.runs.cost)
            budget.show(f"runs {first * size + 1}+ at stage {batches[0].stage}")
        yield from batches


def linked_estimates(
    key: Key[Array, ""], sampler: LinkedSampler, budget: Budget, size: int, piece: int
) -> Iterator[Estimate]:
    """A stream for `gather`."""
    for runs in linked_runs(key, sampler, budget, size, piece):
        yield eqx.filter_jit(summarize)(sampler, runs).replace(calls=0, work=0)
