"""`--method mixture`: importance sampling near the patterns alone, which gives a lower bound."""

import math
from collections.abc import Iterator

import jax.random as jr
from jaxtyping import Array, Key

from ...auto.fitting import with_gradient
from ...auto.method import Auto
from ...auto.tally import Tally
from ...core.status import Objection
from ...proposals.components import Components
from ...runner.budget import Budget
from ...runner.draws import draws
from ...runner.gather import is_settled, run_until
from ..problem import Problem
from ..results.error_rate import Findings
from ..search.candidates import Catalogue
from ..search.pattern_finder import PatternFinder
from .codeword_mixture import by_one_bit, is_transitive
from .shares import explained

_LISTED_DIMENSION = 12  # Up to it the search tries every codeword.


def tuned_patterns(key: Key[Array, ""], method: Auto, budget: Budget) -> Components:
    """The first two steps of `auto`."""
    find_key, key = jr.split(key)
    return method.tune(key, method.find(find_key, budget), budget).components


class MixtureSweep:
    """Carries candidates and leading patterns from one noise level to the next."""

    def __init__(self, finder: PatternFinder, given: bool, search: bool, gradient: bool = True):
        self._finder, self._given, self._search, self._gradient = finder, given, search, gradient
        self._parts: Components | None = None  # Of the point before.

    def __call__(self, key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
        if is_transitive(problem) and not self._given:
            return by_one_bit(key, problem, budget, self._gradient)
        tune_key, key = jr.split(key)
        finder = self._finder = self._finder.at(problem.event, self._parts)
        self._parts = None  # They name the sets of the finder that made them.
        method = Auto(problem.event, finder, with_gradient(finder.settings(), self._gradient))

        def tuned() -> tuple[Components, Catalogue]:
            return tuned_patterns(tune_key, method, budget), finder.memory()

        parts, catalogue = budget.remembered("mixture", tuned)
        finder.restore(catalogue)
        self._parts = parts

        def done(tally: Tally) -> bool:
            over = tally.batches > 0 and bool(budget.exhausted)
            return len(parts) == 0 or over or is_settled(tally.covered, budget.rel_error)

        def steps(tally: Tally) -> Iterator[Tally]:
            capacity = max(method.settings.capacity, len(parts))
            mixture = parts.mixture(capacity, method.settings.exploiting)
            for batch in draws(
                key, method.evaluator, mixture, tally.batches, None, lambda: tally.has_room
            ):
                budget.charge(batch.outcomes.cost)
                yield (tally := tally.with_draws(batch, math.inf))

        empty = Tally.empty(len(parts), problem.event.dim)
        tally = run_until(done, empty, steps, lambda tally: tally.covered, budget, "coverage")
        # A MAP decoder errs only towards codewords, so a mixture that began with all is whole.
        listed = self._search and problem.code.k <= _LISTED_DIMENSION
        whole = listed and problem.event.decoder.traits().errs_to_codewords
        fer = budget.settle(tally.covered).objecting(Objection.INCOMPLETE, not whole)
        patterns, explanation = explained(fer, tally, finder, parts)
        return Findings("mixture", fer, explanation, patterns, tally.failures, (finder, parts))
