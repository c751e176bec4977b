"""Small operations on pytrees of arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

T = TypeVar("T")


def select(condition: ArrayLike, on_true: T, on_false: T) -> T:
    """`jnp.where` with one scalar condition for every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), on_true, on_false)


def index(tree: T, where: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[where], tree)


def traced(*values: Any) -> bool:
    """Whether any of these is known only once compiled code runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def zeros(function: Callable[[], T]) -> T:
    """Zeros in the shape of `function()`, which is not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))
