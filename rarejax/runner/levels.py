"""A pilot run of waste-free splitting, which chooses its levels and step sizes."""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from ..core.ladder import Ladder
from ..core.logspace import log_mean
from ..estimators.chains import ACCEPTANCE, adapted
from .budget import Budget
from .pilot import LOG_FLOOR
from .splitting import Covered, Splitting, Turn

_LEAST_ACCEPTANCE = 0.1  # With less, most chains would not move at all at a level.
_GAIN = 2.0  # Two corrections at a level can halve the step, which is more than a level needs.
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
        self.states = [splitting.unborn] * len(self.rounds)
        self.log_constants, self.turns = np.zeros(PILOT_BATCHES), 0

    def of_living(self, batches: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(np.array(list(batches))[self.log_constants > -np.inf])

    def positions(self) -> np.ndarray:
        found = (self.team.collect(self.team.pick(lambda x: x.position, s)) for s in self.states)
        pairs = zip(self.rounds, found, strict=True)
        return self.of_living(x for own, some in pairs for x in some[: len(own)])

    def move(self, turn: Turn) -> tuple[bool, float, np.ndarray]:
        """Whether the populations went up, the acceptance rate, and their scores before that.

        They go up if the turn has a higher next level, and any state passed it.
        """
        splitting, self.turns = self.splitting, self.turns + 1
        turns = [turn._replace(batches=own, number=self.turns) for own in self.rounds]
        walks = list(map(splitting.walk, turns, self.states))
        by_round = list(map(splitting.reports, turns, walks))
        reports = list(itertools.chain(*by_round))
        for report in reports:
            self.budget.charge(report.cost)
        accepted = self.of_living(each.accepted for each in reports).mean() - turn.rescoring
        scores = self.of_living(each.score for each in reports)
        with np.errstate(divide="ignore"):
            logs = self.log_constants + np.log([x.passed.mean() / turn.steps for x in reports])
        if climbed := turn.next_level > turn.level and bool(np.any(logs > -np.inf)):
            self.log_constants, sizes = logs, itertools.repeat(splitting.evaluator.batch)
            self.states = list(map(splitting.children, turns, walks, by_round, sizes))
        else:
            self.states = [self.team.pick(lambda own: own.chains.current, x) for x in walks]
        return climbed, float(accepted) / (turn.steps - turn.rescoring), scores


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
    runs out. With `like`, the ladder of a similar event, step sizes begin from that one's.
    """
    pilot, censors = _Pilot(splitting, budget), splitting.evaluator.event.censors
    chains, part = PILOT_BATCHES * splitting.evaluator.batch, max(3 * steps // 8, 1)
    level, scale, typical, stalls, log_constant = -math.inf, 1.0, -math.inf, 0, 0.0
    etas, scales, logs, covered = [level], [scale], [log_constant], Covered.IGNORED
    while (
        level < 0 and stalls <= _PATIENCE and len(etas) < _MOST_STAGES and log_constant > log_floor
    ):
        if budget.refuses((2 * part + 1) * chains):
            break
        budget.show(f"pilot, stage {len(etas)}")
        first = len(etas) == 1
        horizon = 0.0 if first else min(level + _FORESIGHT * max(level - typical, 1), 0)
        covered = covered if stalls else splitting.covered_at(log_constant, covered)
        rescoring = not first and (censors or covered is Covered.HELD_BACK)
        length = 1 if first else part + rescoring
        turn = Turn([], 0, level, level, scale, length, horizon, rescoring, covered)
        _, acceptance, scores = pilot.move(turn)
        scale = scale if first else _adapted(scale, acceptance)
        typical = float(np.median(scores)) if first else typical
        higher = _next_level(scores, level, survival)
        stalls = 0 if higher > level else stalls + 1
        if stalls:
            continue
        # Scores need be exact only up to the next level now, which a decoder reaches sooner.
        turn = turn._replace(next_level=higher, step_scale=scale, steps=part, rescoring=False)
        climbed, acceptance, _ = pilot.move(turn._replace(horizon=higher))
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
        points = pilot.positions()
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
