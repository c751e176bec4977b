"""Direct simulation."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Key

from ..core.estimate import Estimate
from ..core.event import AbstractEvent
from ..core.noise import normal, replica_keys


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
    keys = replica_keys(key, num_samples, first).reshape(batches, -1)
    outcomes = lax.map(jax.vmap(lambda key: event(normal(key, event.dim))), keys)
    outcomes = jax.tree.map(lambda leaf: leaf.reshape(num_samples, *leaf.shape[2:]), outcomes)
    counted = jnp.arange(num_samples) < (num_samples if keep is None else keep)
    return Estimate.from_replicas(
        outcomes.log_value,
        jax.tree.map(lambda count: count * counted, outcomes.cost),
        log_losses=outcomes.log_losses,
        counted=counted,
        log_ceiling=jnp.zeros(()),
        binary=event.is_indicator,
    )
