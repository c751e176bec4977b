"""Standard normal variates that are fast on a CPU and reach far into the tails.

`jax.random.normal` costs as much as two decoder iterations on a CPU, where its cipher runs as a
loop over whole arrays, and in float32 it stops at 5.42 σ. Here the same cipher is unrolled, so
that it fuses with the transform, and the radius gets 40 random bits, which reach 7.5 σ.
"""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Key, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_FAR_APART = (0x9E3779B9, 0x7F4A7C15)  # The golden ratio's digits, whose multiples spread evenly.
# Padé's approximant to sin(x) / x, in x² from the highest power. XLA's own sine is not vectorized.
_SINE = (
    (-479249 / 11511339840, 34911 / 7613320, -29593 / 207636, 1.0),
    (2623 / 1644477120, 97 / 351384, 1671 / 69212, 1.0),
)


def threefry(
    key: UInt32[Array, " 2"], counter: UInt32[Array, "*shape"]
) -> tuple[UInt32[Array, "*shape"], UInt32[Array, "*shape"]]:
    """Threefry-2x32 with 20 rounds, applied to the blocks `(0, counter)`."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    left, right = schedule[0], counter + schedule[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = left + right
            right = left ^ ((right << bits) | (right >> (32 - bits)))
        left = left + schedule[(group + 1) % 3]
        right = right + (schedule[(group + 2) % 3] + jnp.uint32(group + 1))
    return left, right


def box_muller(left: UInt32[Array, "*shape"], right: UInt32[Array, "*shape"]) -> Array:
    """One standard normal from two random words: 40 bits of radius and 24 of angle."""
    dtype = jnp.result_type(float)
    fine = ((right & 0xFF).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-40
    uniform = left.astype(dtype) * 2.0**-32 + fine
    steps = lax.bitcast_convert_type(right, jnp.int32) >> 8
    angle = (steps.astype(dtype) + 0.5) * (math.pi * 2.0**-24)
    top, bottom = (((a * angle**2 + b) * angle**2 + c) * angle**2 + d for a, b, c, d in _SINE)
    # XLA does not repeat a division in each consumer, so ending on one runs the cipher only once.
    return jnp.sqrt(jnp.abs(2 * jnp.log(uniform))) * (angle * top) / bottom


@jax.jit(static_argnums=1)
def normal(key: Key[Array, ""], shape: int | tuple[int, ...]) -> Float[Array, "..."]:
    """Independent standard normals of the default float type."""
    shape = (shape,) if isinstance(shape, int) else shape
    return box_muller(*words(key, (math.prod(shape),))).reshape(shape)


def words(key: Key[Array, ""], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two arrays of random 32-bit words."""
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return threefry(jr.key_data(key)[:2], counter)


def unit(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Random words as uniform numbers in [0, 1), with all 32 bits near 0."""
    return jnp.minimum(bits.astype(float) * 2.0**-32, 1 - 2.0**-24)


def beside(key: Key[Array, ""], first: ArrayLike, second: ArrayLike = 0) -> Key[Array, ""]:
    """The key whose two words are larger by these numbers, which costs nothing to run or compile.

    Threefry's streams under any two keys are independent (Salmon et al., 2011). Unlike `fold_in`
    this commutes, so each use of one key needs its own pair of sums.
    """
    offsets = jnp.stack([jnp.asarray(x).astype(jnp.uint32) for x in (first, second)])
    return jr.wrap_key_data(jr.key_data(key) + offsets, impl=jr.key_impl(key))


def keys_beside(key: Key[Array, ""], count: int) -> Key[Array, " count"]:
    """`beside(key, i)` for each `i`. The key must be random, and not a small seed."""
    return jax.vmap(beside, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32))


def second_key(key: Key[Array, ""]) -> Key[Array, ""]:
    """A key for a function's second stream. It lies far from all seeds and `keys_beside`."""
    return beside(key, *np.array(_FAR_APART, np.uint32))


def uniform(key: Key[Array, ""], shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Uniform numbers in [0, 1), which compile far sooner than JAX's own."""
    return unit(words(key, shape)[0])


def replica_keys(key: Key[Array, ""], count: int, first: int | Array = 0) -> Key[Array, " count"]:
    """Replica `i` draws from `fold_in(key, i)`, so batch size does not change its result."""
    indices = jnp.asarray(first, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
    return jax.vmap(jr.fold_in, in_axes=(None, 0))(key, indices)
