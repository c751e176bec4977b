"""Failures that the steps of `auto` have seen, with or without weights, and their record."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from ..core.event import Outcome
from ..core.logspace import effective_size, log_sum
from ..runner.budget import Budget
from ..runner.draws import Draws
from ..runner.encoding import storable
from ..runner.evaluator import Evaluator

_FALSE_ALARM = 1e-4  # For one stage's bound. A run has about ten stages.
_KEPT, _KEPT_NUMBERS = 256, 2**20  # Failures of one stage, and the memory that they may take.

Points = Float[np.ndarray, "points dim"]


@storable("Testimony", ("points", "log_terms", "independent"))
@dataclasses.dataclass(frozen=True)
class WeightedFailures:
    """The failures of one stage. The terms of those in any set add up to its probability."""

    points: Points
    log_terms: Float[np.ndarray, " points"]
    independent: float = math.inf  # They are worth at most this many independent failures.

    def select(self, chosen: np.ndarray) -> "WeightedFailures":
        return WeightedFailures(self.points[chosen], self.log_terms[chosen], self.independent)

    def thinned(self) -> "WeightedFailures":
        """Few enough to keep, by systematic resampling."""
        most = min(_KEPT, max(_KEPT_NUMBERS // self.points.shape[1], 1))
        if len(self.points) <= most:
            return self
        log_total = log_sum(self.log_terms)
        edges = np.cumsum(np.exp(self.log_terms - log_total))[:-1]
        teeth = (np.arange(most) + 0.5) / most
        rows, counts = np.unique(np.searchsorted(edges, teeth), return_counts=True)
        return dataclasses.replace(self.select(rows), log_terms=log_total + np.log(counts / most))

    @property
    def log_mass(self) -> float:
        return float(log_sum(np.append(self.log_terms, -np.inf)))

    @property
    def log_least(self) -> float:
        """A lower confidence bound on their probability, as for a Poisson count (Garwood, 1936)."""
        if len(self.points) == 0:
            return -math.inf
        count = min(float(effective_size(self.log_terms)), self.independent)
        factor = scipy.special.gammaincinv(count, _FALSE_ALARM) / count
        return self.log_mass + math.log(factor)


class Recorder:
    """Stands in for an evaluator, and keeps the failures that pass through it to the host.

    Attributes:
        unweighted: Failures among the points given to `at`, which have no weights.
    """

    def __init__(self, evaluator: Evaluator):
        self.evaluator = evaluator
        self.unweighted: Points = np.zeros((0, evaluator.event.dim), np.float32)
        self._streams: list[list[WeightedFailures]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.evaluator, name)

    def __call__(self, noise: Any, level: Any = None) -> Any:
        return self.evaluator(noise, level)

    def at(self, points: Points, budget: Budget) -> Outcome:
        outcomes = self.evaluator.at(points, budget)
        met = np.concatenate([self.unweighted, points[outcomes.failed]], dtype=np.float32)
        self.unweighted = met[::2] if met.size > 8 * _KEPT_NUMBERS else met
        return outcomes

    def stream(self, job: Callable[..., Any], items: Iterable[Any]) -> Iterator[Any]:
        self._streams.append(batches := list[WeightedFailures]())
        for result in self.evaluator.stream(job, items):
            if isinstance(result, Draws) and result.points is not None:
                log_terms = result.log_weights.astype(float) - math.log(len(result.points))
                seen = WeightedFailures(result.points, log_terms)
                batches.append(seen.select(np.asarray(result.outcomes.failed)).thinned())
            yield result
        batches[:] = _pooled(batches)

    def add(self, points: Points, log_mass: float, independent: float = math.inf) -> None:
        """Failures of equal weight that stand for this probability."""
        if len(points) and log_mass > -math.inf:
            log_terms = np.full(len(points), log_mass - math.log(len(points)))
            self._streams.append([WeightedFailures(points, log_terms, independent)])

    def take_weighted(self) -> list[WeightedFailures]:
        """One sample for each stream of a mixture's draws, or call of `add`, not yet taken."""
        streams, self._streams = self._streams, []
        return [pooled for batches in streams for pooled in _pooled(batches)]


def _pooled(batches: list[WeightedFailures]) -> list[WeightedFailures]:
    """Batches of one size as a single stage, or none if there are none."""
    if not batches:
        return []
    log_terms = np.concatenate([each.log_terms for each in batches]) - math.log(len(batches))
    points = np.concatenate([each.points for each in batches])
    return [WeightedFailures(points, log_terms, batches[0].independent).thinned()]
