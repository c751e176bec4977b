"""`Auto`: a mixture for the failures that it covers, and splitting for the rest."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import cast

import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Key

from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.event import AbstractEvent
from ..core.ladder import Ladder
from ..core.tracing import host_driver
from ..kernels.base import AbstractKernel
from ..kernels.crank_nicolson import mixed_steps
from ..proposals.components import Components
from ..runner.budget import Budget
from ..runner.counting import counts_by, first_failures
from ..runner.draws import draws, log_weights_at, warm_up, weigher
from ..runner.evaluator import Evaluator
from ..runner.gather import gather_resumably, run_until
from ..runner.levels import choose_levels
from ..runner.pilot import LOG_FLOOR
from ..runner.splitting import Populations, Splitting
from ..runner.threads import meanwhile
from .failures import Recorder, WeightedFailures
from .finder import AbstractFinder
from .fitting import fit_mixture, on_trial
from .missed import check_coverage, missed_by, with_unweighted
from .plan import Fit, Plan
from .probe import choose_route
from .settings import Settings
from .stopping import Bound, StoppingRule
from .tally import Tally

_LOG_LARGEST_CAP = -1.0  # Under a cap near 1 a mixture is direct simulation with a poor error bar.
_PILOT_WORTH = 3  # Independent failures. A pilot's states are kin, and its figure is rough.


@dataclasses.dataclass(frozen=True)
class Result:
    """What `Auto.run` found. `plan` and `tally` are None if the event was simply counted."""

    estimate: Estimate
    failures: Float[np.ndarray, "failures dim"]  # A few, from each part by its share.
    plan: Plan | None = None
    tally: Tally | None = None


class Auto:
    """The probability of an event, as a part that a mixture covers and a remainder.

    With p the density of the noise, q the mixture's and c a cap,

        P = E_q[1(fails) (p/q) 1(p/q <= c)] + P(fails and p/q > c).

    The first term is importance sampling with bounded weights, so its error bar holds. The second
    is multilevel splitting, which needs no mixture. Each failure counts once, however poor q is.
    Failures that any step has seen, and that neither term accounts for, get components of their
    own or else make the result `unresolved`. One step looks for them under raised noise.

    `run` takes all the steps. Each is a method that can be called alone, or replaced in a subclass.
    A run leaves nothing behind for the next, so its key fixes its result.

    Args:
        finder: Proposes the mixture's components.
        settings: By default the finder's.
        kernel: Moves the chains of splitting. It must be reversible for N(0, I).
        like: The ladder of a similar event, such as the last point of a curve, to begin from.

    Example:
        >>> from rarejax.core import LimitState
        >>> class Plane(AbstractFinder):
        ...     def find(self, key, evaluator, budget):
        ...         return Components.at([[5.0, 0.0]])
        >>> result = Auto(LimitState(lambda x: 5 - x[0], 2), Plane()).run(0, Budget(0.05))
        >>> f"{result.estimate.value:.0e}", result.estimate.status
        ('3e-07', 'ok')
    """

    @checked
    def __init__(
        self,
        event: AbstractEvent,
        finder: AbstractFinder,
        settings: Settings | None = None,
        *,
        kernel: AbstractKernel | None = None,
        like: Ladder | None = None,
    ):
        if not event.is_indicator:
            raise ValueError("`Auto` needs an event that happens or not; this one is conditional.")
        self.event, self.finder, self.settings = event, finder, settings or finder.settings()
        self.kernel, self.like = kernel or mixed_steps(), like
        self.evaluator = self._evaluator()
        self._recorder: Recorder | None = None  # Only during `run`.

    def _evaluator(self) -> Evaluator:
        return Evaluator(self.event, self.settings.batch, self.settings.frugal)

    @property
    def _recording(self) -> Evaluator:
        """For the steps whose failures the estimate must account for."""
        return cast(Evaluator, self._recorder or self.evaluator)

    @host_driver()
    @checked
    def run(self, key: Key[Array, ""], budget: Budget) -> Result:
        """Count if that is cheap. Otherwise plan, estimate, and revise the plan if need be."""
        probe_key, count_key, find_key, plan_key, key = jr.split(key, 5)
        route = budget.remembered("choice", lambda: self.probe(probe_key, budget))
        if route != "cover":
            return self.count(probe_key if route == "probe" else count_key, budget, route)

        self._recorder = Recorder(self.evaluator)
        try:
            return self._cover(probe_key, find_key, plan_key, key, budget)
        finally:
            self._recorder = None

    def _cover(
        self, probe_key: Array, find_key: Array, plan_key: Array, key: Array, budget: Budget
    ) -> Result:
        _, probe = budget.journal.recall("probe", (0, None))
        recorder, dim = cast(Recorder, self._recorder), self.event.dim

        def planned() -> tuple[Plan, object]:
            plan = self.plan(plan_key, self.find(find_key, budget), budget)
            if probe is not None and probe.survivors:
                recorder.add(first_failures(probe_key, probe, dim), probe.log_value)
            plan = dataclasses.replace(plan, complete=len(recorder.unweighted) == 0)
            return self._with_missed(plan, recorder.take_weighted()), self.finder.memory()

        plan, memory = budget.remembered("plan", planned)
        if stored := budget.journal.recall("witnesses"):  # Where release 0.2 kept these.
            plan = dataclasses.replace(plan, missed=plan.missed or tuple(stored[0]))
        tally = budget.journal.recall("coverage", Tally.empty(len(plan.components), dim))
        total = None
        while True:
            self.finder.restore(memory)
            plan = dataclasses.replace(plan, complete=plan.complete and self.finder.complete)
            rule = StoppingRule(plan, self.settings, budget.rel_error)
            step = rule.next_step(tally, not budget.exhausted, self._may_revise(budget))
            own_key = jr.fold_in(plan_key, self.settings.rounds + len(tally.revised_for))
            if step == "revise":
                bound = cast(Bound, rule.to_revise_for(tally, rule.total(tally)))
                failures = self._behind(bound, key, plan, tally, budget)
                new = self.revise(own_key, plan, failures, budget)
                after = tally if new is None else Tally.empty(len(new.components), dim)
                after = dataclasses.replace(after, revised_for=(*tally.revised_for, bound.name))
                samples = [*plan.missed, *recorder.take_weighted()]
            elif step == "lengthen":
                log_floor = cast(float, rule.deeper_floor(tally))
                new, _ = self._with_levels(own_key, plan, log_floor, budget)
                new = dataclasses.replace(new, revision=plan.revision + 1)
                after = Tally.empty(len(plan.components), dim)
                after = dataclasses.replace(after, revised_for=(*tally.revised_for, log_floor))
                samples = list(plan.missed)
            elif step == "check":
                samples = self.check(jr.fold_in(own_key, 1), plan, budget)
                new, after = None, dataclasses.replace(tally, checked=True)
                samples = samples and [*plan.missed, *samples]
            elif total is None:
                total, tally = self.estimate(key, plan, budget, revisable=True)
                continue
            else:
                break
            total, changed = None, {}
            if budget.exhausted:  # Cut short, so it will be done again.
                continue
            if new is not None:  # Samples that shaped a mixture would bias its estimate.
                plan = dataclasses.replace(new, complete=plan.complete)
                memory = self.finder.memory()
            if new is not None or samples:
                plan = self._with_missed(plan, samples)
                changed["plan"] = plan, memory
            budget.checkpoint(coverage=(tally := after), **changed)
        if probe is not None and budget.exhausted and not total.survivors:
            return Result(budget.settle(probe), tally.failures)  # At least a sound bound.
        return Result(rule.judged(tally, total), tally.examples(), plan, tally)

    @checked
    def probe(self, key: Key[Array, ""], budget: Budget) -> str:
        """A short direct simulation, and the route that it chose: "probe", "count" or "cover"."""
        return choose_route(key, self.evaluator, self.settings, budget)

    @checked
    def count(self, key: Key[Array, ""], budget: Budget, name: str = "count") -> Result:
        """Direct simulation, which goes on from the checkpoint of this name."""

        def stream(_: int, total: Estimate) -> Iterator[Estimate]:
            limit = min(total.replicas + budget.calls_left, 2**62)
            return counts_by(key, self.evaluator, limit, total.replicas)

        total = gather_resumably(name, stream, budget)
        return Result(total, first_failures(key, total, self.event.dim))

    @checked
    def find(self, key: Key[Array, ""], budget: Budget) -> Components:
        """The finder's first components."""

        def compile_later_steps() -> None:  # A search often keeps only one core busy.
            if (blank := self.finder.blank()) is not None:
                warm_up(key, self.evaluator, blank.mixture(self.settings.capacity))
                Splitting(key, self.evaluator, self.kernel).warm_up()

        with meanwhile(compile_later_steps):
            return self.finder.find(key, self._recording, budget)

    @checked
    def tune(self, key: Key[Array, ""], components: Components, budget: Budget) -> Fit:
        """Move and weigh the components to fit the failures that they draw."""
        find_near = functools.partial(self._find_near, budget)
        return fit_mixture(key, self._recording, components, find_near, self.settings, budget)

    def cap(self, fit: Fit) -> float:
        """The log of the weight p/q above which a failure belongs to the remainder."""
        least, most = self.settings.least_cap, self.settings.most_cap
        cap = min(max(self.settings.cap_per_variance * fit.variance, least), most)
        return min(fit.log_mass + math.log(cap), _LOG_LARGEST_CAP)

    @checked
    def pilot(
        self, key: Key[Array, ""], fit: Fit, log_cap: float, budget: Budget
    ) -> tuple[Plan, Float[np.ndarray, "points dim"]]:
        """The plan with levels for the remainder, and states at the last level that was reached."""
        plan = Plan(fit.components, log_cap, Ladder([-math.inf, 0]), fit.log_mass, -math.inf)
        log_floor = fit.log_mass + math.log(self.settings.negligible)
        return self._with_levels(key, plan, log_floor, budget)

    def _with_levels(
        self, key: Array, plan: Plan, log_floor: float, budget: Budget
    ) -> tuple[Plan, np.ndarray]:
        settings = self.settings
        survey = choose_levels(
            self._splitting(key, plan),
            budget,
            steps=settings.chain_length,
            survival=settings.survival,
            log_floor=max(log_floor, LOG_FLOOR),
            like=self.like,
        )
        plan = dataclasses.replace(
            plan,
            ladder=survey.ladder,
            log_remainder=survey.log_constant if survey.reached else -math.inf,
            to_check=settings.raised_failures > 0,
        )
        return plan, survey.points

    @checked
    def plan(
        self, key: Key[Array, ""], components: Components, budget: Budget, rounds: int | None = None
    ) -> Plan:
        """`tune`, `cap` and `pilot`, with new components for a large remainder while that pays."""
        settings, last_share = self.settings, math.inf
        rounds, recorder = rounds or settings.rounds, self._recorder or Recorder(self.evaluator)
        steps = self.cap, functools.partial(self._find_near, budget), self.tune
        for turn in range(rounds):
            tune_key, pilot_key, find_key = jr.split(jr.fold_in(key, turn), 3)
            fit = self.tune(tune_key, components, budget)
            fit = with_unweighted(tune_key, fit, recorder, *steps, settings, budget)
            plan, failures = self.pilot(pilot_key, fit, self.cap(fit), budget)
            recorder.add(failures, plan.log_remainder, _PILOT_WORTH)
            share, last = plan.remainder_share, turn + 1 == rounds
            if not settings.small_remainder <= share <= settings.progress * last_share or last:
                break
            if budget.exhausted or budget.calls_spent > settings.planning_share:
                break
            new = self._find_near(budget, find_key, failures, fit.components)
            if not Fit(new).log_mass > plan.log_remainder + math.log(settings.least_promise):
                break
            last_share = share if len(fit.components) else math.inf
            components = fit.components.joined(on_trial(new, plan.log_remainder))
        return plan

    @checked
    def check(self, key: Key[Array, ""], plan: Plan, budget: Budget) -> list[WeightedFailures]:
        """Weighted failures that the plan leaves uncovered, found under raised noise."""
        return check_coverage(key, plan, self.evaluator, self.finder, self.settings, budget)

    @checked
    def covered(self, key: Key[Array, ""], plan: Plan, budget: Budget) -> Iterator[Estimate]:
        """Independent estimates of the covered part, as a stream for `gather`."""
        stream = draws(key, self.evaluator, plan.mixture(self.settings), with_points=lambda: False)
        return (batch.estimate(plan.log_cap) for batch in stream)

    @checked
    def remainder(self, key: Key[Array, ""], plan: Plan, budget: Budget) -> Iterator[Estimate]:
        """Independent estimates of the remainder, as a stream for `gather`."""
        chains = StoppingRule(plan, self.settings, budget.rel_error).chains
        return (batch.estimate for batch in self.populations(key, plan, chains, budget))

    @checked
    def populations(
        self, key: Key[Array, ""], plan: Plan, chains: int, budget: Budget
    ) -> Iterator[Populations]:
        """Batches of populations that split the remainder: an `estimate`, and some `failures`."""
        return self._splitting(key, plan).populations(plan.ladder, chains, budget)

    @checked
    def estimate(
        self, key: Key[Array, ""], plan: Plan, budget: Budget, revisable: bool = False
    ) -> tuple[Estimate, Tally]:
        """Both parts, with work going where the variance is, until their sum meets the target.

        If the plan is `revisable`, this also ends when it is time to check or to revise it.
        """
        rule = StoppingRule(plan, self.settings, budget.rel_error)
        covered_key, remainder_key = _keys_of_parts(key, plan)

        @functools.lru_cache(maxsize=1)
        def next_step(tally: Tally) -> str:
            return rule.next_step(tally, revisable, revisable and self._may_revise(budget))

        def done(tally: Tally) -> bool:
            return bool(budget.exhausted) or next_step(tally) not in ("covered", "remainder")

        def steps(tally: Tally) -> Iterator[Tally]:
            mixture, has_room = plan.mixture(self.settings), lambda: tally.has_room
            mixing = draws(covered_key, self.evaluator, mixture, tally.batches, None, has_room)
            climb = self._splitting(remainder_key, plan).populations
            climbs: dict[int, Iterator[Populations]] = {}  # The stream in use, by its chains.
            while not budget.refuses(self.evaluator.batch):
                if next_step(tally) == "covered":
                    budget.charge((batch := next(mixing)).outcomes.cost)
                    tally = tally.with_draws(batch, plan.log_cap)
                else:
                    if (size := rule.next_chains(tally)) not in climbs:
                        climbs = {size: climb(plan.ladder, size, budget, tally.climbs)}
                    if (populations := next(climbs[size], None)) is None:
                        return
                    budget.charge(populations.estimate)
                    tally = tally.with_populations(populations)
                yield tally

        empty = Tally.empty(len(plan.components), self.event.dim)
        name = "coverage" if revisable else None
        tally = run_until(done, empty, steps, rule.running_total, budget, name)
        total = budget.settle(rule.judged(tally, rule.total(tally)))
        return total.objecting(budget.exhausted, revisable and rule.is_unchecked(tally)), tally

    @checked
    def revise(
        self,
        key: Key[Array, ""],
        plan: Plan,
        failures: Float[np.ndarray, "failures dim"],
        budget: Budget,
    ) -> Plan | None:
        """A new plan that covers most of these failures of the remainder, if one can be found."""
        find_key, key = jr.split(key)
        if len(more := self._find_near(budget, find_key, failures, plan.components)) == 0:
            return None
        new = self.plan(key, plan.components.joined(on_trial(more, plan.log_covered)), budget, 1)
        log_weights = log_weights_at(self.evaluator, new.mixture(self.settings), failures)
        if np.mean(log_weights <= new.log_cap) < 0.5:
            return None
        return dataclasses.replace(new, revision=plan.revision + 1)

    def _find_near(
        self, budget: Budget, key: Array, failures: np.ndarray, known: Components
    ) -> Components:
        return self.finder.find_near(key, self._recording, budget, failures, known)

    def _splitting(self, key: Array, plan: Plan) -> Splitting:
        weigh = weigher(self.evaluator, plan.mixture(self.settings)) if plan.components else None
        return Splitting(key, self.evaluator, self.kernel, weigh, plan.log_cap)

    def _with_missed(self, plan: Plan, samples: list[WeightedFailures]) -> Plan:
        missed = missed_by(plan, samples, self.evaluator, self.settings)
        return dataclasses.replace(plan, missed=missed)

    def _may_revise(self, budget: Budget) -> bool:
        return not budget.exhausted and budget.calls_spent <= self.settings.planning_share

    def _behind(
        self, bound: Bound, key: Array, plan: Plan, tally: Tally, budget: Budget
    ) -> np.ndarray:
        """The failures behind a bound. A draw was left on its device, and is made again."""
        if isinstance(bound.source, int):
            return plan.missed[bound.source].points
        if bound.source == "population" or not tally.overflow_failure:
            return tally.failures if tally.remainder_failures is None else tally.remainder_failures
        (number, row), mixture = tally.overflow_failure, plan.mixture(self.settings)
        (batch,) = draws(_keys_of_parts(key, plan)[0], self.evaluator, mixture, number, number + 1)
        budget.charge(batch.outcomes.cost)
        assert batch.points is not None
        return batch.points[[row % len(batch.points)]]  # Batches may have been halved since.


def _keys_of_parts(key: Array, plan: Plan) -> Key[Array, " 2"]:
    return jr.split(key, 2 * plan.revision + 2)[-2:]
