"""The running estimates of an event's covered part and remainder, and what they call for next."""

import dataclasses
import math

import numpy as np
import scipy.special

from ..core.estimate import Estimate
from ..core.logspace import log_ratio, log_sum
from ..core.status import Objection
from ..estimators.covered import add_parts
from ..estimators.direct import KEPT_HITS
from ..estimators.stages import Stages
from ..runner.encoding import storable
from ..runner.levels import PILOT_BATCHES
from ..runner.splitting import Populations
from .draws import Draws
from .plan import Plan
from .settings import Settings

_MATTERS = 0.02  # A part of the total under this, or under the error, changes no conclusion.
_WORTH_CHECKING = 0.1  # The error at which a figure could be quoted, whatever the target.
_RULE_OF_THREE = 3  # With no success in n trials, the chance is under 3 / n at the 95 % level.
_USUAL_QUANTILE = 2.2  # Student's, for the 95 % interval of about a dozen replicas.


@storable(
    "Coverage",
    {
        **{name: name for name in ("covered", "remainder", "log_sums", "failures", "batches")},
        **{
            name: name
            for name in ("log_heaviest", "blamed", "climbs", "log_overflow", "log_overflow_sum")
        },
        "strays": "remainder_failures",
        "overflow_failure": "overflow_failure",
        "leads": "leads",
        "followed": "followed",
        "log_seen": "log_seen",
    },
)
@dataclasses.dataclass(frozen=True)
class Tally:
    """The state of an estimate. `covered` and `remainder` are independent, and add up to it."""

    covered: Estimate
    remainder: Estimate
    log_sums: np.ndarray  # Of the covered weights, by the component that drew them.
    failures: np.ndarray  # The first few covered ones.
    batches: int = 0  # Of draws.
    remainder_failures: np.ndarray | None = None  # A few, from the heaviest population.
    log_heaviest: float = -math.inf
    blamed: tuple[float, ...] = ()  # The values of `evidence` that led to a try at revising.
    climbs: int = 0  # Batches of populations.
    log_overflow_sum: float = -math.inf  # Of the weights of failing draws that were over the cap.
    log_overflow: float = -math.inf  # The largest of them,
    overflow_failure: tuple[int, int] | None = None  # and that draw's batch and row.
    leads: np.ndarray | None = None  # Where populations ended, until that is followed up.
    followed: bool = False  # Whether some have been,
    log_seen: float = -math.inf  # and the uncovered probability there, if that was too much.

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
        new = dataclasses.replace(
            self, covered=covered, log_sums=log_sums, failures=failures, batches=self.batches + 1
        )
        over = np.append(log_weights[~hit].astype(float), self.log_overflow_sum)
        new, row = (
            dataclasses.replace(new, log_overflow_sum=float(log_sum(over))),
            int(np.argmax(log_weights)),
        )
        if not log_weights[row] > max(log_cap, self.log_overflow):
            return new
        return dataclasses.replace(
            new, log_overflow=float(log_weights[row]), overflow_failure=(self.batches, row)
        )

    def with_populations(self, batch: Populations, most_leads: int = 0) -> "Tally":
        remainder = Estimate.pool([self.remainder, batch.estimate])
        leads = batch.ends if self.leads is None else np.concatenate([self.leads, batch.ends])
        new = dataclasses.replace(self, remainder=remainder, climbs=self.climbs + 1)
        if len(leads := leads[:most_leads]):
            new = dataclasses.replace(new, leads=leads)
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

    def log_doubts(self, trials: int) -> list[float]:
        """What one more replica could add to each part, beyond what its variance shows.

        Both parts are skewed, so each is allowed one more like its largest. If all populations
        died, it is a state that passes where they died, among the `trials` that each one has there.
        """
        covered, remainder = self.covered, self.remainder
        largest = covered.log_largest if covered.survivors else covered.log_ceiling
        doubts = [largest - math.log(covered.replicas) if covered.replicas else -math.inf]
        if remainder.survivors:
            return [*doubts, remainder.log_value + math.log(2 / remainder.replicas)]
        if not isinstance(remainder.details, Stages):
            return [*doubts, -math.inf]
        last = np.flatnonzero(remainder.details.alive)[-1]
        tried = trials * remainder.details.alive[last] * remainder.replicas
        return [*doubts, remainder.details.log_total[last] + math.log(_RULE_OF_THREE / tried)]


@dataclasses.dataclass(frozen=True)
class Referee:
    """Judges the tallies of one plan against a target, and says where the next work should go."""

    plan: Plan
    settings: Settings
    rel_error: float

    @property
    def chains(self) -> int:
        """In a population: as many as the remainder, by the pilot's figure, could make pay."""
        least, most = self.settings.chains
        share = self.plan.remainder_share if len(self.plan.components) else 1.0
        wanted = most * min(2 * share, 1)
        return min(2 ** math.ceil(math.log2(max(wanted, least))), self.settings.batch)

    def _doubts(self, tally: Tally) -> list[float]:
        return tally.log_doubts(self.chains)

    def total(self, tally: Tally) -> Estimate:
        doubts, remainder = self._doubts(tally), tally.remainder
        total = add_parts([tally.covered, remainder], doubts)
        if not total.survivors:
            bound = min(np.logaddexp(doubts[0] + math.log(_RULE_OF_THREE), doubts[1]), 0.0)
            bound = bound if remainder.replicas else 0.0
            return total.replace(replicas=1, log_ceiling=bound - math.log(0.95))
        log_reach = np.logaddexp(remainder.log_value, doubts[1]) - total.log_value
        shaky = remainder.effective_replicas < self.settings.effective_populations
        shaky = shaky and log_reach > math.log(max(total.rel_error, _MATTERS))
        stuck = log_reach > math.log(_MATTERS) and Objection.STUCK in remainder.objections
        if shaky or not self._has_populations(tally) or self.is_contradicted(tally):
            total = total.objecting(Objection.UNRESOLVED)
            total = total.replace(log_floor=tally.covered.log_interval(0.999)[0])
        return total.objecting(Objection.STUCK, bool(stuck))

    def _has_populations(self, tally: Tally) -> bool:
        return tally.remainder.replicas >= self.settings.fewest_populations

    def is_contradicted(self, tally: Tally) -> bool:
        """Whether draws over the cap show a remainder that matters, and that splitting lacks."""
        log_seen = tally.log_overflow_sum - math.log(max(tally.covered.replicas, 1))
        log_allowed = np.logaddexp(tally.remainder.log_value, self._doubts(tally)[1])
        log_least = log_seen - math.log(self.settings.contradiction)
        return bool(log_least > max(log_allowed, tally.covered.log_value + math.log(_MATTERS)))

    def _is_surprised(self, tally: Tally) -> bool:
        """Whether one or two populations found a region that matters and that the pilot missed."""
        matters = tally.covered.log_value + math.log(max(self.rel_error / 2, _MATTERS))
        unforeseen = self.plan.log_remainder + math.log(self.settings.surprise)
        large = tally.remainder.log_value > max(matters, unforeseen)
        return bool(large and tally.remainder.effective_replicas < self.settings.lonely)

    def evidence(self, tally: Tally) -> float | None:
        """A number that identifies the failure for which the plan should be revised, if any."""
        ready = self._has_populations(tally) and tally.covered.survivors
        if not ready or len(tally.blamed) >= self.settings.revisions:
            return None
        if self.is_contradicted(tally) and tally.log_overflow not in tally.blamed:
            return tally.log_overflow
        if self._is_surprised(tally) and tally.log_heaviest not in tally.blamed:
            return tally.log_heaviest
        return None

    def next_part(self, tally: Tally) -> str | None:
        """ "covered" or "remainder", or None when the estimate is finished."""
        total, mixing = self.total(tally), len(self.plan.components) > 0
        covered, remainder = tally.covered, tally.remainder
        if mixing and tally.batches == 0:
            return "covered"
        if total.objections & (Objection.NAN | Objection.STUCK):
            return None
        if not self._has_populations(tally):
            return "remainder"
        if not total.survivors:
            return None
        if self._is_out_of_reach(tally):
            return "covered" if covered.rel_error > self.rel_error > 0 else None
        if self._is_time_to_check(total) and self._lacks_checks(tally):
            return "remainder"
        if self._is_precise(total):
            # A region whose weights are at the cap must have had its chance to show itself.
            log_needed = self.plan.log_cap - total.log_value - math.log(self.rel_error)
            if self.is_contradicted(tally) or (mixing and math.log(covered.replicas) < log_needed):
                return "covered"
            return "remainder" if total.objections or self._may_lack_outliers(tally) else None
        rates = []  # The variance of each part, for each unit of work already spent on it.
        for part, doubt in zip((covered, remainder), self._doubts(tally), strict=True):
            log_error = part.log_value + math.log(max(min(part.rel_error, 1), 1e-9))
            rates.append(np.logaddexp(2 * log_error, 2 * doubt) - math.log(max(part.work, 1)))
        return "covered" if mixing and rates[0] > rates[1] else "remainder"

    def _is_time_to_check(self, total: Estimate) -> bool:
        """Not sooner, or a run with a tight limit would have no figure at all."""
        return total.rel_error <= max(self.rel_error, _WORTH_CHECKING)

    def _lacks_checks(self, tally: Tally) -> bool:
        wanted = self.plan.checks * math.sqrt(self.settings.chains[0] / self.chains)
        remainder = tally.remainder
        return remainder.replicas < wanted and remainder.work < self.settings.checking_work

    def is_unchecked(self, tally: Tally) -> bool:
        """Whether the search for a region that the mixture lacks is unfinished."""
        return self._lacks_checks(tally) or (tally.leads is not None and not tally.followed)

    def awaits_follow_up(self, tally: Tally) -> bool:
        ready = self.is_unchecked(tally) and not self._lacks_checks(tally)
        return ready and self._is_time_to_check(self.total(tally))

    def _may_lack_outliers(self, tally: Tally) -> bool:
        settings, remainder = self.settings, tally.remainder
        piloted = PILOT_BATCHES * settings.batch  # Its chains count beside the estimate's own.
        trust = piloted / (piloted + self.chains * remainder.replicas)
        share = tally.remainder_share
        share += trust * max(self.plan.remainder_share - share, 0)
        wanted = min(settings.outlier * share / self.rel_error, settings.careful_populations)
        return remainder.replicas < wanted and remainder.work < settings.careful_work

    def _is_precise(self, total: Estimate) -> bool:
        """With few degrees of freedom the interval is wide even when the standard error is not."""
        widening = scipy.special.stdtrit(total.degrees_of_freedom, 0.975) / _USUAL_QUANTILE
        return total.rel_error * max(widening, 1) <= self.rel_error

    def _is_out_of_reach(self, tally: Tally) -> bool:
        """Whether all populations died so early that no number would bound the remainder."""
        remainder, settings = tally.remainder, self.settings
        cheap = remainder.work < settings.careful_work
        patience = settings.careful_populations if cheap else 2 * settings.fewest_populations
        if remainder.survivors or remainder.replicas < patience:
            return False
        return self._doubts(tally)[1] > tally.covered.log_value + math.log(settings.hopeless)
