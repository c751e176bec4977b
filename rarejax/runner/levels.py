"""A pilot run of waste-free splitting, which chooses its levels and step sizes."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.ladder import Ladder
from ..core.logspace import log_mean
from ..estimators.waste_free import Chains
from .budget import Budget
from .devices import Resident
from .pilot import LOG_FLOOR
from .splitting import Splitting, resample

_ACCEPTANCE = 0.35  # Near the best for subset simulation (Papaioannou et al., 2015).
_LEAST_ACCEPTANCE = 0.1  # With less, most chains would not move at all at a level.
_GAIN = 1.5  # Three corrections at a level can halve the step, which is more than a level needs.
PILOT_BATCHES = 2  # Not the number of workers, on which no result may depend.
_PATIENCE = 6  # Stages to spend on a plateau of the score before giving up.
_MOST_STAGES = 255
_FORESIGHT = 3.0  # A pilot follows scores this many times further than it has climbed so far.


@dataclasses.dataclass(frozen=True)
class Survey:
    """What a pilot found. Its samples must not be used again in an estimate."""

    ladder: Ladder
    reached: bool  # If not, the ladder's last stage is a jump that no chain made.
    log_constant: float  # A rough probability of the last level that it reached.
    points: Float[np.ndarray, "points dim"]  # Some states at that level.


def _next_level(scores: np.ndarray, level: float, survival: float) -> float:
    """The score that about the share `survival` reach, or `level` if none is above it.

    Ties can make that share jump, and the nearer side of the jump is then taken.
    """
    if np.mean(scores >= 0) >= survival:
        return 0.0
    values, counts = np.unique(np.minimum(scores, 0), return_counts=True)
    shares = np.cumsum(counts[::-1])[::-1] / len(scores)
    usable = (values > level) & (shares < 1)
    if not usable.any():
        return float(max(values[-1], level))
    misses = np.abs(np.log(np.log(shares[usable]) / math.log(survival)))
    return float(values[usable][np.argmin(misses)])


class _Pilot:
    """One population for each batch. They share their levels and step sizes."""

    def __init__(self, splitting: Splitting, budget: Budget):
        self.splitting, self.budget, self.team = splitting, budget, splitting.team
        numbers, width = list(range(PILOT_BATCHES)), self.team.width
        self.rounds = [numbers[i : i + width] for i in numbers[::width]]
        self.chains: list[Resident] = [None] * len(self.rounds)
        self.log_constants = np.zeros(PILOT_BATCHES)
        self._turns = itertools.count()

    def gathered(self, select: Callable[[Chains], Any]) -> list[Any]:
        """Something of each batch's chains, on the host."""
        collected = (self.team.collect(self.team.pick(select, each)) for each in self.chains)
        return [
            x for own, some in zip(self.rounds, collected, strict=True) for x in some[: len(own)]
        ]

    def of_living(self, select: Callable[[Chains], Any]) -> np.ndarray:
        return np.concatenate(np.array(self.gathered(select))[self.log_constants > -np.inf])

    def move(
        self, levels: tuple[float, float], scale: float, steps: int, horizon: float, rescoring: bool
    ) -> tuple[np.ndarray, float]:
        """The states of each chain that passed the next level, and the acceptance rate."""
        turn = next(self._turns)
        self.chains = [
            self.splitting.moved(
                own, turn, chains, levels, scale, steps + rescoring, horizon, rescoring
            )
            for own, chains in zip(self.rounds, self.chains, strict=True)
        ]
        counts = self.gathered(lambda chains: chains.counts)
        for each in counts:
            self.budget.charge(each)
        accepted = np.array([each.accepted for each in counts])[self.log_constants > -np.inf]
        return np.array([each.passed for each in counts]), (accepted.mean() - rescoring) / steps

    def restart(self, parents: np.ndarray) -> None:
        self.chains = [
            self.splitting.restart(chains, self.team.place(list(parents[own])))
            for own, chains in zip(self.rounds, self.chains, strict=True)
        ]


def choose_levels(
    splitting: Splitting,
    budget: Budget,
    *,
    steps: int,
    survival: float,
    log_floor: float = LOG_FLOOR,
    like: Ladder | None = None,
) -> Survey:
    """Levels that each keep the share `survival`, for chains of `steps` states at each.

    It gives up on a plateau, when the probability falls under `exp(log_floor)`, or when the budget
    runs out. With `like`, the ladder of a similar event, step sizes begin from that one's and need
    less tuning.
    """
    pilot, rng = _Pilot(splitting, budget), np.random.default_rng(splitting.seed)
    size, censors = splitting.evaluator.batch, splitting.evaluator.event.censors
    stay, part = np.full((PILOT_BATCHES, size), -1, np.int32), max(steps // 4, 1)
    level, scale, typical, stalls, log_constant = -math.inf, 1.0, -math.inf, 0, 0.0
    etas, scales, logs = [level], [scale], [log_constant]
    while (
        level < 0 and stalls <= _PATIENCE and len(etas) < _MOST_STAGES and log_constant > log_floor
    ):
        if budget.refuses((4 * part + 1) * stay.size):
            break
        budget.show(f"pilot, stage {len(etas)}")
        first = len(etas) == 1
        horizon = 0.0 if first else min(level + _FORESIGHT * max(level - typical, 1), 0)
        unknown = level, -float(np.finfo(np.float32).max) if first else math.inf  # All get weighed.
        for turn in range(1 if first or like is not None else 2):
            _, acceptance = pilot.move(
                unknown, scale, 1 if first else part, horizon, censors and not (first or turn)
            )
            scale = scale if first else _adapted(scale, acceptance)
            pilot.restart(stay)
        scores = pilot.of_living(lambda chains: chains.current.score)
        typical = float(np.median(scores)) if first else typical
        higher = _next_level(scores, level, survival)
        stalls = 0 if higher > level else stalls + 1
        if stalls:
            continue
        passed, acceptance = pilot.move((level, higher), scale, 2 * part, horizon, False)
        passed[pilot.log_constants == -np.inf] = 0
        if not passed.any():
            pilot.restart(stay)
            break
        scales[-1] = scale = scale if first else _adapted(scale, acceptance)
        with np.errstate(divide="ignore"):
            pilot.log_constants += np.log(passed.mean(axis=1) / (2 * part))
        pilot.restart(np.array([resample(rng, row[None]) for row in passed]))
        level, log_constant = higher, float(log_mean(pilot.log_constants))
        scale = scale if like is None else _scale_at(like, log_constant)
        etas, scales, logs = [*etas, level], [*scales, scale], [*logs, log_constant]
    if level < 0:
        etas, scales, logs = (
            [*etas, 0.0],
            [*scales, scale],
            [*logs, log_constant - math.log(stay.size)],
        )
    ladder = Ladder(np.array(etas), steps, np.array(scales), np.diff(logs, prepend=0.0))
    points = np.zeros((0, splitting.evaluator.event.dim), np.float32)
    if pilot.chains[0] is not None:
        points = pilot.of_living(lambda chains: chains.current.position)
    return Survey(ladder, level >= 0, log_constant, points)


def _adapted(scale: float, acceptance: float) -> float:
    """A ragged score refuses many steps of any size, so small steps aim for less acceptance."""
    aim = min(_ACCEPTANCE, _LEAST_ACCEPTANCE + scale)
    return min(scale * math.exp(_GAIN * (acceptance - aim)), 1.0)


def _scale_at(ladder: Ladder, log_constant: float) -> float:
    """Scores differ from one event to the next, but equally rare levels bear similar steps."""
    size = int(ladder.size)
    depths, scales = (
        -np.cumsum(np.asarray(ladder.log_ratios)[:size]),
        np.asarray(ladder.step_scales),
    )
    return float(np.interp(-log_constant, depths, scales[:size]))
