"""A pilot run of waste-free splitting, which chooses its levels and step sizes."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.ladder import Ladder
from ..core.logspace import log_mean
from ..estimators.chains import ACCEPTANCE, adapted
from ..estimators.waste_free import States
from .budget import Budget
from .devices import Resident
from .pilot import LOG_FLOOR
from .splitting import Splitting, Turn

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
        self.generations = [splitting.unborn(1)] * len(self.rounds)
        self.log_constants = np.zeros(PILOT_BATCHES)
        self.turns = 0

    def _gathered(self, values: Iterable[Resident]) -> list[Any]:
        """The value of each batch on the host, from those of each round."""
        pairs = zip(self.rounds, map(self.team.collect, values), strict=True)
        return [x for own, some in pairs for x in some[: len(own)]]

    def of_living(self, select: Callable[[States], Any]) -> np.ndarray:
        parts = (self.team.pick(lambda own: select(own.states), each) for each in self.generations)
        return np.concatenate(np.array(self._gathered(parts))[self.log_constants > -np.inf])

    def move(
        self,
        levels: tuple[float, float],
        scale: float,
        steps: int,
        horizon: float,
        rescoring: bool = False,
        climbing: bool = False,
    ) -> tuple[bool, float]:
        """Whether the populations went up to the next level, and the acceptance rate.

        They do so if they are `climbing` and any state passed.
        """
        settings = levels, scale, steps + rescoring, horizon, rescoring
        ascents = [
            self.splitting.ascend(Turn(own, self.turns, 1), generation, *settings)
            for own, generation in zip(self.rounds, self.generations, strict=True)
        ]
        self.turns += 1
        reports = self._gathered(ascent.report for ascent in ascents)
        for report in reports:
            self.budget.charge(report.cost)
        accepted = np.concatenate([each.accepted for each in reports])[self.log_constants > -np.inf]
        log_constants = np.concatenate([each.log_constants for each in reports], dtype=float)
        if climbed := climbing and bool(np.any(log_constants > -np.inf)):
            self.log_constants = log_constants
        self.generations = [ascent.higher if climbed else ascent.level for ascent in ascents]
        return climbed, (float(accepted.mean()) - rescoring) / steps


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
    pilot, censors = _Pilot(splitting, budget), splitting.evaluator.event.censors
    chains, part = PILOT_BATCHES * splitting.evaluator.batch, max(steps // 4, 1)
    level, scale, typical, stalls, log_constant = -math.inf, 1.0, -math.inf, 0, 0.0
    etas, scales, logs = [level], [scale], [log_constant]
    while (
        level < 0 and stalls <= _PATIENCE and len(etas) < _MOST_STAGES and log_constant > log_floor
    ):
        if budget.refuses((4 * part + 1) * chains):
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
        scores = pilot.of_living(lambda states: states.score)
        typical = float(np.median(scores)) if first else typical
        higher = _next_level(scores, level, survival)
        stalls = 0 if higher > level else stalls + 1
        if stalls:
            continue
        climbed, acceptance = pilot.move((level, higher), scale, 2 * part, horizon, climbing=True)
        if not climbed:
            break
        scales[-1] = scale = scale if first else _adapted(scale, acceptance)
        level, log_constant = higher, float(log_mean(pilot.log_constants))
        scale = scale if like is None else _scale_at(like, log_constant)
        etas, scales, logs = [*etas, level], [*scales, scale], [*logs, log_constant]
    if level < 0:
        etas, scales, logs = (
            [*etas, 0.0],
            [*scales, scale],
            [*logs, log_constant - math.log(chains)],
        )
    ladder = Ladder(np.array(etas), steps, np.array(scales), np.diff(logs, prepend=0.0))
    points = np.zeros((0, splitting.evaluator.event.dim), np.float32)
    if pilot.turns:
        points = pilot.of_living(lambda states: states.position)
    return Survey(ladder, level >= 0, log_constant, points)


def _adapted(scale: float, acceptance: float) -> float:
    """A ragged score refuses many steps of any size, so small steps aim for less acceptance."""
    return float(adapted(scale, acceptance, _GAIN, min(ACCEPTANCE, _LEAST_ACCEPTANCE + scale)))


def _scale_at(ladder: Ladder, log_constant: float) -> float:
    """Scores differ from one event to the next, but equally rare levels bear similar steps."""
    size = int(ladder.size)
    depths, scales = (
        -np.cumsum(np.asarray(ladder.log_ratios)[:size]),
        np.asarray(ladder.step_scales),
    )
    return float(np.interp(-log_constant, depths, scales[:size]))
