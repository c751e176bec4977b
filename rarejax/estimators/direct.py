"""Direct simulation."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, Key

from ..core.arguments import checked
from ..core.estimate import AbstractDetails, Estimate
from ..core.event import AbstractEvent
from ..core.noise import normal
from ..core.tracing import not_differentiable

KEPT_HITS = 32


class Hits(AbstractDetails):
    """The numbers of the first few samples on which the event happened, padded with -1."""

    numbers: Any

    def merge(self, other: Self) -> Self:
        both = np.concatenate([self.numbers, other.numbers])
        return type(self)(both[np.argsort(both < 0, kind="stable")[:KEPT_HITS]])


def sample_noise(key: Key[Array, ""], dim: int, numbers: Int[Array, " count"]) -> Array:
    """The noise of the samples with these numbers."""
    return jax.vmap(lambda number: normal(jr.fold_in(key, number), dim))(numbers)


@checked
@not_differentiable
@eqx.filter_jit
def direct(
    key: Key[Array, ""],
    event: AbstractEvent,
    num_samples: int,
    *,
    first: int | Array = 0,
    keep: ArrayLike | None = None,
    batches: int = 1,
) -> Estimate:
    """Count how often `event` happens. The estimate is unbiased and its interval exact.

    Sample `i` draws from `fold_in(key, first + i)`, so a run can be cut into batches of any size.
    Only the first `keep` samples count, if that is given. More `batches` take less memory.
    """
    if num_samples < 1 or num_samples % batches:
        raise ValueError(f"Cannot make {batches} equal batches of {num_samples} samples.")
    numbers = jnp.asarray(first, jnp.uint32) + jnp.arange(num_samples, dtype=jnp.uint32)
    outcomes = lax.map(
        lambda some: jax.vmap(event)(sample_noise(key, event.dim, some)),
        numbers.reshape(batches, -1),
    )
    outcomes = jax.tree.map(lambda leaf: leaf.reshape(num_samples, *leaf.shape[2:]), outcomes)
    counted = jnp.arange(num_samples) < (num_samples if keep is None else keep)
    hit, places = lax.top_k((outcomes.failed & counted) * 1.0, min(KEPT_HITS, num_samples))
    return Estimate.from_replicas(
        outcomes.log_value,
        jax.tree.map(lambda count: count * counted, outcomes.cost),
        log_losses=outcomes.log_losses,
        counted=counted,
        log_ceiling=jnp.zeros(()),
        details=Hits(jnp.where(hit > 0, numbers[places].astype(jnp.int32), -1)),
        binary=event.is_indicator,
    )
