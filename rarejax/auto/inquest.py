"""Follow up the failures that the steps of `auto` saw, until the estimate accounts for them."""

import math
from typing import TYPE_CHECKING, cast

import jax.random as jr
import numpy as np
from jaxtyping import Array

from ..core.estimate import Estimate
from ..core.keys import host_generator
from ..core.logspace import log_sum
from ..estimators.direct import KEPT_HITS
from ..proposals.components import Components, refit
from ..runner.budget import Budget
from ..runner.counting import first_failures
from ..runner.evaluator import Evaluator
from .draws import log_weights_at
from .fitting import on_trial, tuning_failures
from .plan import Fit, Plan
from .tally import Tally
from .witnesses import Observer, Points, Testimony, Uncovered, relaxed, unexplained

if TYPE_CHECKING:
    from .method import Auto

_UNSEEN_SHARE = 0.005  # Of the probability. Witnesses to less than this change nothing.
_TELLING_SHARE = 0.04  # A region this large that splitting missed casts doubt on any error.
_PILOT_WORTH = 3  # Independent failures. A pilot's states are kin, and its figure is rough.
_CHAINS = 64  # That carry a finder's uncovered failures to typical ones, in each round.
_STEPS_PER_CHAIN = 128  # Fewer chains run if a limit on calls would leave each fewer steps.


class Inquest:
    """The witnesses of one run."""

    def __init__(self, method: "Auto"):
        self._method, self._observer = method, Observer(method.evaluator)
        self._piloted: list[Testimony] = []
        self._unweighed = False  # Some of the finder's failures could not be followed up.

    @property
    def evaluator(self) -> Evaluator:
        """For the steps whose failures the estimate must account for."""
        return cast(Evaluator, self._observer)

    def note_pilot(self, plan: Plan, failures: Points) -> None:
        if plan.log_remainder > -math.inf:
            log_terms = np.full(len(failures), plan.log_remainder - math.log(len(failures)))
            self._piloted.append(Testimony(failures, log_terms, _PILOT_WORTH).thinned())

    def _uncovered(self, components: Components, log_mass: float, log_cap: float) -> Uncovered:
        """Tells the failures that draws leave to splitting or, with no cap, hardly ever reach."""
        if len(components) == 0:
            return lambda points: np.ones(len(points), bool)
        settings = self._method.settings
        mixture = components.mixture(max(settings.capacity, len(components)), settings.exploiting)
        log_cap = min(log_cap, log_mass + math.log(settings.most_cap))

        def uncovered(points: np.ndarray) -> np.ndarray:
            if len(points) == 0:
                return np.zeros(0, bool)
            return log_weights_at(self._method.evaluator, mixture, points) > log_cap

        return uncovered

    def with_sightings(self, key: Array, fit: Fit, budget: Budget) -> Fit:
        """The fit, tuned again with components for the failures that the finder saw and left out.

        Tuning weighs those components. If it then drops one that matters, its draws bear witness.
        """
        observer, settings = self._observer, self._method.settings
        for turn in range(settings.rounds + 1):
            if len(observer.sightings) == 0:
                break
            uncovered = self._uncovered(fit.components, fit.log_mass, self._method.cap(fit))
            observer.sightings = waiting = observer.sightings[uncovered(observer.sightings)]
            calls = settings.planning_share * (budget.max_calls or math.inf) - budget.calls
            chains = int(min(_CHAINS, calls / _STEPS_PER_CHAIN))
            if len(waiting) == 0 or chains < 1 or budget.exhausted or turn == settings.rounds:
                break
            move_key, find_key, tune_key = jr.split(jr.fold_in(key, 2**16 + turn), 3)
            waiting = (rng := host_generator(move_key)).permutation(waiting)
            points = relaxed(rng, self._method.evaluator, waiting, chains, budget, calls / 2)
            if len(points := points[uncovered(points)]) == 0:  # A fair sample was all covered.
                observer.sightings = points
                break
            new = self._method.finder.find_near(
                find_key, self.evaluator, budget, points, fit.components
            )
            if len(new) == 0 and new.is_gaussian and new.shifts.shape[1] == new.dim:
                new = Components.at(points)
            if len(new) == 0:
                break
            trial, waiting = fit.components.joined(on_trial(new, fit.log_mass)), waiting[chains:]
            tried = Fit(trial, fit.variance)
            waiting = waiting[
                self._uncovered(trial, tried.log_mass, self._method.cap(tried))(waiting)
            ]
            fit = self._method.tune(tune_key, trial, budget)
            observer.sightings = waiting
        self._unweighed = len(observer.sightings) > 0
        return fit

    def _new_testimonies(self) -> list[Testimony]:
        piloted, self._piloted = self._piloted, []
        return [*self._observer.take_testimonies(), *piloted]

    def heard(self, probe_key: Array, key: Array, plan: Plan, budget: Budget) -> Plan:
        """The plan, revised if earlier steps saw far more uncovered failures than its pilot did.

        Those that stay uncovered are kept, for `belies`.
        """
        log_matters = plan.log_covered + math.log(_UNSEEN_SHARE)
        _, probe = budget.journal.recall("probe", (0, None))
        testimonies = self._new_testimonies()
        if probe is not None and probe.survivors and probe.log_interval(0.999)[0] > log_matters:
            points = first_failures(probe_key, probe, self._method.event.dim)
            log_term = probe.log_value - math.log(max(len(points), 1))
            testimonies.append(Testimony(points, np.full(len(points), log_term)))
        uncovered = self._uncovered(plan.components, plan.log_covered, plan.log_cap)
        left = unexplained(testimonies, uncovered, log_matters)
        worst = max(left, key=lambda each: each.log_least, default=None)
        affordable = (
            budget.calls_spent <= self._method.settings.planning_share and not budget.exhausted
        )
        log_expected = plan.log_remainder + math.log(self._method.settings.surprise)
        if worst is not None and worst.log_least > log_expected and affordable:
            plan = self._method.revise(key, plan, worst.points, budget) or plan
        left += self._still_uncovered(plan)
        if (left or self._unweighed) and not budget.exhausted:
            budget.checkpoint(witnesses=(left, self._unweighed))
        return plan

    def followed(
        self, key: Array, plan: Plan, total: Estimate, tally: Tally, budget: Budget
    ) -> tuple[float | None, Points]:
        """Weigh the regions where populations ended, by draws from the finder's components there.

        Returns the log of their uncovered probability, if it is more than the estimate allows for,
        and the heaviest of those failures.
        """
        assert tally.leads is not None
        method, (find_key, draw_key) = self._method, jr.split(key)
        settings, none = method.settings, tally.leads[:0]
        if len(plan.components) == 0:
            return None, none
        budget.show("following up the populations")
        new = method.finder.find_near(
            find_key, self.evaluator, budget, tally.leads, plan.components
        ).heaviest(settings.capacity)
        uncovered = self._uncovered(plan.components, plan.log_covered, plan.log_cap)
        for step_key in jr.split(draw_key, settings.tuning_steps):
            if len(new := new.by_width()) == 0 or budget.refuses(settings.batch):
                break
            seen = tuning_failures(step_key, self.evaluator, new, settings, budget)
            seen = seen.select(uncovered(seen.points))
            log_seen = float(log_sum(np.append(seen.log_weights, -np.inf)))
            log_seen -= math.log(seen.drawn.sum())
            if log_seen > self._log_allowed(total, tally):
                return log_seen, seen.points[np.argsort(-seen.log_weights)[:KEPT_HITS]]
            if log_seen < total.log_value + math.log(_UNSEEN_SHARE):
                break
            new = refit(new, seen)  # It may be the flank of a larger region.
        return None, none

    def _still_uncovered(self, plan: Plan) -> list[Testimony]:
        uncovered = self._uncovered(plan.components, plan.log_covered, plan.log_cap)
        log_matters = plan.log_covered + math.log(_UNSEEN_SHARE)
        return unexplained(self._new_testimonies(), uncovered, log_matters)

    def witnesses(self, plan: Plan, budget: Budget) -> tuple[list[Testimony], bool]:
        """The record for `belies`, with what a try at revising saw and this plan does not cover."""
        recorded, unweighed = budget.journal.recall("witnesses", ([], False))
        return [*recorded, *self._still_uncovered(plan)], unweighed

    def belies(self, plan: Plan, total: Estimate, tally: Tally, budget: Budget) -> bool:
        """Whether earlier steps saw uncovered failures that matter, and that splitting lacks."""
        if not total.survivors:
            return False
        testimonies, unweighed = budget.journal.recall("witnesses", ([], False))
        log_allowed = self._log_allowed(total, tally)
        if tally.log_seen > log_allowed or (unweighed and not tally.remainder.survivors):
            return True
        uncovered = self._uncovered(plan.components, plan.log_covered, plan.log_cap)
        return bool(unexplained(testimonies, uncovered, log_allowed))

    def _log_allowed(self, total: Estimate, tally: Tally) -> float:
        """The uncovered probability that an estimate has room for: its remainder and its error.

        But splitting that has missed most of what matters cannot vouch for the rest either.
        """
        log_found, surprise = tally.remainder.log_value, self._method.settings.surprise
        log_error = total.log_value + math.log(max(total.rel_error, _UNSEEN_SHARE))
        log_missed = max(log_found + math.log(surprise), total.log_value + math.log(_TELLING_SHARE))
        return min(float(np.logaddexp(log_found, log_error)), log_missed)
