"""Estimate the covered part of an event and its remainder, spending where the variance is."""

import dataclasses
import math

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.event import AbstractEvent
from ..core.event_paths import ScoreLevels
from ..core.status import Objection
from ..estimators.covered import Uncovered, add_parts
from ..estimators.direct import KEPT_HITS
from ..estimators.particles import ParticleSampler
from ..estimators.stages import Stages
from ..kernels.base import AbstractKernel
from ..runner.budget import Budget
from ..runner.encoding import storable
from ..runner.particles import populations
from .draws import Draws, draws
from .planning import Effort, Plan

_FEWEST_POPULATIONS = 8
_LONELY = 2.5  # Effective populations.
_REVISIONS = 2  # Tries, whether or not they succeed.
_HOPELESS = 1000  # The bound on the remainder, over the covered part.


@storable(
    "Coverage",
    ("covered", "remainder", "log_sums", "failures", "batches", "strays", "log_heaviest", "blamed"),
)
@dataclasses.dataclass(frozen=True)
class Coverage:
    """The state of a covered-plus-remainder estimate."""

    covered: Estimate
    remainder: Estimate
    log_sums: np.ndarray  # Of the covered weights, by the component that drew them.
    failures: np.ndarray  # The first few covered ones.
    batches: int = 0
    strays: np.ndarray | None = None  # A few failures of the remainder's heaviest population.
    log_heaviest: float = -math.inf
    blamed: tuple[float, ...] = ()  # The values of `log_heaviest` that led to a try at revising.

    @staticmethod
    def empty(components: int, dim: int) -> "Coverage":
        nothing, none = Estimate.nothing(), np.zeros((0, dim), np.float32)
        return Coverage(nothing, nothing, np.full(components, -np.inf), none)

    def with_draws(self, batch: Draws, log_cap: float) -> "Coverage":
        hit = batch.outcomes.failed & (batch.log_weights <= log_cap)
        log_sums, room = self.log_sums.copy(), KEPT_HITS - len(self.failures)
        np.logaddexp.at(log_sums, batch.labels[hit], batch.log_weights[hit])
        return dataclasses.replace(
            self,
            covered=Estimate.pool([self.covered, batch.estimate(log_cap)]),
            log_sums=log_sums,
            failures=np.concatenate([self.failures, batch.points[np.flatnonzero(hit)[:room]]]),
            batches=self.batches + 1,
        )

    def with_population(self, estimate: Estimate, ends: np.ndarray) -> "Coverage":
        new = dataclasses.replace(self, remainder=Estimate.pool([self.remainder, estimate]))
        if not estimate.log_value > self.log_heaviest:
            return new
        strays = ends[:: max(len(ends) // KEPT_HITS, 1)]
        return dataclasses.replace(new, strays=strays, log_heaviest=float(estimate.log_value))

    def upsets(self, plan: Plan, budget: Budget) -> bool:
        """Whether one or two populations found a region that matters and that the pilot missed.

        Splitting would need hundreds of populations to weigh it, and a mixture very few draws.
        """
        remainder = self.remainder
        if self.log_heaviest in self.blamed or len(self.blamed) >= _REVISIONS:
            return False
        if remainder.replicas < _FEWEST_POPULATIONS or budget.exhausted or budget.spent > 0.3:
            return False
        matters = self.covered.log_value + math.log(max(budget.rel_error / 2, 0.02))
        unforeseen = plan.log_remainder + math.log(4)
        large = remainder.log_value > max(matters, unforeseen)
        return bool(large and remainder.effective_replicas < _LONELY and self.covered.survivors)

    def log_doubts(self, particles: int) -> list[float]:
        """What one more replica could add to each part, beyond what its variance shows.

        For the mixture that is a weight at the cap. For splitting, whose replicas are skewed, it is
        one of three times the mean; or if all died, a particle that passes where they died.
        """
        covered, remainder = self.covered, self.remainder
        doubts = [
            covered.log_ceiling - math.log(covered.replicas) if covered.replicas else -math.inf
        ]
        if remainder.survivors:
            return [*doubts, remainder.log_value + math.log(2 / remainder.replicas)]
        if not isinstance(remainder.details, Stages):
            return [*doubts, -math.inf]
        last = np.flatnonzero(remainder.details.alive)[-1]
        tried = particles * remainder.details.alive[last] * remainder.replicas
        return [*doubts, remainder.details.log_total[last] + math.log(3 / tried)]

    def total(self, particles: int) -> Estimate:
        doubts = self.log_doubts(particles)
        total = add_parts([self.covered, self.remainder], doubts)
        if not total.survivors:
            bound = min(np.logaddexp(doubts[0] + math.log(3), doubts[1]), 0.0)
            bound = bound if self.remainder.replicas else 0.0
            return total.replace(replicas=1, log_ceiling=bound - math.log(0.95))
        remainder = self.remainder
        log_reach = np.logaddexp(remainder.log_value, doubts[1]) - total.log_value
        # A remainder that rests on few populations may be low by a large factor.
        shaky = remainder.effective_replicas < 6 and log_reach > math.log(
            max(total.rel_error, 0.02)
        )
        stuck = log_reach > math.log(0.02) and Objection.STUCK in remainder.objections
        few = remainder.replicas < _FEWEST_POPULATIONS
        if shaky or few:
            total = total.objecting(Objection.UNRESOLVED)
            total = total.replace(log_floor=self.covered.log_interval(0.999)[0])
        return total.objecting(Objection.STUCK, bool(stuck))


def _is_precise(total: Estimate, rel_error: float) -> bool:
    """With few degrees of freedom the interval is wide even when the standard error is not."""
    widening = scipy.special.stdtrit(total.degrees_of_freedom, 0.975) / 2.2
    return total.rel_error * max(widening, 1) <= rel_error


def _is_out_of_reach(state: Coverage, particles: int) -> bool:
    """Whether every population died so early that no number of them would bound the remainder."""
    remainder = state.remainder
    if remainder.survivors or remainder.replicas < 2 * _FEWEST_POPULATIONS:
        return False
    return state.log_doubts(particles)[1] > state.covered.log_value + math.log(_HOPELESS)


def _mixture_pays_more(state: Coverage, particles: int) -> bool:
    """Whether the covered part has more variance for each unit of work already spent on it."""
    rates = []
    for part, doubt in zip(
        (state.covered, state.remainder), state.log_doubts(particles), strict=True
    ):
        log_error = part.log_value + math.log(max(min(part.rel_error, 1), 1e-9))
        rates.append(np.logaddexp(2 * log_error, 2 * doubt) - math.log(max(part.work, 1)))
    return rates[0] > rates[1]


def cover(
    key: Key[Array, ""],
    event: AbstractEvent,
    kernel: AbstractKernel,
    plan: Plan,
    effort: Effort,
    budget: Budget,
    revisable: bool = False,
) -> tuple[Estimate, Coverage]:
    """Run both parts of a plan, with keys of their own, until their sum is precise enough.

    If the plan is `revisable`, this also ends once the state `upsets` it.
    """
    covered_key, remainder_key = jr.split(key, 2 * plan.revision + 2)[-2:]
    mixture, size = plan.mixture(effort.capacity), effort.particles
    path = ScoreLevels(Uncovered(event, mixture, jnp.asarray(plan.log_cap, float)))
    sampler = ParticleSampler(path, kernel, plan.ladder, jnp.ones(()))
    state = budget.journal.recall("coverage", Coverage.empty(len(plan.components), event.dim))
    mixing = draws(covered_key, event, mixture, effort.batch, state.batches)
    splitting = populations(remainder_key, sampler, budget, size, state.remainder.replicas)
    while True:
        total = state.total(size)
        objections = total.objections
        if len(plan.components) and state.batches == 0:
            mix = True
        elif budget.exhausted or objections & (Objection.NAN | Objection.STUCK):
            break
        elif not total.survivors:
            if state.remainder.replicas >= _FEWEST_POPULATIONS:
                break
            mix = False
        elif _is_out_of_reach(state, size):
            if not state.covered.rel_error > budget.rel_error > 0:
                break
            mix = True
        elif revisable and state.upsets(plan, budget):
            break
        elif _is_precise(total, budget.rel_error):
            if not objections:
                break
            mix = False
        else:
            mix = len(plan.components) > 0 and state.remainder.replicas >= _FEWEST_POPULATIONS
            mix = mix and _mixture_pays_more(state, size)
        if mix:
            batch = next(mixing)
            budget.charge(batch.outcomes.cost)
            state = state.with_draws(batch, plan.log_cap)
        elif (population := next(splitting, None)) is not None:
            budget.charge(population[0])
            state = state.with_population(*population)
        else:
            break
        budget.checkpoint(coverage=state)
        budget.show(total)
    return budget.settle(total), state
