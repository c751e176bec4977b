"""Call Python from compiled code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# JAX copies a larger argument on the thread pool that runs the callback, and may wait for ever.
_PIECE_BYTES = 100_000


def _joined(function: Callable[..., Any], shape: tuple, pieces: list, *small: Any) -> Any:
    return function(np.concatenate(pieces).reshape(shape), *small)


def on_host(function: Callable[..., Any], shapes: Any, array: Array, *small: Array) -> Any:
    """`jax.pure_callback` of `function(array, *small)`. It gets `array` as its own NumPy copy."""
    size = _PIECE_BYTES // array.dtype.itemsize if jax.default_backend() == "cpu" else array.size
    pieces = jnp.split(array.ravel(), list(range(size, array.size, max(size, 1))))
    joined = functools.partial(_joined, function, array.shape)
    return jax.pure_callback(joined, shapes, pieces, *small)
