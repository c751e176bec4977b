"""Waste-free splitting from the host: populations that climb a ladder of levels.

A batch of chains stays on its device and holds many populations side by side. Once a stage, a
short report comes to the host, which keeps the budget and the diagnostics.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Key

from ..core.estimate import Estimate
from ..core.event import Outcome
from ..core.keys import host_generator
from ..core.ladder import Ladder
from ..core.logspace import log_ratio, log_sum
from ..core.status import Objection
from ..estimators import waste_free
from ..estimators.direct import KEPT_HITS
from ..estimators.stages import Stages
from ..estimators.waste_free import Generation, Report, Stage, Walk
from ..kernels.base import AbstractKernel
from .budget import Budget
from .devices import Resident
from .evaluator import Evaluator, real

_KIN = 32  # Neighbouring chains of a population, which mostly end on the same failure.

# From resident noise, scores and a least score: log importance weights, where the score reaches it.
Weigh = Callable[[Resident, Resident, Resident], Resident]


class Populations(NamedTuple):
    """The populations of one batch."""

    estimate: Estimate
    failures: Float[np.ndarray, "failures dim"]  # A few, from the heaviest population.
    ends: Float[np.ndarray, "ends dim"]  # A few from each of the first that survived.


def _accept(stage: Stage, walk: Walk, noise: Array, found: Outcome, weighed: tuple) -> Walk:
    log_weights, least, log_cap = weighed
    excluded = (found.score >= least) & (log_weights <= log_cap)
    return waste_free.accept(stage, walk, noise, found, excluded)


def _no_walk(size: int, dim: int, losses: int, _: Array) -> Walk:
    return waste_free.no_walk(size, dim, losses)


def _rows(generation: Generation, rows: Array) -> Array:
    return generation.states.position[rows]


def _generation(walk: Walk, log_constants: Array) -> Generation:
    return Generation(walk.chains.current, log_constants)


class Turn(NamedTuple):
    """Where a stage stands in a run. It fixes the stage's random numbers."""

    batches: list[int]  # A number for each worker.
    number: int
    populations: int  # In a batch.


class Ascent(NamedTuple):
    """The resident outcome of one stage."""

    higher: Resident  # The `Generation` at the next level.
    level: Resident  # The same populations if they stay at this one, which only a pilot does.
    report: Resident


class Splitting:
    """Multilevel splitting of an evaluator's event, or of its part with weights above a cap.

    Args:
        key: Use another for the pilot than for the estimate.
        kernel: Reversible for N(0, I), with the largest step size to try.
        weigh: If given, states whose log weight is at most `log_cap` are left out of every level.
        late: Leave them out of the last level only. That spares most of the weighing, and costs
            little if they are a small share of the failures.
    """

    def __init__(
        self,
        key: Key[Array, ""],
        evaluator: Evaluator,
        kernel: AbstractKernel,
        weigh: Weigh | None = None,
        log_cap: float = -math.inf,
        late: bool = False,
    ):
        if not kernel.reversible:
            raise ValueError(
                f"Splitting needs a reversible kernel, which {type(kernel).__name__} is not."
            )
        self.evaluator, self.team, self._weigh = evaluator, evaluator.team, weigh
        self._late = late and weigh is not None
        self._seed = int(host_generator(key).integers(2**63))
        shape, program = (evaluator.batch, evaluator.event.dim, evaluator.losses), self.team.program
        self._no_walk = program(eqx.Partial(_no_walk, *shape))
        self._propose = program(eqx.Partial(waste_free.propose, kernel))
        self._draw, self._accept = program(waste_free.draw), program(_accept)
        self._advance, self._rows = program(waste_free.advance), program(_rows)
        self._log_cap = self.team.place([real(log_cap)] * self.team.width)

    def unborn(self, populations: int) -> Resident:
        """A `Generation` of this many populations in each batch, before the first stage."""
        zeros = self.team.place([real(np.zeros(populations))] * self.team.width)
        return self.team.pick(_generation, self._no_walk(self._log_cap), zeros)

    @functools.cached_property
    def _no_counts(self) -> Resident:
        return self.team.pick(lambda walk: walk.starting_at(None), self._no_walk(self._log_cap))

    def _begun(self, turn: Turn, generation: Resident, *settings: float) -> tuple[Resident, ...]:
        """The stage, the walk, and a key for each population's resampling.

        The keys are made here because a cipher takes longer to compile than all else in a step.
        """
        seeds = (np.random.SeedSequence([self._seed, n, turn.number]) for n in turn.batches)
        keys = [seed.generate_state(2 + 2 * turn.populations).reshape(-1, 2) for seed in seeds]
        stage = self.team.place([Stage._make([own[0], *map(real, settings)]) for own in keys])
        walk = self.team.pick(
            lambda walk, own: walk.starting_at(own.states), self._no_counts, generation
        )
        return stage, walk, self.team.place([own[1:] for own in keys])

    def _ended(self, keys: Resident, walk: Resident, generation: Resident) -> Ascent:
        pick = self.team.pick
        log_constants = pick(lambda own: own.log_constants, generation)
        both = self._advance(keys, walk, log_constants)
        higher, report = (pick(operator.itemgetter(i), both) for i in range(2))
        return Ascent(higher, pick(_generation, walk, log_constants), report)

    def ascend(
        self,
        turn: Turn,
        generation: Resident,
        levels: tuple[float, float],
        step_scale: float,
        steps: int,
        horizon: float,
        rescoring: bool,
    ) -> Ascent:
        """One stage, of `steps` states for each chain. Scores are exact up to `horizon`.

        With `rescoring`, the first state is the present one, evaluated again to that horizon.
        """
        team, first = self.team, levels[0] == -math.inf
        weigh = None if self._late and levels[1] < 0 else self._weigh
        excluded_score = levels[0] if self._late else -math.inf
        stage, walk, keys = self._begun(turn, generation, *levels, step_scale, excluded_score)
        weighed = (
            levels[first or self._late] if weigh else math.inf
        )  # The scores that need weights.
        far, least = (team.place([real(x)] * len(turn.batches)) for x in (horizon, weighed))
        for step in range(steps):
            if rescoring and step == 0:
                noise = team.pick(lambda walk: walk.chains.current.position, walk)
            else:
                noise = (self._draw if first else self._propose)(stage, walk)
            found = team.pick(lambda pair: pair[0], self.evaluator(noise, far))
            scores = team.pick(lambda found: found.score, found)
            log_weights = weigh(noise, scores, least) if weigh else scores
            verdict = team.pick(lambda *parts: parts, log_weights, least, self._log_cap)
            walk = self._accept(stage, walk, noise, found, verdict)
        return self._ended(keys, walk, generation)

    def warm_up(self) -> None:
        """Compile the programs of a pilot that do not hold the event."""
        turn, generation = Turn(list(range(self.team.width)), 0, 1), self.unborn(1)
        stage, walk, keys = self._begun(turn, generation, 0, 0, 1, 0)
        found = self.evaluator.placeholder()
        self._draw(stage, walk)
        noise, scores = self._propose(stage, walk), self.team.pick(lambda f: f.score, found)
        verdict = self.team.pick(lambda logs, cap: (logs, cap, cap), scores, self._log_cap)
        self._ended(keys, self._accept(stage, walk, noise, found, verdict), generation)

    def populations(
        self, ladder: Ladder, size: int, budget: Budget, start: int = 0
    ) -> Iterator[Populations]:
        """Batches of populations of `size` chains, from batch number `start`.

        If the budget runs out, the stream charges it for the unfinished ones and ends.
        """
        count, width = int(ladder.size), self.team.width
        etas, steps, scales = (
            np.asarray(x)[:count].tolist() for x in (ladder.etas, ladder.steps, ladder.step_scales)
        )
        size, censors = math.gcd(size, self.evaluator.batch), self.evaluator.event.censors
        populations = self.evaluator.batch // size
        for first in itertools.count(start, width):
            numbers, generation = list(range(first, first + width)), self.unborn(populations)
            histories = [_History(ladder, populations) for _ in numbers]
            for j in range(count - 1):
                if not any(history.alive for history in histories):
                    break
                rescoring = j > 0 and (censors or (self._late and j == count - 2))
                states = max(steps[j], 1) + rescoring
                spent = sum(history.calls for history in histories)
                if budget.refuses(spent + states * width * self.evaluator.batch):
                    for history in histories:
                        budget.charge(history)
                    return
                turn, levels = Turn(numbers, j, populations), (etas[j], etas[j + 1])
                generation, _, reports = self.ascend(
                    turn, generation, levels, scales[j], states, levels[1], rescoring
                )
                for history, report in zip(histories, self.team.collect(reports), strict=True):
                    history.record(report, states, rescoring)
                budget.show(f"splitting, stage {j + 1} of {count - 1}")
            rows = self.team.place([history.rows_to_keep(size) for history in histories])
            for history, kept in zip(
                histories, self.team.collect(self._rows(generation, rows)), strict=True
            ):
                heaviest, ends = kept[: KEPT_HITS * history.alive], kept[KEPT_HITS:]
                yield Populations(history.estimate(), heaviest, ends[: len(history.ends(size))])


class _History:
    """The reports of one batch's populations, stage by stage."""

    def __init__(self, ladder: Ladder, populations: int):
        self.ladder, shape = ladder, (populations, len(ladder.etas))
        self.log_constants = np.full(shape, -np.inf)
        self.log_constants[:, 0] = 0
        self.acceptance, self.overlap = np.ones(shape), np.ones(shape)
        self.log_losses = np.zeros((populations, 0))
        self.calls = self.work = self.nans = self.stage = 0

    @property
    def survivors(self) -> np.ndarray:
        """The numbers of the populations that are alive."""
        return np.flatnonzero((self.log_constants[:, self.stage] > -np.inf) & (not self.nans))

    @property
    def alive(self) -> bool:
        return len(self.survivors) > 0

    def record(self, report: Report, states: int, rescored: bool) -> None:
        if not self.alive:  # It only kept another batch company.
            return
        j, self.stage = self.stage, self.stage + 1
        self.calls += int(report.cost.calls.sum())
        self.work += int(report.cost.work.sum())
        self.nans += int(report.cost.nans.sum())
        self.log_constants[:, j + 1] = report.log_constants
        self.log_losses = np.asarray(report.log_losses, float)
        self.overlap[:, j] = np.exp(report.log_ratios)
        self.acceptance[:, j] = (report.accepted - rescored) / (states - rescored)

    def ends(self, size: int) -> np.ndarray:
        return (size * self.survivors[:, None] + np.arange(0, size, _KIN)).ravel()

    def rows_to_keep(self, size: int) -> np.ndarray:
        """Chains spread over the heaviest population, and then a few of each survivor."""
        first = size * np.argmax(self.log_constants[:, self.stage])
        ends = np.resize(self.ends(size), KEPT_HITS)
        return np.append(first + np.arange(KEPT_HITS) * size // KEPT_HITS, ends).astype(np.int32)

    def estimate(self) -> Estimate:
        log_values = self.log_constants[:, int(self.ladder.size) - 1]
        log_total = log_sum(self.log_constants, 0)
        weights = np.exp(log_ratio(self.log_constants, log_total))
        alive, none = np.sum(self.log_constants > -np.inf, 0), np.zeros(len(log_total))
        acceptance, overlap = (np.sum(weights * x, 0) for x in (self.acceptance, self.overlap))
        etas, size = np.asarray(self.ladder.etas), int(self.ladder.size)
        stages = Stages(etas, size, alive, 0 * alive, log_total, acceptance, overlap, none, none)
        return Estimate.from_replicas(
            log_values,
            log_losses=np.where(log_values[:, None] > -np.inf, self.log_losses, -np.inf),
            calls=self.calls,
            work=self.work,
            flags=int(Objection.NAN) * bool(self.nans),
            details=stages,
        )
