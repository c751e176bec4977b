"""`--method auto`: `rarejax.auto` with the trapping-set search as its finder.

Its pilot may show that another method suits the point better, which then runs with new noise.
"""

import math

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...auto.fitting import with_gradient
from ...auto.method import Auto, Result
from ...auto.plan import Plan
from ...auto.probe import choose_route
from ...core.ladder import Ladder
from ...proposals.components import Components
from ...runner.budget import Budget
from ...runner.evaluator import Evaluator
from ...runner.pilot import LOG_FLOOR
from ..problem import Problem
from ..results.error_rate import Findings
from ..search.pattern_finder import PatternFinder
from .direct import by_counting
from .mixture import MixtureSweep
from .shares import explained
from .smc import by_smc
from .word_steps import kernel_for

# Frames times squared relative error, for each squared level, when splitting carries a whole rate.
# For counting it is 1 / P, so counting wins above about 1e-4.
_SPLITTING_FRAMES = 250
# Populations that die on a plateau still bound the remainder, by under a hundredth of the plateau's
# probability. Only this far above the covered part is that bound beyond repair.
_LOG_MATTERS = math.log(1e5)
# If detected failures are this much likelier than the covered undetected ones, the populations that
# die among them would take too long to bound the rest.
_LOG_TOO_MANY_DETECTED = math.log(200)


class _Unsuited(Exception):
    """The pilot has chosen the route of this name, "count", "smc" or "mixture"."""


def better_route(plan: Plan, states: int) -> str | None:
    """The route that should replace a plan, if any.

    It is "smc" if populations with this many states at a level cannot climb the score, and "count"
    if counting is cheaper than splitting.
    """
    log_ratios = np.asarray(plan.ladder.log_ratios, float)[: int(plan.ladder.size)]
    matters = np.cumsum(log_ratios)[:-1] > max(plan.log_covered + _LOG_MATTERS, LOG_FLOOR)
    plateaus = log_ratios[1:] <= -math.log(states)
    plateaus[-1] |= plan.log_remainder == -math.inf
    if np.any(plateaus & matters):
        return "smc"
    frames = _SPLITTING_FRAMES * (plan.remainder_share * (len(log_ratios) - 1)) ** 2
    log_rate = np.logaddexp(plan.log_covered, plan.log_remainder)
    return "count" if frames * math.exp(log_rate) > 1 else None


class _AutoForCodes(Auto):
    """Counts the event that needs no score, and in batches as large as a long count deserves."""

    def __init__(
        self,
        problem: Problem,
        finder: PatternFinder,
        like: Ladder | None,
        rare: bool,
        gradient: bool | None,
    ):
        settings = with_gradient(finder.settings(), gradient)
        kernel = kernel_for(problem.event)
        super().__init__(problem.scored_event, finder, settings, kernel=kernel, like=like)
        self.problem, self.rare = problem, rare

    def probe(self, key: Key[Array, ""], budget: Budget) -> str:
        evaluator = Evaluator(self.problem.counted_event, self.settings.batch)
        return "cover" if self.rare else choose_route(key, evaluator, self.settings, budget)

    def count(self, key: Key[Array, ""], budget: Budget, name: str = "count") -> Result:
        found = by_counting(key, self.problem, budget, name)
        return Result(found.fer, found.failures)

    def plan(
        self, key: Key[Array, ""], components: Components, budget: Budget, rounds: int | None = None
    ) -> Plan:
        plan, settings = super().plan(key, components, budget, rounds), self.settings
        route = better_route(plan, settings.chains[0] * settings.chain_length)
        if self.problem.event.only_undetected:  # It may be rare at every noise level.
            log_detected = float(np.sum(plan.ladder.log_ratios[: int(plan.ladder.size) - 1]))
            hidden = log_detected - _LOG_TOO_MANY_DETECTED > plan.log_covered > -math.inf
            route = (
                "mixture"
                if hidden and (route == "smc" or plan.log_remainder == -math.inf)
                else None
            )
        if route and not (rounds or budget.exhausted):
            raise _Unsuited(route)
        return plan


class AutoSweep:
    """Carries candidates, leading patterns and the ladder from one noise level to the next."""

    def __init__(self, finder: PatternFinder, gradient: bool | None = None):
        self._finder, self._gradient = finder, gradient
        self._plan: Plan | None = None  # Of the point before.
        self._too_rare_to_count = -math.inf  # The noisiest level at which that was so.

    def __call__(self, key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
        if budget.journal.recall("choice") == "smc":
            found = by_smc(jr.fold_in(key, 2**16), problem, budget)
            found.explanation["method_reason"] = "the decoder's score has a plateau"
            return found
        if budget.journal.recall("choice") == "mixture":
            found = MixtureSweep(self._finder, False, True, bool(self._gradient))(
                key, problem, budget
            )
            found.explanation["method_reason"] = "no score leads from detected to undetected errors"
            return found
        like, ladder = (self._plan.components, self._plan.ladder) if self._plan else (None, None)
        finder = self._finder = self._finder.at(problem.event, like)
        self._plan = None  # Its components name the sets of the finder that made them.
        rare = problem.noisiness <= self._too_rare_to_count
        method = _AutoForCodes(problem, finder, ladder, rare, self._gradient)
        try:
            result = method.run(key, budget)
        except _Unsuited as better:
            budget.checkpoint(choice=better.args[0])
            return self(key, problem, budget)
        plan, tally = result.plan, result.tally
        if plan is None or tally is None:
            reason = {"method_reason": "counting costs less here, or a limit left room for no more"}
            return Findings("direct", result.estimate, reason, failures=result.failures)
        self._plan, self._too_rare_to_count = plan, max(self._too_rare_to_count, problem.noisiness)
        patterns, explanation = explained(result.estimate, tally, finder, plan.components)
        explanation["method_reason"] = "failures are too rare to count, and the decoder has a score"
        explanation["remainder_share"] = tally.remainder_share if tally.remainder.replicas else None
        explanation["remainder_rel_error"] = tally.remainder.rel_error
        parts = result.estimate, explanation, patterns, result.failures
        return Findings("mixture+splitting", *parts, mixture=(finder, plan.components))
