"""Tune a proposal by stochastic gradient descent."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax
from jax import lax
from jaxtyping import Array, Float, Key

from ..core.cost import Cost
from ..core.event import AbstractEvent
from ..core.logspace import log_mean, log_ratio
from .base import AbstractProposal, Defensive

_ELITE = 0.1


class TuningHistory(eqx.Module):
    """One entry for each step, measured on that step's batch. None of it is an estimate to use."""

    log_value: Float[Array, " steps"]
    rel_variance: Float[Array, " steps"]  # Of one sample.
    hit_rate: Float[Array, " steps"]  # The share of samples with a value above zero.
    cost: Cost  # Of all the steps together.


@eqx.filter_jit
def tune(
    key: Key[Array, ""],
    event: AbstractEvent,
    proposal: AbstractProposal,
    optimizer: optax.GradientTransformation | None = None,
    *,
    steps: int = 200,
    batch_size: int = 512,
    objective: Literal["second-moment", "cross-entropy"] = "second-moment",
    keep: float = 0.05,
) -> tuple[AbstractProposal, TuningHistory]:
    """Adjust a proposal's float arrays so that importance sampling of `event` has less variance.

    Only the proposal's density is differentiated, so the event needs no gradient. Each step draws a
    fresh batch. While hardly any sample hits the event, those with the highest scores stand in.

    Args:
        optimizer: Any from optax. The default is Adam with a rate that decays from 0.1.
        keep: The result is a `Defensive` that keeps this share of the starting proposal. So no mode
            that the start covered is dropped, and the second moment is at worst `1 / keep` times
            the start's. With 0 the tuned proposal is returned bare.
    """
    if objective not in ("second-moment", "cross-entropy"):
        raise ValueError(f"`objective` is {objective!r}, not 'second-moment' or 'cross-entropy'.")
    if event.dim != proposal.dim:
        raise ValueError(f"The event has {event.dim} dimensions, but the proposal {proposal.dim}.")
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.02), b2=0.95)
    power = 2 if objective == "second-moment" else 1
    start, fixed = eqx.partition(proposal, eqx.is_inexact_array)

    def whole(parameters: AbstractProposal) -> AbstractProposal:
        current = eqx.combine(parameters, fixed)
        return Defensive(current, proposal, keep) if keep else current

    def step(carry: tuple, key: Array) -> tuple[tuple, tuple]:
        parameters, state = carry
        points = jax.vmap(whole(parameters).sample)(jr.split(key, batch_size))
        outcomes = jax.vmap(event)(points)
        log_ratios, pull_back = jax.vjp(lambda p: whole(p).log_ratios(points), parameters)
        log_values = outcomes.log_value - log_ratios
        hit_rate = jnp.mean(outcomes.log_value > -jnp.inf)
        elite = outcomes.score >= jnp.quantile(outcomes.score, 1 - _ELITE, method="lower")
        stand_ins = jnp.where(elite, -log_ratios, -jnp.inf)
        shares = jax.nn.softmax(jnp.where(hit_rate * batch_size < 4, stand_ins, power * log_values))
        # The mean of the gradient of log q is 0. Taking it away leaves no noise at the optimum.
        (gradient,) = pull_back(1 / batch_size - shares)
        updates, state = optimizer.update(gradient, state, parameters)
        updates = jax.tree.map(lambda update: jnp.where(jnp.isfinite(update), update, 0), updates)
        moved = eqx.combine(optax.apply_updates(parameters, updates), fixed).projected()
        log_value = log_mean(log_values)
        variance = jnp.expm1(log_ratio(log_mean(2 * log_values), 2 * log_value))
        record = (
            log_value,
            jnp.where(hit_rate > 0, variance, jnp.inf),
            hit_rate,
            outcomes.cost.total(),
        )
        return (eqx.filter(moved, eqx.is_inexact_array), state), record

    (best, _), records = lax.scan(step, (start, optimizer.init(start)), jr.split(key, steps))
    log_values, variances, hit_rates, costs = records
    return whole(best), TuningHistory(log_values, variances, hit_rates, costs.total())
