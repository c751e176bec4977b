"""The probability of any rare event, in one call."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..auto.estimation import cover
from ..auto.planning import Effort, learn
from ..core.estimate import Estimate
from ..core.event import AbstractEvent
from ..core.keys import as_key
from ..core.status import Objection
from ..kernels.crank_nicolson import mixed_steps
from ..proposals.components import Components
from ..runner.budget import Budget, call_limit
from ..runner.counting import counts
from ..runner.gather import gather, is_settled
from .design_points import components_at, design_points, no_components, outer_failures
from .limit_states import as_event

_PROBE = 2048
_RARE_CALLS = 80_000  # About what the route for rare events costs.
_DEFAULT_CALLS = 10**8
_MANY_DIMENSIONS = 30


def probability(
    key: Any,
    limit_state: Callable[[Any], Any],
    inputs: int | Sequence[Any],
    rel_error: float = 0.05,
    *,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    batched: bool = False,
    progress: bool | None = None,
) -> Estimate:
    """Estimate P(limit_state(x) <= 0), where x is one vector of independent inputs.

    A likely event is counted directly. For a rare one, failure regions are sought both by
    inflating the noise and by following the limit state downhill; a mixture is fitted to them,
    and splitting estimates whatever the mixture leaves out.

    Args:
        key: A JAX key or an integer seed.
        limit_state: Compiled if JAX can trace it. Otherwise, as with plain NumPy or a simulator,
            it is called on the host in float64, never from two threads at once.
        inputs: A number of standard normals, or a list of frozen continuous `scipy.stats`
            distributions.
        rel_error: The standard error to reach, over the value; 0 runs to a limit.
        max_calls: Limit on calls of the limit state; 1e8 if there is no other limit.
        batched: The function takes an array with one row for each point, on the host.
    """
    max_calls = call_limit(_DEFAULT_CALLS, rel_error, max_calls, max_seconds)
    budget = Budget(rel_error, max_calls, max_seconds, progress)
    probe_key, count_key, key = jr.split(as_key(key), 3)
    with as_event(limit_state, inputs, batched) as event, budget:
        limit = min(_PROBE, math.ceil(min(budget.calls_left, 1e18) / 4))
        probe = gather(counts(probe_key, event, _PROBE, limit), budget)
        if probe.flags & Objection.NAN or is_settled(probe, rel_error):
            return probe
        if probe.survivors >= min(max(limit / (_RARE_CALLS * max(rel_error, 0.01) ** 2), 4), 40):
            # The probe chose the method, so keeping its count would bias the estimate upwards.
            return gather(counts(count_key, event, _PROBE, budget.calls_left), budget)
        if budget.calls_left < _RARE_CALLS / 10:
            return gather(counts(count_key, event, _PROBE, budget.calls_left), budget)
        return _rare(key, event, budget)


def _rare(key: Key[Array, ""], event: AbstractEvent, budget: Budget) -> Estimate:
    search_key, learn_key, key = jr.split(key, 3)
    kernel = mixed_steps()
    effort = Effort(
        capacity=64,
        batch=1024,
        batches=max(2, math.ceil(event.dim / 64)),
        steps=3 if event.dim < 50 else 5,
        rounds=4,
        particles=128 if event.dim < 200 else 512,
        moves=6,
        prune=1e-4,
        cap=200,
    )

    def suggest(_: Array, failures: np.ndarray, known: Components) -> Components:
        parts = components_at(failures) if len(failures) else no_components(event.dim)
        if event.dim < _MANY_DIMENSIONS:
            return parts
        starts = parts.shifts if len(known) else np.vstack([np.zeros(event.dim), parts.shifts])
        return parts.joined(design_points(event, starts, budget))

    parts = suggest(key, outer_failures(search_key, event, budget), no_components(event.dim))
    plan = learn(learn_key, event, kernel, parts, suggest, effort, budget)
    if plan.log_remainder > plan.log_covered - 2:  # Many levels need many particles.
        particles = 2 ** math.ceil(math.log2(32 * int(plan.ladder.size)))
        effort = dataclasses.replace(effort, particles=max(particles, effort.particles))
    return cover(key, event, kernel, plan, effort, budget)[0]
