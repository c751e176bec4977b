"""Gradient descent on a buffer of failures, for `tune` and for `auto` alike.

With p the noise's density, f the event's value and q the proposal, the second moment of a draw is
E_p[f² p/q]. Failures that any proposal drew estimate it for every q, so no step calls the event.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..core import trees
from ..core.logspace import log_sum
from .buffer import Buffer
from .families import AbstractFamily, Parameters

HELD_OUT = 5  # One draw in this many is kept from the steps, to judge them.
_REVIEW = 10  # Steps between two looks at those.
MINIBATCH = 1024  # Failures behind a step.


def default_optimizer(steps: int) -> optax.GradientTransformation:
    """Adam, with a rate that decays from 0.1."""
    return optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.02), b2=0.95)


class Progress(NamedTuple):
    parameters: Parameters
    optimizer_state: Any
    best: Parameters  # By the held-out failures.


class Descent(eqx.Module):
    """Steps that lower a divergence of the proposal from the ideal one, f p / P.

    Args:
        log_share: Of the family's proposal. The rest of q is in the buffer's `log_guards`.
        cross_entropy: Lower Kullback and Leibler's divergence. Otherwise it is Rényi's of order 2,
            which is log(1 + relative variance). Both are 0 at best, as Polyak's steps assume.
        has_all_draws: Whether buffers hold the draws of value 0 too. Then they also estimate the
            integral of q, a control variate that leaves the gradient no noise at the optimum.
    """

    family: AbstractFamily
    optimizer: optax.GradientTransformation
    log_share: float = 0.0
    cross_entropy: bool = False
    has_all_draws: bool = False

    def start(self) -> Progress:
        parameters = self.family.start()
        return Progress(parameters, self.optimizer.init(parameters), parameters)

    def divergence(
        self, parameters: Parameters, buffer: Buffer, log_value: Array, cross_entropy: ArrayLike
    ) -> Float[Array, ""]:
        """As the buffer shows it. `log_value` is a rough log P, which only sets the zero."""
        own = self.log_share + self.family.log_ratios(parameters, buffer.summaries)
        log_ratios = jnp.logaddexp(own, buffer.log_guards)
        log_shares = buffer.log_terms - log_sum(buffer.log_terms)
        log_weights = jnp.where(
            log_shares > -jnp.inf, buffer.log_values - log_ratios - log_value, 0
        )
        divergence = jax.nn.logsumexp(log_shares + log_weights)
        if cross_entropy is not False:
            entropy = jnp.sum(jnp.exp(log_shares) * log_weights)
            divergence = jnp.where(cross_entropy, entropy, divergence)
        if not self.has_all_draws:
            return divergence
        log_counts = buffer.log_counts - log_sum(buffer.log_counts)
        return divergence + jax.nn.logsumexp(log_counts + log_ratios - buffer.log_drawn)

    def loss(
        self,
        parameters: Parameters,
        buffer: Buffer,
        log_value: Array,
        evidence: Array,
        cross_entropy: ArrayLike = False,
    ) -> Float[Array, ""]:
        """The divergence and the prior, which weighs as one failure among `evidence`."""
        entropic = self.cross_entropy or cross_entropy
        divergence = self.divergence(parameters, buffer, log_value, entropic)
        return divergence + self.family.penalty(parameters) / jnp.maximum(evidence, 1)

    def step(
        self,
        progress: Progress,
        minibatch: Buffer,
        log_value: Array,
        evidence: Array,
        cross_entropy: ArrayLike = False,
    ) -> Progress:
        """One update of the optimizer on `loss`."""

        def loss(parameters: Parameters) -> Array:
            return self.loss(parameters, minibatch, log_value, evidence, cross_entropy)

        parameters, state, best = progress
        value, gradient = jax.value_and_grad(loss)(parameters)
        gradient = jax.tree.map(_finite, gradient)
        updates, state = optax.with_extra_args_support(self.optimizer).update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=loss
        )
        moved = optax.apply_updates(parameters, jax.tree.map(_finite, updates))
        return Progress(self.family.projected(moved), state, best)

    def reviewed(
        self, progress: Progress, held_out: Buffer, log_value: Array, steps_left: Array
    ) -> Progress:
        """Now and then, the parameters become the best unless those do better on `held_out`."""

        def better() -> Parameters:
            both = jax.tree.map(lambda *two: jnp.stack(two), progress.parameters, progress.best)
            new, old = lax.map(
                lambda one: self.divergence(one, held_out, log_value, self.cross_entropy), both
            )
            wins = (new <= old) | (held_out.failures == 0)
            return trees.select(wins, progress.parameters, progress.best)

        best = lax.cond(steps_left % _REVIEW == 0, better, lambda: progress.best)
        return progress._replace(best=best)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
