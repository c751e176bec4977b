"""`smc` to a requested precision: a pilot, and then populations until it can be trusted."""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.logspace import log_mean
from ..core.noise_levels import AbstractNoise
from ..core.status import Objection
from ..estimators.descent import Descent, Record
from ..estimators.descent_estimate import (
    LONGER,
    MIN_EFFECTIVE_POPULATIONS,
    Descents,
    rows_by_stage,
    stages_of,
    summarize,
)
from ..estimators.stages import Stages
from . import memory
from .budget import Budget
from .descent import Descender, HostTest, Meter, Stopped, planned_calls
from .descent_pilot import PARTICLES, Levels, choose_noise_levels
from .devices import workers
from .encoding import storable
from .gather import run_until
from .threads import on_all_hosts

_FEWEST_POPULATIONS = 32  # Before their spread is believed. Stopping sooner would lean low.
_GROWTH = 4  # Of a population's work, when that many times the fewest would be needed.
_AIM_WITH_NO_TARGET = 0.02  # The error by which a run that goes on to a limit sizes them.
_CALLS_FOR_A_LANE = 20_000  # In a pilot and a few batches. A lower limit gets smaller batches.
_FEWEST_LANES = 16
# A part that could be this many times larger, and still be within the error of its sum, is small
# enough to need no more than the fewest populations.
NEGLIGIBLE = 100
CURED_BY_WORK = Objection.FEW_EVENTS | Objection.POOR_MIXING
_INCURABLE = Objection.STUCK | Objection.HEAVY_TAIL

storable("Descents", ("counts", "log_sums", "log_squares", "log_parts", "stages", "gave_up"))(
    Descents
)


@dataclasses.dataclass(frozen=True)
class Model:
    """What an application gives `smc`.

    Args:
        test: A `HostTest`, or a JAX function of a batch, as `noise_descent` takes.
        lanes: The noises to test at once: a power of two.
        most_lanes: The most chains that one population may have, as memory allows.
        jobs: The batches that share a worker. A quick host test hands over between threads and
            processes so often that cores idle a fifth of the time, unless another batch is waiting.
        particles: The chains of the first populations. Fewer make the shortest run shorter.
        first: A level at which failures are common, and its rate, if they are known already.
        kept: How many of each population's failures at the lowest level to hand back.
        least_lanes: After the pilot, batches are this large even under a low limit on calls.
        beside: For each wanted level, a part that the caller will add. The target is the sum's.
    """

    noise: AbstractNoise
    test: HostTest | Callable[[Any], Any]
    lanes: int = 512
    most_lanes: int = 8192
    jobs: int = 1
    particles: int = PARTICLES
    first: tuple[float, float] | None = None
    kept: int = 0
    least_lanes: int = 1
    beside: Sequence[Estimate] = ()


class Descended(NamedTuple):
    estimates: list[Estimate]
    ladder: Ladder
    failures: list[np.ndarray]  # The leaves of the states that were kept, as one batch.
    log_weights: Float[np.ndarray, " failures"]  # They make those a sample of all failures.


@storable(
    "Populations",
    ("rows", "long", "stages", "batches", "particles", "length", "failures", "log_weights"),
)
@dataclasses.dataclass(frozen=True)
class Populations:
    """The populations so far, and the size of the next ones."""

    rows: Float[np.ndarray, "populations wanted columns"]  # As `rows_by_stage` gives them.
    long: Bool[np.ndarray, " populations"]
    stages: Stages | None
    batches: int
    particles: int
    length: int  # A factor on the ladder's tries.
    failures: list[np.ndarray] = dataclasses.field(default_factory=list)
    log_weights: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    def estimates(self) -> list[Estimate]:
        """At each wanted level."""
        if len(self.rows) == 0:
            return [Estimate.nothing(log_ceiling=0.0)] * self.rows.shape[1]
        return [summarize(rows, self.long, self.stages) for rows in self.rows.swapaxes(0, 1)]

    def with_batch(self, records: Record, ladder: Ladder, places: np.ndarray) -> "Populations":
        rows, stages = rows_by_stage(records, ladder)[:, places], stages_of(records, ladder)
        return dataclasses.replace(
            self,
            rows=np.concatenate([self.rows, rows]) if len(self.rows) else np.asarray(rows),
            long=np.append(self.long, [_is_long(self.batches)] * len(rows)),
            stages=stages if self.stages is None else self.stages.merge(stages),
            batches=self.batches + 1,
        )

    def keeping(self, failures: list[np.ndarray]) -> "Populations":
        """With states of the latest populations. Leaves have axes of populations and of chains."""
        count, kept = failures[0].shape[:2]
        if not kept:
            return self
        flat = [leaf.reshape(count * kept, *leaf.shape[2:]) for leaf in failures]
        if self.failures:
            flat = list(map(np.concatenate, zip(self.failures, flat, strict=True)))
        log_weights = np.append(self.log_weights, np.repeat(self.rows[-count:, -1, 0], kept))
        return dataclasses.replace(self, failures=flat, log_weights=log_weights)

    def grown(self, larger: bool) -> "Populations":
        """Later populations get `_GROWTH` times the chains if `larger`, and else longer ones.

        Those so far are averaged in groups, each of which then cost as much as a new one. None is
        dropped: that would bias the mean, and forget a heavy one that had shown a missed region.
        """
        groups = [
            group
            for members in (np.flatnonzero(self.long == long) for long in (False, True))
            for group in np.array_split(members, max(len(members) // _GROWTH, 1))
            if len(group)
        ]
        return dataclasses.replace(
            self,
            rows=np.stack([log_mean(self.rows[group], 0) for group in groups]),
            long=self.long[[group[0] for group in groups]],
            particles=self.particles * (_GROWTH if larger else 1),
            length=self.length * (1 if larger else _GROWTH),
            log_weights=self.log_weights - math.log(_GROWTH),
        )


def _is_long(batch: int) -> bool:
    """Short, long, long, short: two workers then finish each four together."""
    return batch % 4 in (1, 2)


def _own_target(rel_error: float, estimate: Estimate, other: Estimate | None) -> float:
    """The error of this estimate at which its sum with the other has `rel_error`."""
    if other is None or not (rel_error and other.survivors and estimate.survivors):
        return rel_error
    ratio = math.exp(min(other.log_value - estimate.log_value, 100))
    taken = ratio * min(other.rel_error, rel_error)
    return math.sqrt((rel_error * (1 + ratio)) ** 2 - taken**2)


def _is_settled(estimate: Estimate, rel_error: float) -> bool:
    """Whether more populations are pointless: the target is met, or none would mend the status."""
    if estimate.replicas < _FEWEST_POPULATIONS:
        return False
    if rel_error >= NEGLIGIBLE:
        return True
    found = estimate.objections
    return bool(found & _INCURABLE) or not (
        found & CURED_BY_WORK or estimate.rel_error > rel_error or rel_error == 0
    )


def _needed(estimate: Estimate, rel_error: float) -> float:
    """Populations like these that would meet the target and be trusted."""
    if not estimate.survivors or Objection.POOR_MIXING in estimate.objections:
        return math.inf
    spread, aim = float(estimate.moments[0]), rel_error or _AIM_WITH_NO_TARGET
    return max(spread / aim**2, MIN_EFFECTIVE_POPULATIONS * (1 + spread))


def smc(
    key: Key[Array, ""],
    model: Model,
    budget: Budget,
    wanted: Sequence[float] = (1.0,),
    inspect: Callable[[float, Any], None] = lambda *_: None,
) -> tuple[list[Estimate], Ladder]:
    """The probability of failure at each of the `wanted` levels, which fall, from one descent.

    Many small populations are skewed, and a few large ones say little of their spread. So they
    begin small, and grow whenever far more than the fewest would be needed. Every choice depends on
    counts alone, so a key fixes the result, and it resumes from the budget's journal. `inspect` is
    the pilot's.
    """
    return descend(key, model, budget, wanted, inspect)[:2]


def descend(
    key: Key[Array, ""],
    model: Model,
    budget: Budget,
    wanted: Sequence[float] = (1.0,),
    inspect: Callable[[float, Any], None] = lambda *_: None,
) -> Descended:
    """`smc`, with the failures that the model asks to be kept."""
    pilot_key, key = jr.split(key)

    def plan() -> tuple[Levels, int]:
        affordable = 2 ** math.floor(
            math.log2(min(budget.calls_left / _CALLS_FOR_A_LANE, 2**30) + 1)
        )
        lanes = min(memory.halved(model.lanes), max(affordable, _FEWEST_LANES))
        levels = choose_noise_levels(
            pilot_key,
            model.noise,
            model.test,
            wanted,
            lanes,
            budget,
            inspect,
            model.first,
            model.particles,
        )
        return levels, lanes

    levels, lanes = budget.remembered("levels", plan)
    ladder, lanes = levels.ladder, min(max(lanes, model.least_lanes), memory.halved(model.lanes))
    etas = np.asarray(ladder.etas)[: int(ladder.size)]
    places = np.array([np.argmin(np.abs(etas * level - 1)) - 1 for level in wanted])
    noise = model.noise.up_to(1 / etas[1])

    def target(index: int, estimate: Estimate) -> float:
        return _own_target(
            budget.rel_error, estimate, model.beside[index] if model.beside else None
        )

    def unsettled(populations: Populations) -> list[tuple[Estimate, float]]:
        """With their targets. Levels that the pilot did not reach get no work of their own."""
        estimates = populations.estimates()[: levels.reached]
        pairs = [(each, target(index, each)) for index, each in enumerate(estimates)]
        return [pair for pair in pairs if not _is_settled(*pair)]

    def done(populations: Populations) -> bool:
        return bool(budget.exhausted) or not unsettled(populations)

    def shown(populations: Populations) -> Estimate:
        waiting = [each for each, _ in unsettled(populations)]
        worst = max(waiting or populations.estimates(), key=lambda x: x.rel_error)
        return worst.replace(work=budget.work)

    def resized(populations: Populations) -> Populations:
        waiting = unsettled(populations)
        needed = max((_needed(*pair) for pair in waiting), default=0)
        if len(populations.rows) < _FEWEST_POPULATIONS or needed < _GROWTH * _FEWEST_POPULATIONS:
            return populations
        fits = _GROWTH * populations.particles <= memory.halved(model.most_lanes)
        mixes = not any(Objection.POOR_MIXING in each.objections for each, _ in waiting)
        return populations.grown(larger=fits and mixes)

    def foreseen(populations: Populations) -> int:
        """The batches that will surely be needed. More would take the workers' time from these."""
        needed = [_needed(*pair) for pair in unsettled(populations)]
        enough = _FEWEST_POPULATIONS if len(populations.rows) < _FEWEST_POPULATIONS else max(needed)
        more = min(enough, _GROWTH * _FEWEST_POPULATIONS) - len(populations.rows)
        return max(math.ceil(more / max(lanes // populations.particles, 1)), 2 * workers())

    def steps(populations: Populations) -> Iterator[Populations]:
        while not budget.exhausted:
            size, batches = (populations.particles, populations.length), foreseen(populations)
            stream = _batches(key, noise, model, ladder, lanes, populations, batches, budget)
            with contextlib.closing(stream):
                for records, failures in stream:
                    populations = populations.with_batch(records, ladder, places)
                    populations = resized(populations.keeping(failures))
                    yield populations
                    if (populations.particles, populations.length) != size:
                        break

    none = np.zeros((0, len(wanted), 0)), np.zeros(0, bool), None, 0
    first = Populations(*none, min(model.particles, lanes), 1)
    populations = run_until(done, first, steps, shown, budget, "populations")
    results = []
    for index, estimate in enumerate(populations.estimates()):
        if index < levels.reached or budget.exhausted:
            unfinished = budget.rel_error and not _is_settled(estimate, target(index, estimate))
            estimate = estimate.objecting(budget.exhausted, bool(unfinished))
        if index >= levels.reached and levels.gave_up:
            details: Any = estimate.details or Descents.of_none()
            estimate = estimate.replace(
                details=dataclasses.replace(details, gave_up=levels.gave_up)
            )
        results.append(estimate.on_host().replace(calls=budget.calls, work=budget.work))
    return Descended(results, ladder, populations.failures, populations.log_weights)


def _batches(
    key: Array,
    noise: AbstractNoise,
    model: Model,
    ladder: Ladder,
    lanes: int,
    so_far: Populations,
    batches: int,
    budget: Budget,
) -> Any:
    """The records and kept states of this many more batches, until the budget ends."""
    count = max(lanes // so_far.particles, 1)
    descender = Descender(key, noise, model.test, count, so_far.particles)
    meter, unwanted = Meter(budget), threading.Event()

    def length(number: int) -> int:
        return so_far.length * (LONGER if _is_long(number) else 1)

    def admit(calls: int) -> None:
        if unwanted.is_set():
            raise Stopped
        meter.admit(calls)

    def affordable() -> Iterator[int]:
        """A batch is begun only if it should fit, so that the workers' race decides nothing."""
        left = budget.calls_left
        for number in range(so_far.batches, so_far.batches + batches):
            left -= descender.lanes * planned_calls(ladder, length(number))
            if left < 0 and number > so_far.batches:
                return
            yield number

    def kept(states: Descent) -> list[np.ndarray]:
        chains = np.arange(model.kept) * so_far.particles // max(model.kept, 1)
        return [np.asarray(leaf)[:, chains] for leaf in jax.tree.leaves(states.chains.current[0])]

    def job(number: int) -> tuple[Record, list[np.ndarray]]:
        states, records = descender.descend(number, ladder, length(number), admit)
        return records, kept(states)

    blank = descender.blank_records(ladder, count), kept(descender.begin())
    with contextlib.closing(
        on_all_hosts(job, affordable(), blank, unwanted.set, model.jobs)
    ) as stream:
        try:
            for records, failures in stream:
                meter.charge(records)
                yield records, failures
        except Stopped:
            stream.close()
            meter.close()
