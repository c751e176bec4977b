"""Waste-free splitting from the host: populations that climb a ladder of levels.

A batch of chains stays on its device and holds many populations side by side. Once a stage, a few
counts for each chain come to the host, and the numbers of their parents go back.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, Key

from ..core.estimate import Estimate
from ..core.event import Outcome
from ..core.keys import host_generator
from ..core.ladder import Ladder
from ..core.logspace import log_ratio, log_sum
from ..core.status import Objection
from ..estimators import waste_free
from ..estimators.direct import KEPT_HITS
from ..estimators.stages import Stages
from ..estimators.waste_free import Chains, Counts, Stage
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


def _accept(
    key: Array, stage: Stage, chains: Chains, noise: Array, found: Outcome, weighed: tuple
) -> Chains:
    log_weights, least, log_cap = weighed
    excluded = (found.score >= least) & (log_weights <= log_cap)
    return waste_free.accept(key, stage, chains, noise, found, excluded)


def _begin(size: int, dim: int, outcomes: int, _: Stage) -> Chains:
    return waste_free.no_chains(size, dim, outcomes)


def _kept_rows(chains: Chains, rows: Array) -> Array:
    return chains.kept.position[rows]


def resample(rng: np.random.Generator, passed: Int[np.ndarray, "populations chains"]) -> np.ndarray:
    """Systematic resampling within each population. One that has died gets -1."""
    totals, size = passed.sum(axis=1, keepdims=True), passed.shape[1]
    teeth = ((np.arange(size) + rng.random(totals.shape)) / size * totals).astype(int)
    parents = np.searchsorted(
        np.cumsum(passed), np.cumsum(totals)[:, None] - totals + teeth, "right"
    )
    return np.where(totals > 0, parents, -1).astype(np.int32).ravel()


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
        self.seed = int(host_generator(key).integers(2**63))
        event, program = evaluator.event, evaluator.team.program
        self._begin = program(eqx.Partial(_begin, evaluator.batch, event.dim, evaluator.losses))
        self._draw = program(eqx.Partial(waste_free.draw, key))
        self._propose = program(eqx.Partial(waste_free.propose, kernel, key))
        self._accept = program(eqx.Partial(_accept, key))
        self._log_cap = self.team.place([real(log_cap)] * self.team.width)
        self.restart, self._kept_rows = program(waste_free.restart), program(_kept_rows)

    def _stage(self, numbers: list[int], turn: int, *settings: float) -> Resident:
        rows: list[Any] = [(np.array([n, turn], np.uint32), *map(real, settings)) for n in numbers]
        return self.team.place([Stage(*row) for row in rows])

    def moved(
        self,
        numbers: list[int],
        turn: int,
        chains: Resident | None,
        levels: tuple[float, float],
        step_scale: float,
        steps: int,
        horizon: float,
        rescoring: bool,
    ) -> Resident:
        """Chains after `steps` states. Scores are exact up to `horizon`.

        With `rescoring`, the first state is the present one, evaluated again to that horizon.
        """
        team, first = self.team, levels[0] == -math.inf
        weigh = None if self._late and levels[1] < 0 else self._weigh
        stage = self._stage(
            numbers, turn, *levels, step_scale, levels[0] if self._late else -math.inf
        )
        weighed = (
            levels[first or self._late] if weigh else math.inf
        )  # The scores that need weights.
        far, least = (team.place([real(x)] * len(numbers)) for x in (horizon, weighed))
        chains = self._begin(stage) if chains is None else chains
        for step in range(steps):
            again = rescoring and step == 0
            if again:
                noise = team.pick(lambda chains: chains.current.position, chains)
            else:
                noise = (self._draw if first else self._propose)(stage, chains)
            found = team.pick(lambda pair: pair[0], self.evaluator(noise, far))
            scores = team.pick(lambda found: found.score, found)
            log_weights = weigh(noise, scores, least) if weigh else scores
            verdict = team.pick(lambda *parts: parts, log_weights, least, self._log_cap)
            chains = self._accept(stage, chains, noise, found, verdict)
        return chains

    def warm_up(self) -> None:
        """Compile the programs that do not hold the event."""
        numbers, evaluator = list(range(self.team.width)), self.evaluator
        stage = self._stage(numbers, 0, 0, 0, 1, 0)
        chains, found = self._begin(stage), evaluator.placeholder()
        self._draw(stage, chains)
        noise, scores = self._propose(stage, chains), self.team.pick(lambda f: f.score, found)
        verdict = self.team.pick(lambda logs, cap: (logs, cap, cap), scores, self._log_cap)
        chains = self._accept(stage, chains, noise, found, verdict)
        self.restart(chains, self.team.place([np.zeros(evaluator.batch, np.int32)] * len(numbers)))

    def counts(self, chains: Resident) -> list[Counts]:
        return self.team.collect(self.team.pick(lambda chains: chains.counts, chains))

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
        for first in itertools.count(start, width):
            numbers, chains = list(range(first, first + width)), None
            climbs = [_Climb(ladder, self.evaluator.batch // size, [self.seed, n]) for n in numbers]
            for j in range(count - 1):
                if not any(climb.alive for climb in climbs):
                    break
                rescoring = j > 0 and (censors or (self._late and j == count - 2))
                states = max(steps[j], 1) + rescoring
                spent = sum(climb.calls for climb in climbs)
                if budget.refuses(spent + states * width * self.evaluator.batch):
                    for climb in climbs:
                        budget.charge(climb)
                    return
                levels = etas[j], etas[j + 1]
                chains = self.moved(
                    numbers, j, chains, levels, scales[j], states, levels[1], rescoring
                )
                parents = [
                    climb.record(j, counts, states, rescoring)
                    for climb, counts in zip(climbs, self.counts(chains), strict=True)
                ]
                chains = self.restart(chains, self.team.place(parents))
                budget.show(f"splitting, stage {j + 1} of {count - 1}")
            rows = self.team.place([climb.rows_to_keep(size) for climb in climbs])
            for climb, kept in zip(
                climbs, self.team.collect(self._kept_rows(chains, rows)), strict=True
            ):
                heaviest, ends = kept[: KEPT_HITS * climb.alive], kept[KEPT_HITS:]
                yield Populations(climb.estimate(), heaviest, ends[: len(climb.ends(size))])


class _Climb:
    """What the populations of one batch have seen at each stage."""

    def __init__(self, ladder: Ladder, populations: int, seed: list[int]):
        self.ladder, self.rng = ladder, np.random.default_rng(seed)
        shape = populations, len(ladder.etas)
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

    def record(self, j: int, counts: Counts, states: int, rescored: bool) -> np.ndarray:
        """Take in the counts of stage `j`, and choose the parents of the next."""
        if not self.alive:  # It only kept another batch company.
            return np.full(len(counts.passed), -1, np.int32)
        populations, self.stage = len(self.log_constants), j + 1
        passed, losses, accepted = (
            x.reshape(populations, len(x) // populations, *x.shape[1:]) for x in counts[:3]
        )
        self.calls, self.work, self.nans = (
            own + int(more.sum())
            for own, more in zip((self.calls, self.work, self.nans), counts[3:], strict=True)
        )
        self.overlap[:, j] = passed.mean(axis=1) / states
        self.acceptance[:, j] = (accepted.mean(axis=1) - rescored) / (states - rescored)
        with np.errstate(divide="ignore"):
            self.log_constants[:, j + 1] = self.log_constants[:, j] + np.log(self.overlap[:, j])
            self.log_losses = self.log_constants[:, [j]] + np.log(losses.mean(axis=1) / states)
        return resample(self.rng, np.asarray(passed) * (self.log_constants[:, [j]] > -np.inf))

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
