"""Waste-free splitting from the host: populations that climb a ladder of levels.

A batch of chains stays on its device and holds many populations side by side. Once a stage, a
short report comes to the host, which resamples, and keeps the budget and the diagnostics.
"""

import enum
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Key

from ..core.estimate import Estimate
from ..core.event import Outcome
from ..core.ladder import Ladder
from ..core.logspace import log_ratio, log_sum
from ..core.status import Objection
from ..estimators import waste_free
from ..estimators.direct import KEPT_HITS
from ..estimators.stages import Stages
from ..estimators.waste_free import Report, Stage, States, Walk
from ..kernels.base import AbstractKernel
from .budget import Budget
from .devices import Resident
from .evaluator import Evaluator, HostKeys, real

# States whose weight is under a cap c have a probability of at most c in all. So a level that is
# this many times likelier loses next to nothing to them, and its states need not be weighed.
_LOG_FAR_ABOVE_CAP = math.log(100)

# From resident noise, scores and a least score: log importance weights, where the score reaches it.
Weigh = Callable[[Resident, Resident, Resident], Resident]


class Populations(NamedTuple):
    """The populations of one batch."""

    estimate: Estimate
    failures: Float[np.ndarray, "failures dim"]  # A few, from the heaviest population.


class Covered(enum.Enum):
    """What a stage does with the states whose weight is at most the cap, in order of the stages."""

    IGNORED = enum.auto()
    HELD_BACK = enum.auto()  # Chains may visit them, but they do not pass to the next level.
    BARRED = enum.auto()


class Turn(NamedTuple):
    """A stage of some batches. `batches` and `number` fix its random numbers."""

    batches: list[int]  # A number for each worker.
    number: int
    level: float
    next_level: float
    step_scale: float
    steps: int  # States of each chain.
    horizon: float  # Scores are exact up to here.
    rescoring: bool  # The first state is the present one, evaluated again.
    covered: Covered


def _accept(stage: Stage, walk: Walk, noise: Array, found: Outcome, weighed: tuple) -> Walk:
    log_weights, least, log_cap = weighed
    excluded = (found.score >= least) & (log_weights <= log_cap)
    return waste_free.accept(stage, walk, noise, found, excluded)


def _no_walk(size: int, dim: int, losses: int, _: Array) -> Walk:
    return waste_free.no_walk(size, dim, losses)


def _rows(states: States, rows: Array) -> Array:
    return states.position[rows]


class Splitting:
    """Multilevel splitting of an evaluator's event, or of its part with weights above a cap.

    Args:
        key: Use another for the pilot than for the estimate.
        kernel: Reversible for N(0, I), with the largest step size to try.
        weigh: If given, failures whose log weight is at most `log_cap` are left out.
    """

    def __init__(
        self,
        key: Key[Array, ""],
        evaluator: Evaluator,
        kernel: AbstractKernel,
        weigh: Weigh | None = None,
        log_cap: float = -math.inf,
    ):
        if not kernel.reversible:
            raise ValueError(
                f"Splitting needs a reversible kernel, which {type(kernel).__name__} is not."
            )
        self.evaluator, self.team, self._weigh = evaluator, evaluator.team, weigh
        self._keys, self._log_cap = HostKeys(key), log_cap
        shape, program = (evaluator.batch, evaluator.event.dim, evaluator.losses), self.team.program
        self._propose = program(eqx.Partial(waste_free.propose, kernel))
        self._accept, self._rows = program(_accept), program(_rows)
        self._children = program(waste_free.children)
        self._no_walk = program(eqx.Partial(_no_walk, *shape))(self._everywhere(0))
        self.unborn = self.team.pick(lambda walk: walk.chains.current, self._no_walk)

    def _everywhere(self, value: float) -> Resident:
        return self.team.place([real(value)] * self.team.width)

    def covered_at(self, log_constant: float, before: Covered, last: bool = False) -> Covered:
        """For a stage whose level has about this probability, given that of the stage before."""
        if before is not Covered.IGNORED:
            return Covered.BARRED
        begins = last or log_constant < self._log_cap + _LOG_FAR_ABOVE_CAP
        return Covered.HELD_BACK if begins and self._weigh else Covered.IGNORED

    def _begun(self, turn: Turn, states: Resident) -> tuple[Resident, Resident]:
        excluded_score = turn.level if turn.covered is Covered.HELD_BACK else -math.inf
        fields = list(map(real, (turn.level, turn.next_level, turn.step_scale, excluded_score)))
        stages = [Stage._make([self._keys.raw(n, turn.number), *fields]) for n in turn.batches]
        return self.team.place(stages), self.team.pick(Walk.starting_at, self._no_walk, states)

    def walk(self, turn: Turn, states: Resident) -> Resident:
        """The `Walk` of chains that begin at these states."""
        team, (stage, walk) = self.team, self._begun(turn, states)
        weigh = None if turn.covered is Covered.IGNORED else self._weigh
        weighed = turn.level if turn.covered is Covered.BARRED else turn.next_level
        horizon, least, log_cap = map(
            self._everywhere, (turn.horizon, weighed if weigh else math.inf, self._log_cap)
        )
        for step in range(turn.steps):
            if turn.level == -math.inf:
                keys = (self._keys.raw(n, turn.number, 2 + step) for n in turn.batches)
                noise = self.evaluator.normals(team.place([(key, real(1)) for key in keys]))
            elif turn.rescoring and step == 0:
                noise = team.pick(lambda own: own.position, states)
            else:
                noise = self._propose(stage, walk)
            found = team.pick(lambda pair: pair[0], self.evaluator(noise, horizon))
            scores = team.pick(lambda found: found.score, found)
            log_weights = weigh(noise, scores, least) if weigh else scores
            verdict = team.pick(lambda *parts: parts, log_weights, least, log_cap)
            walk = self._accept(stage, walk, noise, found, verdict)
        return walk

    def reports(self, turn: Turn, walk: Resident) -> list[Report]:
        """One for each batch. This waits for the walk."""
        return self.team.collect(self.team.pick(Walk.report, walk))[: len(turn.batches)]

    def children(self, turn: Turn, walk: Resident, reports: list[Report], size: int) -> Resident:
        """The states at the next level, of populations of `size` chains."""
        parents = [
            waste_free.resample(self._keys.rng(n, turn.number, 1), own.passed.reshape(-1, size))
            for n, own in zip(turn.batches, reports, strict=True)
        ]
        return self._children(walk, self.team.place(parents))

    def warm_up(self) -> None:
        """Compile the programs of a step that do not hold the event."""
        turn = Turn(list(range(self.team.width)), 0, 0, 0, 1, 1, 0, False, Covered.IGNORED)
        (stage, walk), found = self._begun(turn, self.unborn), self.evaluator.placeholder()
        verdict = self.team.pick(lambda own, x: (own.score, x, x), found, self._everywhere(0))
        self.evaluator.normals(self.team.place([(self._keys.raw(), real(1))] * self.team.width))
        self._accept(stage, walk, self._propose(stage, walk), found, verdict)

    def populations(
        self, ladder: Ladder, size: int, budget: Budget, start: int = 0
    ) -> Iterator[Populations]:
        """Batches of populations of `size` chains, from batch number `start`.

        If the budget runs out, the stream charges it for the unfinished ones and ends.
        """
        count, width, batch = int(ladder.size), self.team.width, self.evaluator.batch
        etas, steps, scales, log_ratios = (
            np.asarray(x)[:count].tolist()
            for x in (ladder.etas, ladder.steps, ladder.step_scales, ladder.log_ratios)
        )
        size, censors = math.gcd(size, batch), self.evaluator.event.censors
        for first in itertools.count(start, width):
            numbers, states, covered = [*range(first, first + width)], self.unborn, Covered.IGNORED
            histories = [_History(ladder, batch // size) for _ in numbers]
            for j, log_constant in enumerate(np.cumsum(log_ratios)[:-1]):
                if not any(history.alive for history in histories):
                    break
                covered = self.covered_at(log_constant, covered, last=j == count - 2)
                rescoring = j > 0 and (censors or covered is Covered.HELD_BACK)
                length, levels = max(steps[j], 1) + rescoring, etas[j : j + 2]
                turn = Turn._make(
                    [numbers, j, *levels, scales[j], length, levels[1], rescoring, covered]
                )
                if budget.refuses(sum(each.calls for each in histories) + length * width * batch):
                    for history in histories:
                        budget.charge(history)
                    return
                reports = self.reports(turn, walk := self.walk(turn, states))
                states = self.children(turn, walk, reports, size)
                for history, report in zip(histories, reports, strict=True):
                    history.record(report, turn)
                budget.show(f"splitting, stage {j + 1} of {count - 1}")
            rows = self.team.place([history.rows_to_keep(size) for history in histories])
            kept = self.team.collect(self._rows(states, rows))
            for history, failures in zip(histories, kept, strict=True):
                yield Populations(history.estimate(), failures[: KEPT_HITS * history.alive])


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
    def alive(self) -> bool:
        return bool(np.any(self.log_constants[:, self.stage] > -np.inf)) and not self.nans

    def record(self, report: Report, turn: Turn) -> None:
        if not self.alive:  # It only kept another batch company.
            return
        j, self.stage, count = self.stage, self.stage + 1, len(self.log_constants)
        self.calls += int(report.cost.calls.sum())
        self.work += int(report.cost.work.sum())
        self.nans += int(report.cost.nans.sum())
        passed, losses, accepted = (
            rows.reshape(count, len(rows) // count, *rows.shape[1:]).mean(axis=1, dtype=float)
            for rows in (report.passed, report.losses, report.accepted)
        )
        with np.errstate(divide="ignore"):
            self.log_constants[:, j + 1] = self.log_constants[:, j] + np.log(passed / turn.steps)
            self.log_losses = self.log_constants[:, [j]] + np.log(losses / turn.steps)
        self.overlap[:, j] = passed / turn.steps
        self.acceptance[:, j] = (accepted - turn.rescoring) / (turn.steps - turn.rescoring)

    def rows_to_keep(self, size: int) -> np.ndarray:
        """Chains spread over the heaviest population."""
        first = size * np.argmax(self.log_constants[:, self.stage])
        return (first + np.arange(KEPT_HITS) * size // KEPT_HITS).astype(np.int32)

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
