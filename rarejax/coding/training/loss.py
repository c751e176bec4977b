"""A smooth stand-in for a frame's failure, and its gradient in the weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..decoding.base import seed_from
from ..decoding.differentiable import posteriors
from ..decoding.weights import Table
from ..failure import DecodingFailure
from .parameters import first_stage
from .settings import SETTINGS


class Batch(NamedTuple):
    noise: Float[Any, "lanes n"]
    in_waterfall: Bool[Any, " lanes"]  # Otherwise the frame is at the floor's noise level.


def frame_losses(
    states: Float[Array, "iterations n lanes"], counted: int | Array, stops_early: Any
) -> Float[Array, " lanes"]:
    """The log of a soft count of the wrong bits, at the iteration that comes closest to success.

    One right iteration ends the decoding, so the others are free to be wrong. But a frame may go on
    after its counted bits were right, and then it is the last iteration that matters. Posteriors
    are measured against their mean size, so that nothing is gained by scaling them all.
    """

    @jax.checkpoint  # With `map`, it keeps the backward pass in the cache.
    def soft_count(state: Float[Array, "counted lanes"]) -> Array:
        depth = state * (-1 / (SETTINGS.softness * jnp.mean(jnp.abs(state), axis=0) + 1e-6))
        hinge = jnp.where(depth > 0, depth + 0.5, 0.5 * jnp.where(depth > -1, 1 + depth, 0) ** 2)
        return jnp.sum(hinge, axis=0)

    bits = slice(counted) if isinstance(counted, int) else counted  # The first so many, or a list.
    errors = jnp.log1p(jax.lax.map(soft_count, states[:, bits]))
    fixed = jax.lax.stop_gradient(states)
    was_right = jnp.any(jnp.min(fixed[:, bits], axis=1) > 0, axis=0)
    stops = (jnp.min(fixed, axis=1) > 0) & stops_early
    reached = jnp.cumsum(stops, axis=0) == stops
    best = -jax.nn.logsumexp(-SETTINGS.sharpness * errors, 0, where=reached) / SETTINGS.sharpness
    return jnp.where(was_right & ~jnp.any(stops, axis=0), errors[-1], best)


def loss_and_gradient(
    floor: DecodingFailure, waterfall: DecodingFailure, inputs: tuple[dict[str, Table], Batch]
) -> tuple[Float[Array, ""], dict[str, Table]]:
    """The batch's mean loss, and the mean of its frames' gradients, each clipped to the median.

    A frame that the decoder circles on chaotically has a huge gradient that means nothing.
    """
    tables, (noise, in_waterfall) = inputs
    noisier, own_level = (jax.vmap(event.llr)(noise) for event in (waterfall, floor))
    llr = jnp.where(in_waterfall[:, None], noisier, own_level)
    seeds, traits = jax.vmap(seed_from)(noise), floor.decoder.traits()

    def total(own: dict[str, Array]) -> Array:
        states = posteriors(floor.decoder, llr.T.astype(jnp.float32), seeds, own, SETTINGS.discount)
        counted = floor.counted if floor.counted_bits is None else floor.counted_bits
        return jnp.sum(frame_losses(states, counted, traits.stops_early))

    copies = {name: jnp.repeat(table[..., None], len(noise), -1) for name, table in tables.items()}
    loss, slopes = jax.value_and_grad(total)(copies)
    later = jnp.arange(traits.iterations) >= first_stage(traits.iterations)
    slopes = jax.tree.map(lambda x: jnp.where(later[:, None, None], x, 0), slopes)
    norms = jnp.sqrt(sum(jnp.sum(x**2, axis=(0, 1)) for x in slopes.values()))
    usable = jnp.isfinite(norms) & (norms > 0)
    shrink = jnp.minimum(jnp.nanmedian(jnp.where(usable, norms, jnp.nan)) / norms, 1)
    mean = jax.tree.map(lambda x: jnp.mean(jnp.where(usable, shrink * x, 0), axis=-1), slopes)
    return loss / len(noise), mean
