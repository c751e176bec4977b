"""Exact extrinsic LLRs of a single parity check, in closed form."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

MAX_PARITY_BITS = 16  # The work grows as the square of the length, and a trellis's linearly.


def parity_extrinsic(llr: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
    """What the other bits say of each one, given that they all add up to 0.

    A reply is the log ratio of the weights of an even and an odd number of wrong hard decisions.
    Odds are held in units of those of the weakest other bit, so no weight that matters underflows
    and nothing is subtracted.
    """
    size = jnp.where(jnp.signbit(llr), -llr, llr)  # Unlike `abs`, it has the right slope at -0.
    integer = jnp.int64 if llr.dtype == jnp.float64 else jnp.int32
    # Sizes compare as integers, which spares the NaN handling of a float minimum.
    words, largest = lax.bitcast_convert_type(llr, integer), jnp.iinfo(integer).max
    signs, first, runner_up = words[0], words[0] & largest, jnp.full_like(words[0], largest)
    for word in jnp.unstack(words)[1:]:
        runner_up = jnp.minimum(runner_up, jnp.maximum(first, word & largest))
        signs, first = signs ^ word, jnp.minimum(first, word & largest)
    least, second = (lax.bitcast_convert_type(x, llr.dtype) for x in (first, runner_up))

    weakest = size < second
    by_least = jnp.exp(least - size)
    by_second = jnp.exp(jnp.where(weakest, 0, second - size))
    unit_squared = jnp.where(weakest, jnp.exp(-2 * second), jnp.exp(-2 * least))
    slot = lax.broadcasted_iota(jnp.int32, llr.shape, 0)
    even, odd = jnp.ones_like(llr), jnp.zeros_like(llr)
    for i in range(len(llr)):
        odds = jnp.where(slot == i, 0, jnp.where(weakest, by_second[i], by_least[i]))
        even, odd = even + unit_squared * odds * odd, odd + odds * even
    reply = jnp.where(weakest, second, least) + jnp.log(even / odd)
    return jnp.where((signs ^ words) < 0, -reply, reply)
