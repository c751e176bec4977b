"""Seeds and keys, as the functions that users call take them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

GENERATOR = "threefry2x32"
_RAW_SHAPES = ((2,), (4,))  # Of Threefry, and of `rbg` and `unsafe_rbg`.
_WANTED = "an integer seed or `jax.random.key(seed)`"


def as_key(key: Any) -> Key[Array, ""]:
    """A typed Threefry key, from a seed or from a typed or raw key of any generator.

    Other generators are unsafe here: under `vmap` `rbg` reads only the first key, and with
    `unsafe_rbg` nested `fold_in`s commute, so that replicas and stages would share their noise.
    Such a key is hashed, all of it, into a Threefry key.
    """
    if isinstance(key, int | np.integer):
        if not 0 <= key < 2**32:
            raise ValueError(f"The seed is {key}. It must lie between 0 and {2**32 - 1}.")
        return jr.key(np.uint32(key), impl=GENERATOR)
    if not hasattr(key, "dtype"):
        raise TypeError(f"`key` got {type(key).__name__}. Pass {_WANTED}.")
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
        return jr.key(key, impl=GENERATOR)  # A seed in an array, which may be traced.
    if not (key.ndim == 0 if typed else key.dtype == np.uint32 and key.shape in _RAW_SHAPES):
        raise TypeError(f"`key` got an array of {key.dtype}, shape {key.shape}. Pass {_WANTED}.")
    if typed and jr.key_impl(key) == GENERATOR:
        return key
    if not typed and key.shape == (2,):
        return jr.wrap_key_data(key, impl=GENERATOR)
    return functools.reduce(jr.fold_in, jr.key_data(key) if typed else key, as_key(0))


def host_generator(key: Any) -> np.random.Generator:
    """NumPy's random numbers, fixed by a key or a seed."""
    return np.random.default_rng(np.asarray(jr.key_data(as_key(key))))
