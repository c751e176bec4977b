"""Direct simulation."""

import equinox as eqx
import jax
import jax.numpy as jnp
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
) -> Estimate:
    """Count how often `event` happens. The estimate is unbiased and its interval exact.

    Sample `i` draws from `fold_in(key, first + i)`, so a run can be cut into batches of any size.
    Only the first `keep` samples count, if that is given.
    """
    keys = replica_keys(key, num_samples, first)
    outcomes = jax.vmap(lambda key: event(normal(key, event.dim)))(keys)
    counted = jnp.arange(num_samples) < (num_samples if keep is None else keep)
    return Estimate.from_replicas(
        outcomes.log_value,
        jax.tree.map(lambda count: count * counted, outcomes.cost),
        log_losses=outcomes.log_losses,
        counted=counted,
        log_ceiling=jnp.zeros(()),
        binary=event.is_indicator,
    )
