"""Exact extrinsic LLRs of a single parity check, in closed form."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

MAX_PARITY_BITS = 16  # The work grows as the square of the length, and a trellis's linearly.


def _two_least(llr: Float[Array, "n *lanes"]) -> tuple[Array, Array, Array]:
    """The two least sizes, and for each bit whether the others' signs multiply to -1."""
    narrow = llr.dtype == jnp.float32  # A TPU cannot take a float64 for an integer.
    llr = lax.stop_gradient(llr)
    words = lax.bitcast_convert_type(llr.astype(jnp.float32), jnp.int32)
    # Sizes compare as integers, which spares the NaN handling of a float minimum.
    largest = jnp.iinfo(jnp.int32).max
    sizes = jnp.unstack(words & largest if narrow else jnp.abs(llr))
    least, second = sizes[0], jnp.full_like(sizes[0], largest if narrow else jnp.inf)
    signs = words[0]
    for size, word in zip(sizes[1:], jnp.unstack(words)[1:], strict=True):
        second = jnp.minimum(second, jnp.maximum(least, size))
        signs, least = signs ^ word, jnp.minimum(least, size)
    if narrow:
        least, second = (lax.bitcast_convert_type(x, jnp.float32) for x in (least, second))
    return least, second, (signs ^ words) < 0


def parity_extrinsic(llr: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
    """What the other bits say of each one, given that they all add up to 0.

    A reply is the log ratio of the weights of an even and an odd number of wrong hard decisions.
    Odds are held in units of those of the weakest other bit, so no weight that matters underflows
    and nothing is subtracted.
    """
    # Unlike `abs`, this has the right slope at -0.
    size = jnp.where(jnp.signbit(llr.astype(jnp.float32)), -llr, llr)
    least, second, negative = _two_least(llr)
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
    return jnp.where(negative, -reply, reply)
