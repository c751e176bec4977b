"""Learn a mixture that covers as much of an event as it can, and a ladder for the rest."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.event import AbstractEvent
from ..core.event_paths import ScoreLevels
from ..core.ladder import Ladder
from ..core.logspace import effective_size, log_sum
from ..estimators.covered import Uncovered
from ..kernels.base import AbstractKernel
from ..proposals.bernoulli import BernoulliMixture
from ..proposals.components import Components, refit
from ..proposals.mixture import Mixture
from ..runner.budget import Budget
from ..runner.devices import call
from ..runner.encoding import storable
from ..runner.pilot import LOG_FLOOR, tune_ladder
from .draws import collect_failures, draws

_EXPLORING, EXPLOITING = 0.6, 0.85  # Exponents on the masses; below 1 they favour the doubtful.
_SMALL_REMAINDER = 0.12

# From a key, failures that are poorly covered and the components so far: more components.
Suggest = Callable[[Array, np.ndarray, Components], Components]


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard to work. These are counts, so that a seed gives the same result on any machine."""

    capacity: int  # Components at most.
    batch: int  # Draws in a compiled chunk.
    batches: int  # Chunks behind each cross-entropy step.
    steps: int  # Cross-entropy steps in a round.
    rounds: int
    particles: int
    moves: int  # The most Markov steps at each level of splitting.
    prune: float  # The share of the mass that each step may drop with the lightest components.
    cap: float  # The least cap on a covered weight, as a multiple of the probability.


@storable("Plan", ("components", "log_cap", "ladder", "log_covered", "log_remainder", "revision"))
@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that is fixed before the estimate begins."""

    components: Components
    log_cap: float
    ladder: Ladder
    log_covered: float  # Rough figures from tuning, which only guide the effort.
    log_remainder: float
    revision: int = 0

    def mixture(self, capacity: int) -> Mixture | BernoulliMixture:
        return self.components.mixture(capacity, EXPLOITING)


def improve(
    key: Key[Array, ""],
    event: AbstractEvent,
    parts: Components,
    suggest: Suggest,
    effort: Effort,
    budget: Budget,
) -> tuple[Components, float]:
    """Cross-entropy steps. After the first, its heaviest failures may bring new components.

    Also gives the relative variance of one draw, as the last step saw it.
    """
    variance = 0.0
    for step in range(effort.steps):
        if len(parts) == 0 or budget.exhausted or budget.spent > 0.4:
            break
        budget.show(f"tuning {len(parts)} components")
        draw_key, suggest_key = jr.split(jr.fold_in(key, step))
        parts = parts.heaviest(effort.capacity).by_width()
        stream = draws(draw_key, event, parts.mixture(effort.capacity, _EXPLORING), effort.batch)
        failures = collect_failures(stream, effort.batches, len(parts), budget)
        parts = refit(parts, failures).heaviest(effort.capacity, effort.prune)
        if len(failures.labels):
            variance = float(failures.drawn.sum() / effective_size(failures.log_terms))
        heavy = failures.log_weights > log_sum(parts.log_masses) + math.log(effort.cap / 10)
        if step == 0 and effort.steps > 1 and heavy.any():
            worst = np.argsort(-failures.log_weights)[: min(heavy.sum(), effort.particles)]
            parts = parts.joined(suggest(suggest_key, failures.points[worst], parts))
    return parts.heaviest(effort.capacity).by_width(), variance


def learn(
    key: Key[Array, ""],
    event: AbstractEvent,
    kernel: AbstractKernel,
    parts: Components,
    suggest: Suggest,
    effort: Effort,
    budget: Budget,
) -> Plan:
    """Tune the mixture, scout what it leaves out, and add components there, while that pays."""
    last_share = math.inf
    for turn in range(effort.rounds):
        tune_key, scout_key, suggest_key = jr.split(jr.fold_in(key, turn), 3)
        parts, variance = improve(tune_key, event, parts, suggest, effort, budget)
        log_covered = float(log_sum(parts.log_masses)) if len(parts) else -math.inf
        # A mixture that fits loosely still finds its outlying failures more cheaply than splitting.
        cap = min(max(40 * variance, effort.cap), 20 * effort.cap)
        # Under a cap near 1 the mixture would only be direct simulation with a poor error bar.
        log_cap = min(log_covered + math.log(cap), -1.0)
        mixture = parts.mixture(effort.capacity, EXPLOITING)
        pilot = tune_ladder(
            scout_key,
            ScoreLevels(Uncovered(event, mixture, jnp.asarray(log_cap, float))),
            kernel,
            budget,
            num_particles=effort.particles,
            survival=0.25,
            max_steps=effort.moves,
            log_floor=max(log_covered + math.log(0.05), LOG_FLOOR),
        )
        log_remainder = pilot.log_constant if pilot.reached else -math.inf
        share = math.exp(log_remainder - np.logaddexp(log_covered, pilot.log_constant))
        plan = Plan(parts, log_cap, pilot.ladder, log_covered, log_remainder)
        fruitless = share > 0.8 * last_share
        if share < _SMALL_REMAINDER or fruitless or turn + 1 == effort.rounds or budget.spent > 0.3:
            break
        more = suggest(suggest_key, np.asarray(pilot.points.position), parts)
        if len(more) == 0 or budget.exhausted:
            break
        last_share = share if len(parts) else math.inf
        parts = parts.joined(_on_trial(more, log_remainder))
    return plan


def _on_trial(more: Components, log_remainder: float) -> Components:
    """New components, with enough weight for tuning to judge each of them."""
    floor = log_remainder - math.log(4 * len(more))
    return more.replace(log_masses=np.maximum(more.log_masses, floor))


def revise(
    key: Key[Array, ""],
    event: AbstractEvent,
    kernel: AbstractKernel,
    plan: Plan,
    strays: np.ndarray,
    suggest: Suggest,
    effort: Effort,
    budget: Budget,
) -> Plan | None:
    """A new plan that covers most of these failures of the remainder, if one can be found."""
    suggest_key, key = jr.split(key)
    if len(more := suggest(suggest_key, strays, plan.components)) == 0:
        return None
    parts = plan.components.joined(_on_trial(more, plan.log_covered))
    new = learn(key, event, kernel, parts, suggest, dataclasses.replace(effort, rounds=1), budget)
    log_weights = -call(eqx.Partial(_log_ratios, new.mixture(effort.capacity)), strays)
    if np.mean(log_weights <= new.log_cap) < 0.5:
        return None
    return dataclasses.replace(new, revision=plan.revision + 1)


def _log_ratios(mixture: Mixture | BernoulliMixture, points: Array) -> Array:
    return mixture.log_ratios(points)
