"""The geometric and optimal bridge densities (Bennett, 1976; Meng and Wong, 1996)."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..core import logspace

Bridge = Literal["geometric", "optimal"]


def log_bridge(
    kind: Bridge,
    log_here: Array,
    log_next: Array,
    log_ratio: ArrayLike,
    log_size_ratio: ArrayLike = 0.0,
) -> Array:
    """The log of a density that lies between two others. For indicators it is their intersection.

    The optimal bridge needs `log_ratio`, a guess at log Z_next / Z_here that was fixed beforehand,
    and `log_size_ratio`, the log of the number of draws here over the number there.
    """
    if kind == "geometric":
        return 0.5 * (log_here + log_next)
    if kind == "optimal":
        mixed = jnp.logaddexp(log_here + log_size_ratio + log_ratio, log_next)
        return logspace.log_ratio(log_here + log_next, mixed)
    raise ValueError(f"`bridge` is {kind!r}. It must be 'geometric' or 'optimal'.")


def optimal_terms(
    log_forward: Float[Array, " first"], log_backward: Float[Array, " second"], log_ratio: Array
) -> tuple[Float[Array, " first"], Float[Array, " second"]]:
    """Logs of bridge over own density for both samples, up to factors whose ratio is the guess."""
    log_sizes = math.log(len(log_forward) / len(log_backward))
    forward = jax.nn.log_sigmoid(log_forward - log_ratio - log_sizes)
    backward = jax.nn.log_sigmoid(log_backward + log_ratio + log_sizes) - log_sizes
    return forward, backward


def bridge_fixed_point(
    log_forward: Float[Array, " first"], log_backward: Float[Array, " second"]
) -> Float[Array, ""]:
    """Bennett's estimate of log Z1/Z0, from log p1/p0 on draws of 0 and log p0/p1 on draws of 1.

    It is `-inf` if either sample misses the other's support. The root is found by bisection, since
    the usual iteration can oscillate when the overlap is small.
    """
    values = jnp.concatenate([log_forward, -log_backward])
    finite = jnp.isfinite(values)
    slack = math.log(len(values)) + 1
    low = jnp.min(jnp.where(finite, values, jnp.inf)) - 2 * slack
    high = jnp.max(jnp.where(finite, values, -jnp.inf)) + 2 * slack

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        forward, backward = optimal_terms(log_forward, log_backward, middle)
        rises = logspace.log_mean(forward) > logspace.log_mean(backward)
        return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

    low, high = lax.fori_loop(0, 60, halve, (low, high))
    overlap = jnp.any(log_forward > -jnp.inf) & jnp.any(log_backward > -jnp.inf)
    return jnp.where(overlap, (low + high) / 2, -jnp.inf)
