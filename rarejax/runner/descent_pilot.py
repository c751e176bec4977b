"""The pilot of `smc`, which chooses the noise levels and the sizes of the moves.

Levels that are tuned within a run make its estimate too high, by 20 to 50 % in trials. So the pilot
has keys of its own, and its samples are never used again.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Key

from ..core.keys import as_key
from ..core.ladder import Ladder
from ..core.noise_levels import AbstractNoise
from ..core.tracing import host_driver
from ..estimators.chains import ACCEPTANCE, adapted
from ..estimators.descent import Descent, Record, Stage
from ..estimators.descent_estimate import SMALLEST_SIZE
from ..estimators.noise_descent import FIRST_SIZE, TRIES
from . import hosts
from .budget import Budget
from .descent import Descender, HostTest, Meter, Stopped, host_stage, living
from .encoding import decode, encode, storable
from .pilot import LOG_FLOOR
from .threads import side_by_side

PARTICLES = 128  # In a population, until its spread calls for more.
_BATCHES = 2  # Not the number of workers, on which no result may depend.
# The rates between which counting hands over to the chains. Below them the count costs more than
# the levels that it saves. Above them the first failures are less like the last.
_COUNTABLE = 0.01, 0.05
# Where no level reaches them, the descent begins at this share of the highest rate. It then need
# not cross a plateau, such as that of the wrong words which pass a CRC by chance.
_PLATEAU = 0.5
LOOK = 1024  # Draws that judge a level, which at those rates meet 10 to 50 failures.
_BISECTIONS = 6
_STARTS = 1.3  # Failures counted for each chain, so that most begin at one of their own.
_MOST_DRAWS = 2048  # For each chain, where no level makes failures common.
_SURVIVAL = 0.3  # Of the tries down. The variance for the work is flat from 0.15 to 0.4.
_TOLERATED_SURVIVAL, _TOLERATED_ACCEPTANCE = (0.12, 0.55), 0.2  # Otherwise a stage is run again,
_REPEATS = 5  # up to this many times.
_GAIN = 2.5  # Acceptance falls by about 0.4 for each factor e in the size of a move.
_PILOT_TRIES = 2
_REACH = 1.25  # A gap may be stretched by this much to end on a level that was asked for.
_MOST_STAGES = 1023


@storable("Levels", ("ladder", "reached", "gave_up"))
@dataclasses.dataclass(frozen=True)
class Levels:
    """What the pilot chose.

    Attributes:
        ladder: Its `etas` are 0 and then 1 / level, `steps` the tries of a short chain at each
            level, and `step_scales` the sizes of the moves.
        reached: How many of the wanted levels it came to. The ladder jumps to the others.
        gave_up: Why it did not, for the user, unless it ran out of budget.
    """

    ladder: Ladder
    reached: int
    gave_up: str = ""


class _Pilot:
    def __init__(
        self,
        key: Array,
        noise: AbstractNoise,
        test: Any,
        lanes: int,
        particles: int,
        budget: Budget,
    ) -> None:
        self._key, self._noise, self._test, self._lanes = key, noise, test, lanes
        self.budget, self.meter, self._turns = budget, Meter(budget), itertools.count()
        self._particles = min(particles, lanes)
        self._roomy = 0.0  # The level up to which the states have room.

    def prepare(self, level: float) -> None:
        particles, self._roomy = self._particles, level
        noise, shape = self._noise.up_to(level), (self._lanes // particles, particles)
        self._descender = Descender(self._key, noise, self._test, *shape)

    def cross(self, stage: Stage, batches: list[Descent] | None) -> tuple[list[Descent], Record]:
        """The batches after a stage, and the records of the populations that were alive for it."""
        turn, descender = next(self._turns), self._descender

        def job(number: int) -> tuple[Descent, Record]:
            states = descender.begin() if batches is None else batches[number]
            after, record = descender.cross((number, turn), stage, states, self.meter.admit)
            alive = np.asarray(states.alive)
            return after, jax.tree.map(lambda leaf: leaf[alive], record)

        after, records = zip(*side_by_side(job, range(_BATCHES)), strict=True)
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *records)
        # Devices may round differently, and all processes must choose alike.
        record = Record(*decode(hosts.from_first(lambda: encode(list(joined)))))
        self.meter.charge(record)
        hosts.catch_up()
        if self.budget.exhausted:
            raise Stopped
        return list(after), record

    def rate(self, level: float) -> float:
        if level > self._roomy:
            self.prepare(min(level * self._noise.stride**2, self._noise.highest))
        self.budget.show(f"pilot, counting at {level:.3g} times the noise")
        tries = -(-LOOK // (_BATCHES * self._lanes))
        return float(self.cross(host_stage(level, level, 1, tries, True), None)[1].survival.mean())


def countable(
    rate: Callable[[float], float],
    lowest: float,
    highest: float,
    stride: float,
    band: tuple[float, float] = _COUNTABLE,
    share: float = 1.0,
) -> tuple[float, float]:
    """The least level, from `lowest` up, at which failures are common, and its rate.

    If they never are, as with a bounded failure set, it is the least level that has this
    `share` of the highest rate.
    """
    rates, level, below = {}, lowest, None
    while True:
        rates[level] = rate(level)
        if rates[level] >= band[0] or level >= highest:
            break
        below, level = level, min(level * stride, highest)
    for _ in range(_BISECTIONS):
        if below is None or rates[level] <= band[1]:
            break
        middle = math.sqrt(below * level)
        rates[middle] = rate(middle)
        below, level = (below, middle) if rates[middle] >= band[0] else (middle, level)
    if rates[level] < band[0]:
        level = min(each for each in rates if rates[each] >= share * max(rates.values()))
    return level, rates[level]


def corrected_gap(gap: float, survival: float) -> float:
    """The log of the survival is about proportional to the gap between the logs of two levels."""
    factor = math.log(_SURVIVAL) / math.log(np.clip(survival, 1e-3, 0.99))
    return gap * float(np.clip(factor, 0.3, 2.0))


def _why_it_gave_up(levels: Sequence[float], highest: float, found_none: bool) -> str:
    """None of these is cured by a higher limit, since the pilot's own work is fixed."""
    if not levels:
        return (
            f"The pilot found no failure in about {LOOK} draws at each level, up to {highest:.3g} "
            "times the noise, and a higher limit would not change that. The event is impossible, "
            "or it is rare at every level. Check how it is defined, or use another method."
        )
    if found_none:
        return (
            f"Failures were found down to {levels[-1]:.3g} times the noise, but none of them "
            "survived a step below it, and a higher limit would not change that. The event may be "
            "impossible at the true noise. Try another seed, or another method."
        )
    return (
        f"The pilot stopped at {levels[-1]:.3g} times the noise, where the probability is already "
        f"near {math.exp(LOG_FLOOR):.0e} or its levels ran out. Ask for a noisier point."
    )


def choose_noise_levels(
    key: Key[Array, ""],
    noise: AbstractNoise,
    test: HostTest | Callable[[Any], Any],
    wanted: Sequence[float],
    lanes: int,
    budget: Budget,
    inspect: Callable[[float, Any], None] = lambda *_: None,
    first: tuple[float, float] | None = None,
    particles: int = PARTICLES,
) -> Levels:
    """Levels that fall from one where failures are common through each of the `wanted` ones.

    It gives up if no level has failures, if its populations die, under a probability of 1e-100, or
    when the budget ends. `inspect` is shown the first level and each wanted one, with some failing
    states there. `first` is that first level and its rate, if the caller has counted them.
    """
    pilot = _Pilot(key, noise, test, lanes, particles, budget)
    rows: list[tuple[float, int, float, float]] = []  # Level, tries from it, size, log ratio to it.
    draws, reached, gave_up = 1, 0, ""
    try:
        level, rate = first or countable(
            pilot.rate, wanted[0], noise.highest, noise.stride, share=_PLATEAU
        )
        draws = min(math.ceil(_STARTS / max(rate, 1e-9)), _MOST_DRAWS) if rate else 1
        pilot.prepare(level)
        batches, record = pilot.cross(host_stage(level, level, 1, -(-draws // 2), True), None)
        size, gap, log_value = FIRST_SIZE, math.log(noise.stride) / 3, 0.0
        while record.survival.any() and log_value > LOG_FLOOR and len(rows) < _MOST_STAGES:
            log_ratio = float(np.log(np.mean(np.exp(record.log_ratio.astype(float)))))
            rows.append((level, TRIES, size, log_ratio))
            log_value += log_ratio
            if level == wanted[reached] or len(rows) == 1:
                parts = [living(states) for states in batches]
                inspect(level, jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))
            if (reached := reached + (level == wanted[reached])) == len(wanted):
                break
            budget.show(f"pilot, level {len(rows)}, near {math.exp(log_value):.0e}")
            for _ in range(_REPEATS):
                ends = math.log(level / wanted[reached]) <= _REACH * gap
                lower = wanted[reached] if ends else level * math.exp(-gap)
                stage = host_stage(level, lower, size, _PILOT_TRIES, False)
                after, record = pilot.cross(stage, batches)
                survival, acceptance = float(record.survival.mean()), record.acceptance.mean()
                tuned = max(float(adapted(size, acceptance, _GAIN)), SMALLEST_SIZE / 2)
                moves_well = abs(acceptance - ACCEPTANCE) < _TOLERATED_ACCEPTANCE or tuned == size
                if not ends or survival < _SURVIVAL:  # A short last gap says little of a full one.
                    gap = corrected_gap(math.log(level / lower), survival)
                size, (least, most) = tuned, _TOLERATED_SURVIVAL
                if moves_well and survival >= least and (survival <= most or ends):
                    break
            rows[-1] = (level, TRIES, size, log_ratio)
            batches, level = after, lower
        if reached < len(wanted):
            passed = [row[0] for row in rows]
            gave_up = _why_it_gave_up(passed, noise.highest, not record.survival.any())
    except Stopped:
        pilot.meter.close()
    rows += [(level, TRIES, FIRST_SIZE, 0.0) for level in wanted[reached:]]
    levels, tries, sizes, log_ratios = np.array([(math.inf, draws, 1.0, 0.0), *rows]).T
    return Levels(Ladder(1 / levels, tries, sizes, log_ratios), reached, gave_up)


@host_driver()
def tune_levels(
    key: Key[Array, ""] | int, fails: Callable[[Any], Any], noise: AbstractNoise
) -> Ladder:
    """The levels for `noise_descent`, from a pilot. Give the estimate another key.

    >>> from rarejax.core import NormalNoise
    >>> ladder = tune_levels(0, lambda x: x[:, 0] > 5, NormalNoise(2))
    >>> 8 < int(ladder.size) < 20
    True
    """
    levels = choose_noise_levels(as_key(key), noise, fails, [1.0], 2 * PARTICLES, Budget(1))
    if not levels.reached:
        raise ValueError(f"The pilot did not reach the true noise level. {levels.gave_up}")
    return levels.ladder
