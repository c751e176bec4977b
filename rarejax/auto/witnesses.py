"""Failures that were seen before the estimate began, and that it must account for.

The probe, tuning and the pilot know how much probability each of their failures stands for. So
those that a mixture leaves uncovered give a lower bound on the remainder, which splitting must
reach. A finder's failures have no weights, and may lie far out. Markov chains first carry them to
typical failures of their regions. Those that stay uncovered get components, for tuning to weigh.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from ..core.event import Outcome
from ..core.logspace import effective_size, log_sum
from ..runner.budget import Budget
from ..runner.chains import adaptive_chains
from ..runner.encoding import storable
from ..runner.evaluator import Evaluator
from .draws import Draws

_FALSE_ALARM = 1e-4  # For one stage's bound. A run has about ten stages.
_KEPT, _KEPT_NUMBERS = 256, 2**20  # Failures of one stage, and the memory that they may take.
_BLOCK, _MOST_BLOCKS = 16, 12  # Steps between looks at whether chains still drift, and looks.
_FIRST_STEP, _GAIN = 0.4, 0.4  # A block of refusals shrinks a chain's step about tenfold.
_FEWEST_CHAINS = 8  # From a lone failure, so that their drift can be told from their noise.

Points = Float[np.ndarray, "points dim"]
Uncovered = Callable[[Points], Bool[np.ndarray, " points"]]


@storable("Testimony", ("points", "log_terms", "independent"))
@dataclasses.dataclass(frozen=True)
class Testimony:
    """The failures of one stage. The terms of those in any set add up to its probability."""

    points: Points
    log_terms: Float[np.ndarray, " points"]
    independent: float = math.inf  # They are worth at most this many independent failures.

    def select(self, chosen: np.ndarray) -> "Testimony":
        return Testimony(self.points[chosen], self.log_terms[chosen], self.independent)

    def thinned(self) -> "Testimony":
        """Few enough to keep, by systematic resampling."""
        most = min(_KEPT, max(_KEPT_NUMBERS // self.points.shape[1], 1))
        if len(self.points) <= most:
            return self
        log_total = log_sum(self.log_terms)
        edges = np.cumsum(np.exp(self.log_terms - log_total))[:-1]
        teeth = (np.arange(most) + 0.5) / most
        rows, counts = np.unique(np.searchsorted(edges, teeth), return_counts=True)
        return Testimony(self.points[rows], log_total + np.log(counts / most), self.independent)

    @property
    def log_least(self) -> float:
        """A lower confidence bound on their probability, as for a Poisson count (Garwood, 1936)."""
        if len(self.points) == 0:
            return -math.inf
        count = min(float(effective_size(self.log_terms)), self.independent)
        factor = scipy.special.gammaincinv(count, _FALSE_ALARM) / count
        return float(log_sum(self.log_terms)) + math.log(factor)


def unexplained(
    testimonies: list[Testimony], uncovered: Uncovered, log_allowed: float
) -> list[Testimony]:
    """The uncovered failures of each stage that shows more of them than is allowed."""
    suspects = [each for each in testimonies if each.log_least > log_allowed]
    if not suspects:
        return []
    chosen = uncovered(np.concatenate([each.points for each in suspects]))
    masks = np.split(chosen, np.cumsum([len(each.points) for each in suspects])[:-1])
    rest = map(Testimony.select, suspects, masks)
    return [each for each in rest if each.log_least > log_allowed]


class Observer:
    """Stands in for an evaluator, and keeps the failures that pass through it to the host.

    Attributes:
        sightings: Failures among the points given to `at`, which have no weights.
    """

    def __init__(self, evaluator: Evaluator):
        self._evaluator = evaluator
        self.sightings: Points = np.zeros((0, evaluator.event.dim), np.float32)
        self._streams: list[list[Testimony]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._evaluator, name)

    def __call__(self, *arguments: Any) -> Any:
        return self._evaluator(*arguments)

    def at(self, points: Points, budget: Budget) -> Outcome:
        outcomes = self._evaluator.at(points, budget)
        self.sightings = np.concatenate([self.sightings, points[outcomes.failed]], dtype=np.float32)
        if self.sightings.size > 8 * _KEPT_NUMBERS:
            self.sightings = self.sightings[::2]
        return outcomes

    def stream(self, job: Callable[..., Any], items: Iterable[Any]) -> Iterator[Any]:
        batches: list[Testimony] = []
        self._streams.append(batches)
        for result in self._evaluator.stream(job, items):
            if isinstance(result, Draws) and result.points is not None:
                log_terms = result.log_weights.astype(float) - math.log(len(result.points))
                seen = Testimony(result.points, log_terms).select(
                    np.asarray(result.outcomes.failed)
                )
                batches.append(seen.thinned())
            yield result
        batches[:] = _pooled(batches)

    def take_testimonies(self) -> list[Testimony]:
        """One for each stream of a mixture's draws since the last call."""
        streams, self._streams = self._streams, []
        return [pooled for batches in streams for pooled in _pooled(batches)]


def _pooled(batches: list[Testimony]) -> list[Testimony]:
    """Batches of one size as a single stage, or none if there are none."""
    if not batches:
        return []
    log_terms = np.concatenate([each.log_terms for each in batches]) - math.log(len(batches))
    return [Testimony(np.concatenate([each.points for each in batches]), log_terms).thinned()]


def relaxed(
    rng: np.random.Generator,
    evaluator: Evaluator,
    failures: Points,
    chains: int,
    budget: Budget,
    calls: float,
) -> Points:
    """Typical failures of the regions that the first of these lie in, for at most this many calls.

    Crank–Nicolson chains move inside the event until they stop drifting in or out. They ask only
    whether a point fails, so the units of a score do not matter.
    """
    chains = min(chains, _FEWEST_CHAINS * len(failures))
    points, sizes = np.resize(failures, (chains, failures.shape[1])), np.full(chains, _FIRST_STEP)
    for _ in range(int(min(calls / (_BLOCK * max(chains, 1)), _MOST_BLOCKS))):
        before = np.sum(points**2, axis=1)
        points, sizes = adaptive_chains(
            rng, evaluator, points, sizes, budget, steps=_BLOCK, gain=_GAIN
        )
        drifts = np.sum(points**2, axis=1) - before
        if abs(drifts.sum()) < np.linalg.norm(drifts) or budget.exhausted:
            break
    return points
