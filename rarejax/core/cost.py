"""What evaluating a model has cost."""

import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int


class Cost(eqx.Module):
    """Counts in int32, which is enough for one compiled chunk. The host pools Python integers."""

    calls: Int[Array, "..."]
    work: Int[Array, "..."]  # In the model's own unit, such as decoder iterations.
    nans: Int[Array, "..."]

    @staticmethod
    def of(calls: ArrayLike = 0, work: ArrayLike | None = None, nans: ArrayLike = 0) -> "Cost":
        counts = (calls, calls if work is None else work, nans)
        return Cost(*(jnp.asarray(count, jnp.int32) for count in counts))

    def __add__(self, other: "Cost") -> "Cost":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Cost") -> "Cost":
        return jax.tree.map(operator.sub, self, other)

    def total(self) -> "Cost":
        """The sum over any batch axes."""
        return jax.tree.map(lambda count: jnp.sum(count, dtype=jnp.int32), self)
