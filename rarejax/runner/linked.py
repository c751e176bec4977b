"""Linked importance sampling from the host: chain lengths from a pilot, long runs in pieces."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax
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
    key: Key[Array, ""],
    sampler: LinkedSampler,
    budget: Budget,
    size: int,
    piece: int,
    first: int = 0,
) -> Iterator[list[Runs]]:
    """Finished batches of `size` runs, one for each worker at a time, from batch number `first`.

    They grow `piece` states at a time, so that the budget can stop them and the journal keep them.
    All work is charged to the budget as it is done.
    """
    number, stored = budget.journal.recall("runs", (None, []))
    start = eqx.Partial(_start, sampler, key, size)
    advance = eqx.Partial(_advance, sampler, np.asarray(piece, np.int32))
    while True:
        batches = spread(start, [np.uint32(first + i) for i in range(workers())])
        if number == first:
            batches = [jax.tree.unflatten(jax.tree.structure(batches[0]), each) for each in stored]
        while batches[0].stage < sampler.ladder.size:
            if budget.exhausted:
                return
            before, batches = batches, spread(advance, batches)
            for old, new in zip(before, batches, strict=True):
                budget.charge(new.runs.cost - old.runs.cost)
            budget.checkpoint(runs=(first, [jax.tree.leaves(batch) for batch in batches]))
            budget.show(f"runs {first * size + 1}+ at stage {batches[0].stage}")
        first += len(batches)
        yield batches


def linked_estimates(
    key: Key[Array, ""],
    sampler: LinkedSampler,
    budget: Budget,
    size: int,
    piece: int,
    first: int = 0,
) -> Iterator[Estimate]:
    """A stream for `gather`."""
    for batches in linked_runs(key, sampler, budget, size, piece, first):
        parts = [eqx.filter_jit(summarize)(sampler, runs) for runs in batches]
        yield Estimate.pool(parts).replace(calls=0, work=0)
