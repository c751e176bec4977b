"""Failures that are found by raising the noise, so that no score and no search has to lead to them.

Every failure is commoner under more noise, even one that a decoder falls into in a single
iteration. So this counts at a level where failures are common. Many of those are too large to show
their cause, and chains take them down the noise levels, as `smc` does, until small ones are left.
Nothing here has a weight, so the levels and step sizes may adapt as they go.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, Key

from ..core.noise_levels import NormalNoise
from ..estimators.descent import MOVES
from ..estimators.noise_descent import FIRST_SIZE
from ..runner.budget import Budget
from ..runner.chains import adaptive_chains
from ..runner.descent_pilot import corrected_gap, countable
from ..runner.devices import Resident
from ..runner.evaluator import Evaluator, HostKeys, real
from .failures import Points
from .settings import Settings

_LOOK, _CHUNK = 2, 8  # Batches that judge a level, and batches between looks at the work.
# Rates at which to count. Below them a small set is rarer, and above them large failures hide it.
_COMMON = 0.03, 0.1
_COUNTING_SHARE = 0.75  # Of the work. A count's failures are independent, and a chain's are kin.
_CHAINS = 32  # Few, so that they can afford many levels.
_GAIN = 1.5  # Of the step size, which has only a few moves to follow each level.


@dataclasses.dataclass
class RaisedNoise:
    """A search that keeps the `uncovered` failures of least `ranks`, one of each evidence."""

    evaluator: Evaluator
    uncovered: Callable[[Points], np.ndarray]
    ranks: Callable[[np.ndarray], np.ndarray]
    settings: Settings
    budget: Budget
    work: float = 0.0
    met: int = 0  # Failures, covered or not.
    kept: dict[object, tuple[tuple, np.ndarray]] = dataclasses.field(default_factory=dict)

    def _examined(self, noise: Resident) -> Resident:
        return self.evaluator.team.pick(lambda x, found: (x, *found), noise, self.evaluator(noise))

    def _judged(self, batches: Iterable[Any]) -> tuple[np.ndarray, Points]:
        """The rows of the uncovered failures in these batches, and their noise."""
        parts, size = [], self.evaluator.batch
        for number, (noise, outcomes, evidence) in enumerate(batches):
            # A NaN does not end the run, since inputs this far out need not be valid.
            self.budget.charge(dataclasses.replace(outcomes.cost, nans=0))
            self.work += outcomes.cost.work.sum() + self.settings.call_overhead * size
            rows = np.flatnonzero(outcomes.failed)
            parts.append((number * size + rows, noise[rows], evidence[rows]))
        rows, points, evidence = map(np.concatenate, zip(*parts, strict=True))
        left = self.uncovered(points)
        found = zip(self.ranks(evidence[left]), evidence[left], points[left], strict=True)
        for age, (rank, own, point) in enumerate(found, self.met):  # Ties go to the latest.
            self.kept[np.packbits(own).tobytes() or age] = (rank, -age), point.copy()
        self.kept = dict(sorted(self.kept.items(), key=lambda item: item[1][0])[:size])
        self.met += len(rows)
        return rows[left], points[left]

    def _inside(self, level: float, states: Points) -> np.ndarray:
        stream = self.evaluator.stream(self._examined, self.evaluator.batches(level * states))
        return np.isin(np.arange(len(states)), self._judged(stream)[0])

    def _has_spent(self, share: float, batches: int) -> bool:
        settings = self.settings
        spent = max(self.work / settings.raised_work, self.met / settings.raised_failures)
        return spent >= share or self.budget.refuses(batches * self.evaluator.batch)

    def failures(
        self, key: Key[Array, ""], draws_at: Callable[[float], float], unmoved: int
    ) -> Points:
        """The failures, most telling first. They may lie far out.

        Args:
            draws_at: How many draws are enough at a level. The settings may allow fewer.
            unmoved: Chains leave so many last variates alone, since those choose the sent word.
        """
        evaluator, budget, keys = self.evaluator, self.budget, HostKeys(key)
        noise, numbers, found = NormalNoise(evaluator.event.dim), itertools.count(1), list[Any]()

        def rate(level: float, batches: int = _LOOK) -> float:
            if budget.refuses(draws := batches * evaluator.batch):
                return math.inf
            items = [(keys.raw(next(numbers)), real(level)) for _ in range(batches)]
            stream = evaluator.team.stream(lambda x: self._examined(evaluator.normals(x)), items, 0)
            before = self.met
            found[:] = [*self._judged(stream)[1] / level, *found][:_CHAINS]
            return (self.met - before) / draws

        level, common = countable(rate, 1.0, noise.highest, noise.stride, _COMMON)
        drawn, self.met, found[:] = 0, 0, []
        while common and drawn < draws_at(level) and not self._has_spent(_COUNTING_SHARE, _CHUNK):
            rate(level, _CHUNK)
            drawn += _CHUNK * evaluator.batch

        states, size, gap, rng = np.array(found), FIRST_SIZE, math.log(noise.stride) / 8, keys.rng()
        most_work, calls = self.work / _COUNTING_SHARE, (MOVES + 1) * evaluator.batch
        while len(states) and level > 1 and self.work < most_work and not budget.refuses(calls):
            states = np.resize(states, (min(_CHAINS, evaluator.batch), noise.dim))
            inside = functools.partial(self._inside, level)
            states, size = adaptive_chains(
                rng, inside, states, size, budget, steps=MOVES, gain=_GAIN, unmoved=unmoved
            )
            survived = self._inside(lower := max(level * math.exp(-gap), 1), states)
            gap = corrected_gap(gap, survived.mean())
            states, level = (states[survived], lower) if survived.any() else (states, level)
        return np.reshape([point for _, point in self.kept.values()], (-1, noise.dim))
