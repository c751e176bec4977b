"""The running estimates of an event's covered part and remainder."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..core.estimate import Estimate
from ..core.logspace import log_ratio, log_sum
from ..estimators.direct import KEPT_HITS
from ..estimators.stages import Stages
from ..runner.draws import Draws
from ..runner.encoding import storable
from ..runner.splitting import Populations

RULE_OF_THREE = 3  # With no success in n trials, the chance is under 3 / n at the 95 % level.
_SKEWED_CHAINS = 256  # So many chains in all mostly find well under the true remainder.

_SAME_NAMES = (
    "covered", "remainder", "log_sums", "failures", "batches", "log_heaviest", "climbs",
    "log_overflow", "log_overflow_sum", "overflow_failure", "log_seen",
)  # fmt: skip
_RENAMED = {"strays": "remainder_failures", "blamed": "revised_for", "followed": "checked"}


@storable("Coverage", {name: name for name in _SAME_NAMES} | _RENAMED)
@dataclasses.dataclass(frozen=True, eq=False)
class Tally:
    """The state of an estimate. `covered` and `remainder` are independent, and add up to it."""

    covered: Estimate
    remainder: Estimate
    log_sums: np.ndarray  # Of the covered weights, by the component that drew them.
    failures: np.ndarray  # The first few covered ones.
    batches: int = 0  # Of draws.
    remainder_failures: np.ndarray | None = None  # A few, from the heaviest population.
    log_heaviest: float = -math.inf
    revised_for: tuple[float, ...] = ()  # The names of the bounds that led to a try at revising.
    climbs: int = 0  # Batches of populations.
    log_overflow_sum: float = -math.inf  # Of the weights of failing draws that were over the cap.
    log_overflow: float = -math.inf  # The largest of them,
    overflow_failure: tuple[int, int] | None = None  # and that draw's batch and row.
    checked: bool = False  # Under raised noise.
    log_seen: float = -math.inf  # Missed mass, in a checkpoint of release 0.2.

    @staticmethod
    def empty(components: int, dim: int) -> "Tally":
        nothing, none = Estimate.nothing(), np.zeros((0, dim), np.float32)
        return Tally(nothing, nothing, np.full(components, -np.inf), none)

    def with_draws(self, batch: Draws, log_cap: float) -> "Tally":
        log_weights = np.where(batch.outcomes.failed, batch.log_weights, -np.inf)
        hit = batch.outcomes.failed & (log_weights <= log_cap)
        log_sums, failures = self.log_sums.copy(), self.failures
        np.logaddexp.at(log_sums, batch.labels[hit], log_weights[hit])
        if batch.points is not None:
            rows = np.flatnonzero(hit)[: KEPT_HITS - len(failures)]
            failures = np.concatenate([failures, batch.points[rows]])
        covered = Estimate.pool([self.covered, batch.estimate(log_cap)])
        over = np.append(log_weights[~hit].astype(float), self.log_overflow_sum)
        new: dict[str, Any] = {
            "batches": self.batches + 1,
            "log_overflow_sum": float(log_sum(over)),
        }
        if (largest := float(log_weights.max())) > max(log_cap, self.log_overflow):
            place = self.batches, int(np.argmax(log_weights))
            new |= {"log_overflow": largest, "overflow_failure": place}
        return dataclasses.replace(
            self, covered=covered, log_sums=log_sums, failures=failures, **new
        )

    def with_populations(self, batch: Populations) -> "Tally":
        remainder = Estimate.pool([self.remainder, batch.estimate])
        new = dataclasses.replace(self, remainder=remainder, climbs=self.climbs + 1)
        if not (log_heaviest := float(batch.estimate.log_largest)) > self.log_heaviest:
            return new
        return dataclasses.replace(
            new, remainder_failures=batch.failures, log_heaviest=log_heaviest
        )

    @property
    def has_room(self) -> bool:
        return len(self.failures) < KEPT_HITS

    @property
    def remainder_share(self) -> float:
        total = np.logaddexp(self.covered.log_value, self.remainder.log_value)
        return math.exp(log_ratio(self.remainder.log_value, total))

    def examples(self) -> np.ndarray:
        """A few failures, from each part by its share."""
        if self.remainder_failures is None:
            return self.failures
        rest = np.unique(self.remainder_failures, axis=0)[: round(self.remainder_share * KEPT_HITS)]
        return np.concatenate([self.failures[: KEPT_HITS - len(rest)], rest])

    @property
    def mixture_variance(self) -> float | None:
        """The relative variance of one covered draw."""
        return float(self.covered.moments[0]) if self.covered.survivors else None

    def log_doubts(self, trials: int, log_remainder: float) -> list[float]:
        """What one more replica could add to each part, beyond what its variance shows.

        Both parts are skewed. The covered part is allowed one more draw like its largest, and the
        remainder a population several times `log_remainder`. If all populations died, it is a state
        that passes where they died, among the `trials` that each one has there.
        """
        covered, remainder = self.covered, self.remainder
        largest = covered.log_largest if covered.survivors else covered.log_ceiling
        doubts = [largest - math.log(covered.replicas) if covered.replicas else -math.inf]
        if remainder.survivors:
            multiple = max(_SKEWED_CHAINS / trials, 2)
            return [*doubts, log_remainder + math.log(multiple / remainder.replicas)]
        if not isinstance(remainder.details, Stages):
            return [*doubts, -math.inf]
        last = np.flatnonzero(remainder.details.alive)[-1]
        tried = trials * remainder.details.alive[last] * remainder.replicas
        return [*doubts, remainder.details.log_total[last] + math.log(RULE_OF_THREE / tried)]
