"""Linked importance sampling from the host: chain lengths from a pilot, long runs in pieces."""

import contextlib
import math
import operator
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.event_paths import AbstractEventPath
from ..core.ladder import Ladder
from ..core.noise import replica_keys
from ..estimators.linked import summarize
from ..estimators.linked_runs import LinkedSampler, Runs
from . import hosts
from .budget import Budget
from .devices import spread, workers

_DRAWS_FOR_A_CALL = 12  # The most exact draws for each call in the chains; a draw costs less.


def _under(parent: str, *names: str) -> list[str]:
    return [f"{parent}.{name}" for name in names]


_COST = ("calls", "work", "nans")
_RECORD = ("log_constant", "acceptance", "overlap", "outside", "lost")
_POINT = (
    *("position", "log_base", "log_factor", *_under("cost", *_COST)),
    *_under("memo", "score", "log_value", "log_losses", *_under("cost", *_COST)),
)
# Format 1 stores a batch of runs on an event's path as a list of these arrays, in this order.
_stored_arrays = operator.attrgetter(
    "key_data",
    *_under("runs.link", *_POINT),
    *_under("runs.chain.point", *_POINT),
    *_under("runs.chain", "turn", "log_ahead", "log_behind", "log_losses"),
    *_under("runs.chain.candidate", *_POINT),
    *_under("runs.chain", "priority", "streak", *_under("record", *_RECORD)),
    *_under("runs", "log_weight", "log_losses", *_under("records", *_RECORD)),
    *_under("runs.cost", *_COST),
    "stage",
    "state",
)


def with_lengths(
    pilot: Ladder, updates: int, variance: float, max_calls: float = math.inf
) -> Ladder:
    """Chains, of transitions of `updates` updates, that give one run about this relative variance.

    A stage that passes on a share `p` of its states adds `(1/p - 1) / independent states` to the
    variance of the run's log. The lengths are cut so that a run makes about `max_calls` at most.
    """
    size = int(pilot.size)
    log_ratios = np.asarray(pilot.log_ratios, float)[1:size]
    odds = np.append(np.expm1(np.clip(-log_ratios[1:], 0.5, 7)), 1.0)
    # What matters to the next stage is forgotten in about half the time that a whole state is.
    memory = np.maximum(np.asarray(pilot.steps)[1:size] / (2 * updates), 1)
    lengths = size * odds * memory / math.log1p(variance)
    draws = min(2 * math.exp(min(-log_ratios[0], 20)) + 4 * size, max_calls * 0.8)
    lengths *= min(1.0, (max_calls - draws) / (lengths.sum() * (updates + 2)))
    return pilot.replace(steps=np.maximum(np.append(draws, lengths).astype(int), 2))


def begun_deep(pilot: Ladder, updates: int, variance: float, max_calls: float = math.inf) -> Ladder:
    """`with_lengths`, after dropping the first stages for as long as exact draws can replace them.

    Where one kind of failure gives way to another along the path, a chain finds the new kind no
    faster than independent draws do, and at several times their cost. So most of a run's work goes
    into reaching its first stage directly.
    """
    etas = np.asarray(pilot.etas)[: int(pilot.size)]
    best = with_lengths(pilot, updates, variance, max_calls)
    for first in range(2, len(etas)):
        ladder = with_lengths(
            pilot.interpolated(np.append(etas[0], etas[first:])), updates, variance, max_calls
        )
        steps = np.asarray(ladder.steps)[: int(ladder.size)]
        if steps[0] > min(_DRAWS_FOR_A_CALL * steps[1:].sum() * (updates + 2), 0.75 * max_calls):
            break
        best = ladder
    return best


def _start(sampler: LinkedSampler, key: Array, size: int, batch: Array) -> Runs:
    return sampler.start(replica_keys(key, size, batch * size))


def _advance(sampler: LinkedSampler, states: Array, runs: Runs) -> Runs:
    return sampler.advance(runs, states)


@contextlib.contextmanager
def compiling_meanwhile(key: Key[Array, ""], sampler: LinkedSampler, size: int) -> Iterator[None]:
    """Compile runs like these beside a pilot, which keeps only one worker busy."""

    def compile_runs() -> None:
        batches = spread(eqx.Partial(_start, sampler, key, size), [np.uint32(0)])
        spread(eqx.Partial(_advance, sampler, np.asarray(0, np.int32)), batches)

    with ThreadPoolExecutor(1) as thread:
        if not hosts.several():  # Their programs must begin in the same order.
            thread.submit(compile_runs)  # The runs will meet any error again, and report it.
        yield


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
    while True:
        batches = spread(start, [np.uint32(first + i) for i in range(workers())])
        if number == first and len(stored[0][0]) == size:  # Or else memory ran out since.
            batches = [eqx.tree_at(_stored_arrays, batches[0], each) for each in stored]
        while batches[0].stage < sampler.ladder.size:
            if budget.exhausted:
                return
            # Exact draws are cheap, so a piece holds more of them.
            draws = (int(sampler.ladder.steps[0]) - batches[0].state) * (batches[0].stage == 0)
            states = np.asarray(np.clip(draws, piece, 24 * piece), np.int32)
            before, batches = batches, spread(eqx.Partial(_advance, sampler, states), batches)
            for old, new in zip(before, batches, strict=True):
                budget.charge(new.runs.cost - old.runs.cost)
            if isinstance(sampler.path, AbstractEventPath):
                budget.checkpoint(runs=(first, [list(_stored_arrays(each)) for each in batches]))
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
