"""Seeds and keys, as the functions that users call take them."""

from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key


def as_key(key: Any) -> Key[Array, ""]:
    """A typed key, from a typed or raw one or a seed."""
    if isinstance(key, int | np.integer):
        if not 0 <= key < 2**32:
            raise ValueError(f"The seed is {key}. It must lie between 0 and {2**32 - 1}.")
        return jr.key(np.uint32(key))
    return jr.wrap_key_data(jr.key_data(key))


def host_generator(key: Any) -> np.random.Generator:
    """NumPy's random numbers, fixed by a key or a seed."""
    return np.random.default_rng(np.asarray(jr.key_data(as_key(key))))
