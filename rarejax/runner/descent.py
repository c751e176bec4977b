"""Populations descend the noise levels, driven from the host.

The step of `estimators/descent.py` and the failure test are compiled apart. So one slow
compilation of the test serves both the pilot and the estimate, and the test may be a host function.
 Each worker is a thread that takes a batch of populations all the way down.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Key

from ..core import trees
from ..core.cost import Cost
from ..core.keys import GENERATOR
from ..core.ladder import Ladder
from ..core.noise import replica_keys
from ..core.noise_levels import AbstractNoise
from ..estimators.descent import (
    MOVES,
    Descent,
    Record,
    Stage,
    Verdicts,
    begin_batch,
    finish_batch,
    step_batch,
)
from .budget import Budget
from .devices import draws_no_noise, on_own_device
from .evaluator import real

_KEPT_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class HostTest:
    """A failure test that runs on the host.

    Args:
        function: Takes NumPy arrays with a row for each noise, of any number, and returns booleans
            or `Verdicts`. Every worker calls it at once, from a thread of its own.
        losses: How many its `Verdicts` have.
    """

    function: Callable[[Any], Any]
    losses: int = 0


def _keep_freed_memory() -> None:
    """Each step frees a few megabytes, and glibc would return them and fault them in again.

    That took a fifth of the time at 1024 bits. Once it has freed one large block, it keeps as much.
    """
    np.empty(_KEPT_BYTES, np.uint8)


class Stopped(Exception):
    """The work in hand is no longer wanted, or a limit has been reached."""


class Meter:
    """The calls that the workers have made and the budget has not yet been charged for."""

    def __init__(self, budget: Budget):
        self._budget, self._lock = budget, threading.Lock()
        self.calls = self.work = 0

    def admit(self, calls: int) -> None:
        """Count calls that are about to be made, or raise `Stopped`."""
        with self._lock:
            if self._budget.refuses_alone(self.calls + calls):
                raise Stopped
            self.calls += calls

    def charge(self, records: Record) -> None:
        """Pass the cost of finished work on to the budget."""
        with self._lock:
            self._budget.charge(records)
            self.calls -= int(np.sum(records.calls))

    def close(self) -> None:
        """If a limit cut work short, that work counts too."""
        if self._budget.exhausted:
            self._budget.charge(Cost(self.calls, self.calls, 0))  # type: ignore[arg-type]
        self.calls = 0


def host_stage(level: float, next_level: float, size: float, tries: int, first: bool) -> Stage:
    fields: Any = (*map(real, (level, next_level, size)), np.int32(tries), np.bool_(first))
    return Stage(*fields)


@draws_no_noise
def _tested(fails: Callable[[Any], Any], seen: Any) -> Verdicts:
    failed, losses, work = Verdicts.of(fails(seen), len(jax.tree.leaves(seen)[0]))
    return Verdicts(failed, losses.astype(np.float32), work.astype(np.int32))


@eqx.filter_jit
def _tested_when_quiet(noise: AbstractNoise, fails: Callable[[Any], Any], lanes: int) -> Verdicts:
    return _tested(fails, noise.seen(noise.quiet(lanes), jax.numpy.ones(())))


def _begin(noise: AbstractNoise, shape: tuple[int, int, int], _: Any) -> Descent:
    return begin_batch(noise, *shape)


def _opening(key: Array, populations: int, stream: Array, stage: Stage) -> tuple[Array, Stage]:
    """The populations' keys for a stage, and the stage itself, on the device."""
    return jr.key_data(replica_keys(functools.reduce(jr.fold_in, stream, key), populations)), stage


def _step(
    noise: AbstractNoise, place: tuple, clock: Array, states: Descent, *verdicts: Any
) -> tuple:
    keys = jr.wrap_key_data(place[0], impl=GENERATOR)
    states, seen = step_batch(noise, keys, place[1], clock, states, Verdicts(*verdicts))
    return states, clock + 1, seen, states.tested.ravel(), states.offered.any()


def _finish(place: tuple, states: Descent) -> tuple[Descent, Record]:
    return finish_batch(jr.wrap_key_data(place[0], impl=GENERATOR), place[1], states)


class Tester:
    """A failure test of either kind, for batches of `lanes` noises.

    Args:
        test: A `HostTest`, or a JAX function of a batch, as `noise_descent` takes.
    """

    def __init__(self, noise: AbstractNoise, test: HostTest | Callable[[Any], Any], lanes: int):
        self._test, self._lanes = test, lanes
        if isinstance(test, HostTest):
            self.losses = test.losses
        else:
            self._compiled = on_own_device(eqx.Partial(_tested, test))
            self.losses = eqx.filter_eval_shape(
                _tested_when_quiet, noise, test, lanes
            ).losses.shape[1]

    def blank(self) -> Verdicts:
        fields: Any = (
            np.zeros(self._lanes, bool),
            np.zeros((self._lanes, self.losses), np.float32),
            np.zeros(self._lanes, np.int32),
        )
        return Verdicts(*fields)

    def __call__(self, seen: Any, tested: Bool[np.ndarray, " lanes"]) -> Verdicts:
        """Only the rows that are `tested` mean anything, and a host test sees no others."""
        if not (count := int(tested.sum())):
            return self.blank()
        if not isinstance(self._test, HostTest):
            return self._compiled(seen)
        rows, verdicts = slice(None) if tested.all() else np.flatnonzero(tested), self.blank()
        answer = self._test.function(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], seen))
        for whole, part in zip(verdicts, Verdicts.of(answer, count), strict=True):
            whole[rows] = part
        return verdicts


class Descender:
    """Runs batches of populations, each on the thread that calls it.

    Give the pilot and the estimate different keys.
    """

    def __init__(
        self,
        key: Key[Array, ""],
        noise: AbstractNoise,
        test: HostTest | Callable[[Any], Any],
        populations: int,
        particles: int,
    ):
        _keep_freed_memory()
        self.lanes = populations * particles
        self._tester = Tester(noise, test, self.lanes)
        shape = populations, particles, self._tester.losses
        self._begin = on_own_device(eqx.Partial(_begin, noise, shape))
        self._open = on_own_device(eqx.Partial(_opening, key, populations))
        self._step = on_own_device(eqx.Partial(_step, noise))
        self._finish = on_own_device(eqx.Partial(_finish))

    def begin(self) -> Descent:
        return self._begin(np.int32(0))

    def cross(
        self, stream: tuple[int, int], stage: Stage, states: Descent, admit: Callable[[int], None]
    ) -> tuple[Descent, Record]:
        """One stage. `stream` tells its random numbers from all others' under this key."""
        place = self._open(np.array(stream, np.uint32), stage)
        clock, verdicts = np.int32(0), self._tester.blank()
        while True:
            states, clock, seen, tested, going = self._step(place, clock, states, *verdicts)
            if not np.asarray(going):
                break
            admit(int((tested := np.asarray(tested)).sum()))
            verdicts = self._tester(seen, tested)
        states, record = self._finish(place, states)
        return states, jax.device_get(record)

    def descend(
        self, number: int, ladder: Ladder, length: int, admit: Callable[[int], None]
    ) -> tuple[Descent, Record]:
        """Batch `number`, all the way down. Records have axes of populations and of stages."""
        states, records, ladder = self.begin(), [], jax.device_get(ladder)
        for j in range(int(ladder.size) - 1):
            stage = host_stage(*Stage.of(ladder, j, length))  # type: ignore[arg-type]
            states, record = self.cross((number, j), stage, states, admit)
            records.append(record)
        records += [jax.tree.map(np.zeros_like, record)] * (len(ladder.etas) - len(records))
        return states, jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *records)

    def blank_records(self, ladder: Ladder, populations: int) -> Record:
        """Zeros in the shape of the records that `descend` returns."""
        shape = populations, len(ladder.etas)
        floats: Any = real(np.zeros(shape))
        counts: Any = np.zeros(shape, np.int32)
        losses: Any = real(np.zeros((*shape, self._tester.losses)))
        return Record(floats, losses, floats, floats, floats, floats, floats, counts, counts)


def living(states: Descent) -> Any:
    """The noise states of the populations that are alive, as one batch on the host."""
    noise = trees.index(jax.device_get(states.chains.current[0]), np.asarray(states.alive))
    return jax.tree.map(lambda leaf: np.concatenate(leaf) if len(leaf) else leaf[:, 0], noise)


def planned_calls(ladder: Ladder, length: int) -> int:
    """About the most that one chain makes on its way down, allowing two steps up at each level."""
    tries = np.asarray(ladder.steps)[: int(ladder.size) - 1] * length
    return int(tries[0] + np.sum(tries[1:] * (MOVES + 1) + 2))
