"""`Auto` for a limit state on the host, with the mixture alone where splitting cannot help."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..auto import Auto
from ..auto.failures import WeightedFailures
from ..auto.method import Result
from ..auto.plan import Fit, Plan
from ..auto.stopping import StoppingRule
from ..auto.tally import Tally
from ..core import trees
from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.status import Objection
from ..estimators.covered import add_parts
from ..proposals.components import Components
from ..runner.budget import Budget
from ..runner.draws import draws
from ..runner.gather import run_until
from ..runner.pilot import LOG_FLOOR
from .finder import DesignPointFinder
from .host_evaluator import HostEvaluator, HostEvent
from .limit_states import Model
from .noises import SparseInputs
from .pass_fail import MOST_INPUTS

_SPLITTING_SHARE = 0.6  # Of the calls that are left, which the least splitting may take.
_PLATEAU = 4.0  # A pilot that stalls at this many times the covered part bounds nothing of use.
_LEAST_STEP = 0.04  # Shorter steps do not cross a region, as in a thin band. A tail bears longer.
_FEWEST_FOR_CHAINS = 20_000  # Calls. With fewer, neither splitting nor `smc` gets to an estimate.
_CHECK_STREAM = 2**16
_FEWEST_DRAWS = 4096  # Without a cap, if the limit allows. Weights are skewed.
_PATIENT_DRAWS = 2**18  # By then a heavy tail, or a lack of failures, is here to stay.


class NoScore(Exception):
    """The margin does not lead to the failures. Holds any failures that were met on the way."""

    def __init__(self, failures: np.ndarray | None):
        self.failures = failures


class AutoForLimitStates(Auto):
    """A plan with an infinite cap is importance sampling with no splitting.

    Its weights' tail is tested, and it is checked against failures under raised noise. Unless it
    rests on design points or a shell, it is only a lower bound.

    Raises:
        NoScore: If the margin turns out to be of no use to splitting.
    """

    evaluator: HostEvaluator
    finder: DesignPointFinder

    def __init__(self, model: Model, max_calls: int | None):
        self.model = model
        super().__init__(HostEvent(model, model.dim), DesignPointFinder(model, max_calls))

    def _evaluator(self) -> HostEvaluator:
        assert isinstance(self.event, HostEvent)
        return HostEvaluator(self.event, self.settings.batch)

    def _confirm(self, budget: Budget) -> bool:
        agrees = self.model.confirm()
        budget.charge(Estimate.nothing())
        return agrees

    def probe(self, key: Key[Array, ""], budget: Budget) -> str:
        route = super().probe(key, budget)
        return route if self._confirm(budget) or route == "cover" else "count"

    def find(self, key: Key[Array, ""], budget: Budget) -> Components:
        if SparseInputs.suit(self.model.inputs) or self.model.is_flat():
            raise NoScore(np.zeros((0, self.event.dim)))
        return super().find(key, budget)

    def tune(self, key: Key[Array, ""], components: Components, budget: Budget) -> Fit:
        before = budget.calls
        fit = self.finder.replacement() or super().tune(key, components, budget)
        self._confirm(budget)
        fit = self.finder.replacement() or fit  # Tuning asks the finder too.
        if (
            fit.variance == 0 and budget.calls > before + self.settings.batch
        ):  # No draw failed, so no mass is known.
            return Fit(Components.at(np.zeros((0, components.dim))))
        return fit

    def pilot(
        self, key: Key[Array, ""], fit: Fit, log_cap: float, budget: Budget
    ) -> tuple[Plan, np.ndarray]:
        alone = Plan(fit.components, math.inf, Ladder([-math.inf, 0]), fit.log_mass, -math.inf)
        nothing, mixing = np.zeros((0, self.event.dim)), len(fit.components) > 0
        has_room = budget.calls_left >= _FEWEST_FOR_CHAINS
        too_dear = mixing and self._least_splitting(fit) > _SPLITTING_SHARE * budget.calls_left
        # A mixture that rests on nothing may be far too light, and make splitting look too dear.
        if too_dear and (self.finder.is_grounded or not has_room):
            return alone, nothing
        plan, points = super().pilot(key, fit, log_cap, budget)
        size, reached = int(plan.ladder.size), plan.log_remainder > -math.inf
        log_last = np.sum(np.asarray(plan.ladder.log_ratios)[: size - 1])
        stalled = not reached and log_last > fit.log_mass + math.log(_PLATEAU)
        stuck = reached and np.min(np.asarray(plan.ladder.step_scales)[:size]) < _LEAST_STEP
        stuck = stuck and self.event.dim <= MOST_INPUTS  # With more, `smc` would be stuck too.
        if budget.exhausted or not (stalled or stuck):
            return plan, points
        if budget.calls_left >= _FEWEST_FOR_CHAINS and log_last > LOG_FLOOR:
            raise NoScore(points.astype(float) if reached else nothing)
        return (alone, nothing) if mixing and stalled else (plan, points)

    def check(self, key: Key[Array, ""], plan: Plan, budget: Budget) -> list[WeightedFailures]:
        """Where failures stay rare, the noise is raised further than a model need be defined."""
        try:
            return super().check(key, plan, budget)
        except (ArithmeticError, ValueError):
            budget.charge(Estimate.nothing())
            return []

    def _least_splitting(self, fit: Fit) -> float:
        """The calls of a pilot and the fewest populations."""
        settings = self.settings
        levels = (fit.log_mass + math.log(settings.negligible)) / math.log(settings.survival)
        chains = 2 * settings.batch + settings.fewest_populations * settings.chains[0]
        return levels * settings.chain_length * chains

    def estimate(
        self, key: Key[Array, ""], plan: Plan, budget: Budget, revisable: bool = False
    ) -> tuple[Estimate, Tally]:
        if plan.log_cap < math.inf:
            return super().estimate(key, plan, budget, revisable)
        if self.settings.raised_failures:
            check_key = jr.fold_in(key, _CHECK_STREAM + plan.revision)
            missed = budget.remembered("check", lambda: tuple(self.check(check_key, plan, budget)))
            plan = dataclasses.replace(plan, missed=(*plan.missed, *missed))
        fewest = min(_FEWEST_DRAWS, (budget.max_calls or math.inf) / 2)

        def done(tally: Tally) -> bool:
            if budget.exhausted or tally.covered.replicas < fewest:
                return bool(budget.exhausted)
            total, patient = _with_doubt(tally), tally.covered.replicas < _PATIENT_DRAWS
            if total.objections:
                return not patient
            return total.rel_error <= budget.rel_error

        def steps(tally: Tally) -> Iterator[Tally]:
            mixture, own_key = plan.mixture(self.settings), jr.fold_in(key, plan.revision)
            for batch in draws(own_key, self.evaluator, mixture, tally.batches):
                budget.charge(batch.outcomes.cost)
                if evaluated := int(batch.outcomes.cost.calls.sum()):  # The limit may cut it short.
                    tally = tally.with_draws(trees.index(batch, slice(evaluated)), math.inf)
                yield tally

        empty = Tally.empty(len(plan.components), self.event.dim)
        tally = run_until(done, empty, steps, lambda tally: tally.covered, budget, "coverage")
        total = StoppingRule(plan, self.settings, budget.rel_error).judged(
            tally, _with_doubt(tally)
        )
        blind = bool(total.survivors) and not self.finder.is_grounded
        return budget.settle(total).objecting(Objection.INCOMPLETE, blind), tally

    def design_points(self, result: Result, budget: Budget) -> np.ndarray:
        """The finder's. An event that was counted has had no search, and gets a short one now."""

        def sought() -> np.ndarray:
            with contextlib.suppress(Exception):  # A model that fails here must not undo the count.
                self.finder.explain(result.failures.astype(float), budget)
            budget.charge(Estimate.nothing())
            return self.finder.design_points.points

        if result.plan is not None or len(result.failures) == 0:
            return self.finder.design_points.points
        return budget.remembered("design points", sought)


def _with_doubt(tally: Tally) -> Estimate:
    """The covered part, allowing for one more weight like its largest."""
    covered = tally.covered
    if not covered.survivors:
        return Estimate.nothing(log_ceiling=0.0, flags=covered.flags)
    total = add_parts([covered], [covered.log_largest - math.log(covered.replicas)])
    return total.objecting(covered.objections & (Objection.HEAVY_TAIL | Objection.FEW_EVENTS))
