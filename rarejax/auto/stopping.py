"""When `auto` stops, what it does next, and whether it objects. All of it is a pure function of
the plan and the totals."""

import dataclasses
import functools
import math
from typing import Literal, NamedTuple

import numpy as np
import scipy.special

from ..core.estimate import Estimate
from ..core.logspace import log_ratio
from ..core.status import Objection
from ..estimators.covered import add_parts
from ..estimators.stages import Stages
from ..runner.levels import PILOT_BATCHES
from ..runner.pilot import LOG_FLOOR
from .missed import UNSEEN_SHARE
from .plan import Plan
from .settings import Settings
from .tally import RULE_OF_THREE, Tally

_MATTERS = 0.02  # A part of the total under this, or under the error, changes no conclusion.
_TELLING_SHARE = 0.04  # A region this large that splitting missed casts doubt on any error.
_MARKOV = 20  # An unbiased estimate is this many times its mean in at most one run in this many.
_WORTH_CHECKING = 0.1  # The error at which a figure could be quoted, whatever the target.
_USUAL_QUANTILE = 2.2  # Student's, for the 95 % interval of about a dozen replicas.

Step = Literal["covered", "remainder", "check", "revise", "lengthen", "stop"]


class Bound(NamedTuple):
    """A lower bound on the uncovered probability."""

    log_least: float
    source: int | Literal["draws", "population"]  # A number is a place in `Plan.missed`.
    name: float  # It stays the same while the failures behind the bound do.


@dataclasses.dataclass(frozen=True, eq=False)
class StoppingRule:
    """Judges the tallies of one plan against a target error."""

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

    def next_chains(self, tally: Tally) -> int:
        """If all populations have died, as on the plateaus of a discrete channel, the most."""
        died = self._has_populations(tally) and not tally.remainder.survivors
        return min(self.settings.chains[1], self.settings.batch) if died else self.chains

    @property
    def _is_beyond_splitting(self) -> bool:
        """A pilot gives up at 1e-100. Far below that, splitting cannot bound the remainder."""
        return -math.inf < self.plan.log_covered < LOG_FLOOR - math.log(self.settings.hopeless)

    def total(self, tally: Tally) -> Estimate:
        """The sum of the two parts, objecting if the remainder rests on too few populations."""
        doubts, remainder = self._log_doubts(tally), tally.remainder
        if self._is_beyond_splitting and tally.covered.survivors and not remainder.survivors:
            return add_parts([tally.covered], doubts[:1]).objecting(Objection.INCOMPLETE)
        total = add_parts([tally.covered, remainder], doubts)
        if not total.survivors:
            bound = min(np.logaddexp(doubts[0] + math.log(RULE_OF_THREE), doubts[1]), 0.0)
            bound = bound if remainder.replicas else 0.0
            return total.replace(replicas=1, log_ceiling=bound - math.log(0.95))
        log_reach = np.logaddexp(remainder.log_value, doubts[1]) - total.log_value
        shaky = remainder.effective_replicas < self.settings.effective_populations
        shaky = shaky and log_reach > math.log(max(total.rel_error, _MATTERS))
        stuck = log_reach > math.log(_MATTERS) and Objection.STUCK in remainder.objections
        if shaky or not self._has_populations(tally):
            total = _unresolved(total, tally)
        return total.objecting(Objection.STUCK, bool(stuck))

    @functools.lru_cache(maxsize=1)  # noqa: B019
    def running_total(self, tally: Tally) -> Estimate:
        """`total` without its losses. It is wanted after each batch, so it must be quick."""
        covered, rest = (part.replace(losses=()) for part in (tally.covered, tally.remainder))
        return self.total(dataclasses.replace(tally, covered=covered, remainder=rest))

    def missed(self, tally: Tally, total: Estimate) -> list[Bound]:
        """The one rule for missed mass: the bounds that exceed the remainder and its error.

        But splitting that has missed most of a large region cannot vouch for the rest, whatever the
        error. Until it has run, the pilot's figure stands for the remainder.
        """
        plan, remainder, split = self.plan, tally.remainder, self._has_populations(tally)
        log_total, error = total.log_value, min(total.rel_error, 1)
        if not total.survivors:
            log_total, error = np.logaddexp(plan.log_covered, plan.log_remainder), self.rel_error

        def allowed(log_found: float, error: float) -> float:
            with_error = np.logaddexp(log_found, log_total + math.log(max(error, UNSEEN_SHARE)))
            far_more = log_found + math.log(self.settings.surprise)
            return min(with_error, max(far_more, log_total + math.log(_TELLING_SHARE)))

        bounds = [Bound(x.log_least, i, x.log_least) for i, x in enumerate(plan.missed)]
        log_draws = tally.log_overflow_sum - math.log(_MARKOV * max(tally.covered.replicas, 1))
        bounds.append(Bound(max(log_draws, tally.log_seen), "draws", tally.log_overflow))
        log_found = remainder.log_value if split else plan.log_remainder
        found = [each for each in bounds if each.log_least > allowed(log_found, error)]
        if split and remainder.survivors:  # The heaviest population is judged by the others.
            log_own = tally.log_heaviest - math.log(remainder.replicas)
            log_others = log_found + math.log(max(-math.expm1(log_own - log_found), 1e-30))
            if log_own > allowed(max(log_others, plan.log_remainder), self.rel_error):
                found.append(Bound(log_own, "population", tally.log_heaviest))
        return sorted(found, key=lambda each: -each.log_least)

    def to_revise_for(self, tally: Tally, total: Estimate) -> Bound | None:
        """The largest bound on missed mass for which no revision has been tried."""
        if len(tally.revised_for) >= self.settings.revisions:
            return None
        return next((x for x in self.missed(tally, total) if x.name not in tally.revised_for), None)

    def deeper_floor(self, tally: Tally) -> float | None:
        """The log probability at which a new pilot should end, if the last one ended too soon.

        A pilot ends at a level that it finds negligible. It can lose a branch of the score on the
        way, and so put that level far too low. All populations then die there, and bound nothing.
        """
        settings, covered, remainder = self.settings, tally.covered, tally.remainder
        if len(tally.revised_for) >= settings.revisions or not self._has_populations(tally):
            return None
        if remainder.survivors or not covered.survivors:
            return None
        last, log_negligible = int(self.plan.ladder.size) - 2, math.log(settings.negligible)
        log_piloted = float(np.sum(np.asarray(self.plan.ladder.log_ratios)[: last + 1]))
        if not LOG_FLOOR < log_piloted <= self.plan.log_covered + log_negligible:
            return None
        if self._log_doubts(tally)[1] <= covered.log_value:
            return None
        assert isinstance(remainder.details, Stages)
        log_measured = remainder.details.log_total[last] - math.log(remainder.replicas)
        log_gap = float(log_measured - covered.log_value - log_negligible)
        return log_piloted - log_gap if log_gap > 0 else None

    def judged(self, tally: Tally, total: Estimate) -> Estimate:
        """The final estimate, objecting to missed mass. A population's is in it already."""
        missing = any(each.source != "population" for each in self.missed(tally, total))
        blind = not (self.plan.complete or tally.remainder.survivors)
        return _unresolved(total, tally) if total.survivors and (missing or blind) else total

    def is_unchecked(self, tally: Tally) -> bool:
        return bool(self.plan.to_check) and not tally.checked

    def next_step(self, tally: Tally, may_check: bool = False, may_revise: bool = False) -> Step:
        total, mixing = self.running_total(tally), len(self.plan.components) > 0
        if may_revise and self.to_revise_for(tally, total):
            return "revise"
        if may_revise and self.deeper_floor(tally) is not None:
            return "lengthen"
        if mixing and tally.batches == 0:
            return "covered"
        if total.objections & (Objection.NAN | Objection.STUCK):
            return "stop"
        if not self._has_populations(tally):
            return "remainder"
        step = self._next_part(tally, total, mixing)
        # Not sooner, or a run with a tight limit would have no figure at all.
        quotable = step == "stop" or total.rel_error <= max(self.rel_error, _WORTH_CHECKING)
        return "check" if may_check and quotable and self.is_unchecked(tally) else step

    def _next_part(self, tally: Tally, total: Estimate, mixing: bool) -> Step:
        covered, doubts = tally.covered, self._log_doubts(tally)
        if not total.survivors:
            return "stop"
        if Objection.INCOMPLETE in total.objections:
            return "covered" if total.rel_error > self.rel_error > 0 else "stop"
        if self._is_out_of_reach(tally, doubts[1]):
            return "covered" if covered.rel_error > self.rel_error > 0 else "stop"
        if self._is_precise(total):
            # A region whose weights are at the cap must have had its chance to show itself.
            log_needed = self.plan.log_cap - total.log_value - math.log(self.rel_error)
            if mixing and (
                math.log(covered.replicas) < log_needed or self._was_lucky(tally, total)
            ):
                return "covered"
            return "remainder" if total.objections or self._may_lack_outliers(tally) else "stop"
        rates = []  # The variance of each part, for each unit of work already spent on it.
        for part, doubt in zip((covered, tally.remainder), doubts, strict=True):
            log_error = part.log_value + math.log(max(min(part.rel_error, 1), 1e-9))
            rates.append(np.logaddexp(2 * log_error, 2 * doubt) - math.log(max(part.work, 1)))
        return "covered" if mixing and rates[0] > rates[1] else "remainder"

    def _log_remainder(self, tally: Tally) -> float:
        """The populations' figure. If the pilot's is larger, they are averaged by their chains."""
        own, piloted = tally.remainder.log_value, PILOT_BATCHES * self.settings.batch
        if not self.plan.log_remainder > own:
            return own
        trust = piloted / (piloted + self.chains * tally.remainder.replicas)
        return self.plan.log_remainder + math.log(
            trust + (1 - trust) * math.exp(own - self.plan.log_remainder)
        )

    def _log_doubts(self, tally: Tally) -> list[float]:
        return tally.log_doubts(self.chains, self._log_remainder(tally))

    def _has_populations(self, tally: Tally) -> bool:
        return tally.remainder.replicas >= self.settings.fewest_populations

    def _was_lucky(self, tally: Tally, total: Estimate) -> bool:
        """Whether one draw alone shows missed mass. More draws then dilute it, or confirm it."""
        alone = tally.log_overflow > max(tally.log_overflow_sum - math.log(2), tally.log_seen)
        return alone and any(each.source == "draws" for each in self.missed(tally, total))

    def _may_lack_outliers(self, tally: Tally) -> bool:
        settings, remainder = self.settings, tally.remainder
        log_own = self._log_remainder(tally)
        share = math.exp(log_ratio(log_own, np.logaddexp(log_own, tally.covered.log_value)))
        wanted = min(settings.outlier * share / self.rel_error, settings.careful_populations)
        return remainder.replicas < wanted and remainder.work < settings.careful_work

    def _is_precise(self, total: Estimate) -> bool:
        """With few degrees of freedom the interval is wide even when the standard error is not."""
        widening = scipy.special.stdtrit(total.degrees_of_freedom, 0.975) / _USUAL_QUANTILE
        return total.rel_error * max(widening, 1) <= self.rel_error

    def _is_out_of_reach(self, tally: Tally, log_doubt: float) -> bool:
        """Whether all populations died so early that no number would bound the remainder."""
        remainder, settings = tally.remainder, self.settings
        cheap = remainder.work < settings.careful_work
        patience = settings.careful_populations if cheap else 2 * settings.fewest_populations
        if remainder.survivors or remainder.replicas < patience:
            return False
        return log_doubt > tally.covered.log_value + math.log(settings.hopeless)


def _unresolved(total: Estimate, tally: Tally) -> Estimate:
    """The covered part still gives the interval's lower end."""
    log_floor = tally.covered.log_interval(0.999)[0]
    return total.objecting(Objection.UNRESOLVED).replace(log_floor=log_floor)
