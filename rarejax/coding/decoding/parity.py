"""Exact extrinsic LLRs of a single parity check, for one `exp` and one `log` a bit."""

import itertools

import jax.numpy as jnp
from jaxtyping import Array, Float

MAX_PARITY_BITS = 16  # The work is unrolled, so a longer check compiles faster as a trellis.

_Weights = tuple[Array, Array]


def parity_extrinsic(llr: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """What the other bits along `axis` say of each one, given that they all add up to 0.

    A reply is the log ratio of the weights of an even and an odd number of wrong hard decisions.
    The weakest bit is set apart, and the odds of the rest are held in units of the next weakest's,
    so no weight that matters underflows and nothing is subtracted.
    """
    values = jnp.unstack(llr, axis=axis)
    least, second = jnp.abs(values[0]), jnp.full_like(values[0], jnp.inf)
    weakest, negative = jnp.zeros(least.shape, jnp.int32), values[0] < 0
    for i, value in enumerate(values[1:], 1):
        size = jnp.abs(value)
        weaker = size < least
        second = jnp.where(weaker, least, jnp.where(size < second, size, second))
        least, weakest = jnp.where(weaker, size, least), jnp.where(weaker, i, weakest)
        negative ^= value < 0
    unit_squared, both = jnp.exp(-2 * second), jnp.exp(-least - second)
    gap = jnp.exp(least - second)

    def join(a: _Weights, b: _Weights) -> _Weights:
        return a[0] * b[0] + unit_squared * a[1] * b[1], a[0] * b[1] + a[1] * b[0]

    one = jnp.ones_like(least)
    singles = [
        (one, jnp.exp(jnp.where(weakest == i, -jnp.inf, second - jnp.abs(value))))
        for i, value in enumerate(values)
    ]
    before = list(itertools.accumulate(singles[:-1], join))
    after = list(itertools.accumulate(singles[:0:-1], join))[::-1]
    others = [after[0], *map(join, before[:-1], after[1:]), before[-1]]
    replies = []
    for i, (value, (even, odd)) in enumerate(zip(values, others, strict=True)):
        top = jnp.where(weakest == i, even, even + both * odd)
        bottom = jnp.where(weakest == i, odd, even + gap * odd)
        size = jnp.where(weakest == i, second, least) + jnp.log(top / bottom)
        replies.append(jnp.where(negative ^ (value < 0), -size, size))
    return jnp.stack(replies, axis=axis)
