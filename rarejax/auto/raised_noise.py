"""Failures that are found by raising the noise, so that no score and no search has to lead to them.

Every failure is commoner under more noise, even one that a decoder falls into in a single
iteration. So this counts at a level where failures are common. Many of those are too large to show
their cause, and chains take them down the noise levels, as `smc` does, until small ones are left.
Nothing here has a weight, so the levels and step sizes may adapt as they go.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool

from ..core.noise_levels import NormalNoise
from ..estimators.chains import adapted
from ..estimators.descent import MOVES
from ..estimators.noise_descent import FIRST_SIZE
from ..runner.budget import Budget
from ..runner.descent_pilot import corrected_gap, countable
from ..runner.evaluator import Evaluator
from .failures import Points
from .settings import Settings

_BATCHES = 2  # At a time. Not the number of workers, on which no result may depend.
_COUNTING_SHARE = 0.7  # Of the work. A count's failures are independent, and a chain's are kin.
_GAIN = 1.5  # Of the step size, which has only a few moves to follow each level.


class _Search:
    """Tests noise, and keeps the uncovered failures with the least evidence, one of each kind.

    For a decoder the evidence is the bits left wrong, and few of them make a trapping set.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        uncovered: Callable[[Points], np.ndarray],
        settings: Settings,
        budget: Budget,
    ):
        self._evaluator, self._uncovered, self._budget = evaluator, uncovered, budget
        self._settings, self._work, self._failures = settings, 0.0, 0
        self.size = _BATCHES * evaluator.batch
        self.kept: dict[object, tuple[int, np.ndarray]] = {}

    def has_spent(self, share: float) -> bool:
        settings = self._settings
        spent = max(self._work / settings.raised_work, self._failures / settings.raised_failures)
        return spent >= share or self._budget.refuses(self.size)

    def test(
        self, points: Points
    ) -> tuple[Bool[np.ndarray, " points"], Bool[np.ndarray, " points"]]:
        """Which fail, and which of those are uncovered."""
        results = self._evaluator.stream(self._evaluator, self._evaluator.batches(points))
        outcomes, evidence = jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
        # A NaN does not end the run, since inputs this far out need not be valid.
        self._budget.charge(dataclasses.replace(outcomes.cost, nans=0))
        self._work += outcomes.cost.work.sum() + self._settings.call_overhead * len(points)
        failed = np.array(outcomes.failed)
        uncovered = failed.copy()
        uncovered[failed] = self._uncovered(points[failed])
        for row in np.flatnonzero(uncovered):
            self._failures += 1
            kind = np.packbits(evidence[row]).tobytes() or self._failures
            self.kept[kind] = evidence[row].sum() or -self._failures, points[row].copy()
        self._failures += int(np.sum(failed & ~uncovered))
        self.kept = dict(sorted(self.kept.items(), key=lambda item: item[1][0])[: self.size])
        return failed, uncovered


def raised_failures(
    rng: np.random.Generator,
    evaluator: Evaluator,
    uncovered: Callable[[Points], np.ndarray],
    settings: Settings,
    budget: Budget,
    unmoved: int = 0,
) -> Points:
    """Failures that are `uncovered`, the most telling first. They may lie far out.

    Chains leave the last `unmoved` variates as they were drawn, since those choose the sent word.
    """
    search, dim = _Search(evaluator, uncovered, settings, budget), evaluator.event.dim
    noise, starts = NormalNoise(dim), []

    def normals() -> Points:
        return rng.standard_normal((search.size, dim), np.float32)

    def rate(level: float) -> float:
        if budget.refuses(search.size):
            return math.inf
        failed, open_ = search.test(level * (states := normals()))
        starts.append(states[open_])
        return float(failed.mean())

    level, common = countable(rate, 1.0, noise.highest, noise.stride)
    starts.clear()
    while common and not search.has_spent(_COUNTING_SHARE):
        rate(level)
        starts[:] = [np.concatenate(starts)[-search.size :]]

    states = np.concatenate([np.zeros((0, dim), np.float32), *starts])
    size, gap, clock = FIRST_SIZE, math.log(noise.stride) / 8, 0
    while len(states) and level > 1 and not search.has_spent(1):
        states, down = (
            np.resize(states, (search.size, dim)),
            (clock := clock + 1) % (MOVES + 1) == 0,
        )
        own, end = (
            (size * noise.crossing, max(level * math.exp(-gap), 1)) if down else (size, level)
        )
        proposals = math.sqrt(1 - own**2) * states + own * normals()
        proposals[:, dim - unmoved :] = states[:, dim - unmoved :]
        inside = search.test(end * proposals)[1]
        if not down:
            states = np.where(inside[:, None], proposals, states)
            size = float(adapted(size, inside.mean(), _GAIN))
            continue
        gap = corrected_gap(gap, inside.mean())
        states, level = (proposals[inside], end) if inside.any() else (states, level)
    return np.reshape([point for _, point in search.kept.values()], (-1, dim))
