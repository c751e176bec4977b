"""Importance sampling of an event, with the measures of gain of Srinivasan and Wang (2010)."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Key

from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.event import AbstractEvent, Conditional, Outcome
from ..core.logspace import log_sum
from ..core.noise import replica_keys
from ..core.tracing import held_fixed, not_differentiable
from ..proposals.base import AbstractProposal
from ..proposals.mixture import Mixture
from .tail import WeightTail


def weighted_draws(
    keys: Key[Array, " samples"], event: AbstractEvent, proposal: AbstractProposal
) -> tuple[Float[Array, "samples dim"], Outcome, Float[Array, " samples"]]:
    """Points from the proposal, their outcomes, and the logs of their weights p / q."""
    if event.dim != proposal.dim:
        raise ValueError(f"The event has {event.dim} dimensions, but the proposal {proposal.dim}.")
    points = jax.vmap(proposal.sample)(keys)
    return points, jax.vmap(event)(points), -proposal.log_ratios(points)


def _is_smooth(key: Any, event: AbstractEvent, *_: Any, **__: Any) -> bool:
    return isinstance(event, Conditional)


@checked
@functools.partial(not_differentiable, unless=_is_smooth)
@eqx.filter_jit
def importance(
    key: Key[Array, ""], event: AbstractEvent, proposal: AbstractProposal, num_samples: int
) -> Estimate:
    """Estimate the probability of `event` from draws of `proposal`.

    It is unbiased if the proposal was chosen with another key. But a failure region that the
    proposal hardly ever visits is missing from both the value and its error, and no diagnostic
    can see that; `rarejax.probability` adds a second method for what the proposal leaves out.
    `effective_replicas` is the effective sample size, and `details.pareto_k(estimate)` is k̂.
    `jax.grad` passes through it only to the threshold of a `Conditional` event, which is smooth.

    >>> from rarejax import core, proposals
    >>> event = core.LimitState(lambda x: 6 - x[0], 1)  # Q(6) = 9.87e-10.
    >>> shifted = proposals.Mixture.of_means(jnp.array([[6.0]]))
    >>> print(f"{importance(0, event, shifted, 10_000).value * 1e9:.0f}e-9")
    1e-9
    """
    proposal = held_fixed(proposal, "A proposal") if isinstance(event, Conditional) else proposal
    _, outcomes, log_weights = weighted_draws(replica_keys(key, num_samples), event, proposal)
    log_values = outcomes.log_value + log_weights
    return Estimate.from_replicas(
        log_values,
        outcomes.cost,
        log_losses=outcomes.log_losses + log_weights[:, None],
        details=WeightTail.of(log_values),
    )


@checked
@not_differentiable
@eqx.filter_jit
def divide_and_conquer(
    key: Key[Array, ""],
    event: AbstractEvent,
    mixture: Mixture,
    counts: tuple[int, ...],
    *,
    num_replicas: int = 64,
) -> Estimate:
    """Estimate each component's part of the event from that component alone, and add the parts.

    A point belongs to the component that is densest there. Each replica takes `counts[i]` draws
    from component `i`. This is here for comparison: `importance` with the same mixture does better.
    """
    if len(counts) != len(mixture.indices) or min(counts) < 1:
        raise ValueError(
            f"`counts` needs a positive number for each of the {len(mixture.indices)} components."
        )
    labels = np.tile(np.repeat(np.arange(len(counts)), counts), num_replicas)
    points = jax.vmap(mixture.sample_component)(replica_keys(key, len(labels)), jnp.asarray(labels))
    outcomes, terms = jax.vmap(event)(points), mixture.component_log_ratios(points)
    own = terms[labels, np.arange(len(labels))] - jax.nn.log_softmax(mixture.log_weights)[labels]
    log_values = outcomes.log_value - own - np.log(counts)[labels]
    log_values = jnp.where(jnp.argmax(terms, axis=0) == labels, log_values, -jnp.inf)
    log_values = log_sum(log_values.reshape(num_replicas, -1), 1)
    return Estimate.from_replicas(log_values, outcomes.cost, details=WeightTail.of(log_values))


def log_gain(estimate: Estimate) -> ArrayLike:
    """log Γ: how many times more calls direct simulation would need for the same error."""
    log_value = np.asarray(estimate.log_value, np.float64)
    variance = np.asarray(estimate.rel_error, np.float64) ** 2 * np.asarray(estimate.calls)
    return np.log1p(-np.exp(np.minimum(log_value, 0))) - log_value - np.log(variance)


def calls_needed(estimate: Estimate, rel_error: float = 0.1) -> int:
    """The calls that would reach `rel_error`. At 0.1 this is the rule K = 100 / (P Γ)."""
    if not math.isfinite(estimate.rel_error):
        raise ValueError("The estimate saw no event, so it cannot say how many calls are needed.")
    return math.ceil(int(estimate.calls) * (float(estimate.rel_error) / rel_error) ** 2)
