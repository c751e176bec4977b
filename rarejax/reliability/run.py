"""One run on a limit state: its model, its limits, and the choice of its method."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.random as jr
from jaxtyping import Array, Key
from scipy.special import log_ndtr

from ..core.status import Objection
from ..runner.budget import Budget, call_limit
from ..runner.journal import Journal
from .finder import settings_for
from .host_evaluator import CountingBudget
from .inputs import Inputs
from .limit_states import Model
from .method import AutoForLimitStates, NoScore
from .pass_fail import without_a_score
from .result import FailureProbability, Solution, explained
from .scored import solution_of

TRACEABLE = "`importance`, `adaptive_splitting` and `noise_descent` in `rarejax.estimators`"
_METHODS = ("auto", "smc")
_DEFAULT_CALLS = 10**8
_LOG_MATTERS = math.log(0.01)  # Of the value, for the tail beyond an input's last known quantile.


class Run:
    """Checks the limits and the limit state. Each phase of the work then takes a `budget`."""

    def __init__(
        self,
        limit_state: Callable[[Any], Any],
        inputs: Inputs,
        method: str,
        batched: bool,
        limits: tuple[float, int | None, float | None],
        progress: bool | None,
    ):
        if method not in _METHODS:
            raise ValueError(f"`method` is {method!r}. It must be one of {_METHODS}.")
        rel_error, max_calls, max_seconds = limits
        max_calls = call_limit(_DEFAULT_CALLS, rel_error, max_calls, max_seconds)
        self._whole, self._progress = Budget(rel_error, max_calls, max_seconds), progress
        self._max_calls = None if max_calls in (None, math.inf) else max(int(max_calls or 0), 1)
        batch, self.method = settings_for(inputs.dim, self._max_calls).batch, method
        self.model = Model(limit_state, inputs, batched, self._max_calls, batch)

    @contextlib.contextmanager
    def budget(self, share: float = 1, journal: Journal | None = None) -> Iterator[CountingBudget]:
        """One that counts all calls so far, and ends once this share of the limits is spent."""
        whole, calls = self._whole, self._max_calls and math.ceil(share * self._max_calls)
        seconds = whole.max_seconds and max(share * whole.max_seconds - whole.seconds, 1e-9)
        self.model.function.max_calls = calls or math.inf
        budget = CountingBudget(whole.rel_error, calls, seconds, self._progress, "", journal)
        with budget:
            budget.follow(self.model)
            yield budget

    def solve(self, key: Key[Array, ""], budget: Budget) -> Solution:
        method = AutoForLimitStates(self.model, budget.max_calls)
        hints = budget.journal.recall("hints")
        try:
            if self.method == "smc" or hints is not None:
                raise NoScore(hints)
            solution = solution_of(method, method.run(key, budget), budget)
        except NoScore as reason:
            budget.checkpoint(hints=reason.failures)
            solution = without_a_score(
                jr.fold_in(key, 1), method.evaluator, budget, reason.failures
            )
            solution = dataclasses.replace(solution, points=method.finder.design_points.points)
        estimate, notes = solution.estimate, list(solution.notes)
        if message := method.evaluator.nan_message:
            notes.append(message)
            logging.getLogger("rarejax").warning("rarejax: %s", message)
        reach = self.model.inputs.reach
        if estimate.survivors and log_ndtr(-reach) > estimate.log_value + _LOG_MATTERS:
            estimate = estimate.objecting(Objection.UNRESOLVED)
            notes.append(f"An input's quantiles are known only up to {reach:.1f} σ.")
        return dataclasses.replace(solution, estimate=estimate, notes=tuple(notes))

    def result(self, solution: Solution, budget: Budget) -> FailureProbability:
        """Charged with all the calls so far."""
        function = self.model.function
        route = function.route + f": {function.reason}" * bool(function.reason)
        estimate = solution.estimate.replace(calls=budget.calls, work=budget.work)
        return explained(dataclasses.replace(solution, estimate=estimate), self.model.inputs, route)
