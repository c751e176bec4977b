"""`--method auto`: `rarejax.auto` with the trapping-set search as its finder."""

import math

from jaxtyping import Array, Key

from ...auto.fitting import with_gradient
from ...auto.method import Auto, Result
from ...auto.probe import choose_route
from ...core.ladder import Ladder
from ...runner.budget import Budget
from ...runner.evaluator import Evaluator
from ..problem import Problem
from ..results.error_rate import Findings
from ..search.pattern_finder import PatternFinder
from .direct import by_counting
from .shares import explained
from .word_steps import kernel_for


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


class AutoSweep:
    """Carries candidates, leading patterns and the ladder from one noise level to the next."""

    def __init__(self, finder: PatternFinder, gradient: bool | None = None):
        self._finder, self._gradient = finder, gradient
        self._ladder: Ladder | None = None
        self._too_rare_to_count = -math.inf  # The noisiest level at which that was so.

    def __call__(self, key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
        finder = self._finder = self._finder.at(problem.event)
        rare = problem.noisiness <= self._too_rare_to_count
        result = _AutoForCodes(problem, finder, self._ladder, rare, self._gradient).run(key, budget)
        plan, tally = result.plan, result.tally
        if plan is None or tally is None:
            reason = {"method_reason": "counting costs less here, or a limit left room for no more"}
            return Findings("direct", result.estimate, reason, failures=result.failures)
        self._too_rare_to_count = max(self._too_rare_to_count, problem.noisiness)
        self._ladder = plan.ladder
        finder.carry(plan.components)
        patterns, explanation = explained(result.estimate, tally, finder, plan.components)
        explanation["method_reason"] = "failures are too rare to count, and the decoder has a score"
        explanation["remainder_share"] = tally.remainder_share if tally.remainder.replicas else None
        explanation["remainder_rel_error"] = tally.remainder.rel_error
        return Findings(
            "mixture+splitting", result.estimate, explanation, patterns, result.failures
        )
