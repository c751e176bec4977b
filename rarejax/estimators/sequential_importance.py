"""Sequential importance sampling (Liu and Chen, 1998) of a model that is built step by step."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Key, PyTree

from ..core.arguments import checked
from ..core.cost import Cost
from ..core.estimate import AbstractDetails, Estimate
from ..core.logspace import log_ratio, log_sum, namespace
from ..core.noise import replica_keys
from .sequential import Population, evolve

Extend = Callable[[Key[Array, ""], PyTree, Int[Array, ""]], tuple[PyTree, Float[Array, ""]]]


class Auxiliary(eqx.Module):
    """An `extend` made of a proposal and of auxiliary distributions that guide it.

    Args:
        propose: `propose(key, particle, step)` gives the longer particle and the log probability
            with which it was proposed.
        log_density: `log_density(particle, length)`, unnormalized, of a particle after `length`
            steps, from 1 on. The last is the target; the others need only cover its marginals.
    """

    propose: Extend
    log_density: Callable[[PyTree, Int[Array, ""]], Float[Array, ""]]

    def __call__(
        self, key: Key[Array, ""], particle: PyTree, step: Int[Array, ""]
    ) -> tuple[PyTree, Float[Array, ""]]:
        longer, log_proposal = self.propose(key, particle, step)
        before = jnp.where(step > 0, self.log_density(particle, step), 0)
        return longer, log_ratio(self.log_density(longer, step + 1), before + log_proposal)


class Averages(AbstractDetails):
    """The average of a statistic under the target: `mean`, with the standard error `error`.

    It is a ratio of sums over independent replicas, so it is consistent rather than unbiased.
    """

    mean: Any
    log_total: Any  # Of the replicas' weights.
    sums: Any  # Of share² × (replica's average - mean)^k, for k = 0, 1 and 2.

    @staticmethod
    def of(log_weights: Any, values: Any) -> "Averages":
        """From the weight and the average of each replica."""
        xp = namespace(log_weights)
        log_total = log_sum(log_weights)
        shares = xp.exp(log_ratio(log_weights, log_total)).reshape(-1, *[1] * (values.ndim - 1))
        values = xp.where(shares > 0, values, 0)
        mean = xp.sum(shares * values, 0)
        sums = xp.stack([xp.sum(shares**2 * (values - mean) ** k, 0) for k in range(3)])
        return Averages(mean, log_total, sums)

    @property
    def error(self) -> Any:
        """Infinite unless several replicas carry weight."""
        xp = namespace(self.sums)
        squares, _, spread = self.sums
        known = (squares > 0) & (squares < 1 - 1e-6)
        return xp.where(known, xp.sqrt(spread / xp.where(known, 1 - squares, 1)), np.inf)[()]

    def merge(self, other: Self) -> Self:
        logs = np.array([self.log_total, other.log_total])
        log_total = log_sum(logs)
        shares = np.exp(log_ratio(logs, log_total))
        mean = shares[0] * self.mean + shares[1] * other.mean
        sums = 0
        for share, part in zip(shares, (self, other), strict=True):
            (s0, s1, s2), shift = part.sums, part.mean - mean
            sums += share**2 * np.stack([s0, s1 + shift * s0, s2 + shift * (2 * s1 + shift * s0)])
        return type(self)(mean, log_total, sums)


def grow(
    key: Key[Array, ""],
    start: PyTree,
    extend: Extend,
    num_steps: int | Int[Array, ""],
    num_particles: int,
    resample_below: ArrayLike | None = 0.5,
) -> Population:
    """One replica of `sequential_importance`, with its particles."""

    def advance(key: Array, particle: PyTree, step: Array) -> tuple[PyTree, Array, Cost]:
        particle, gain = extend(key, particle, step)
        return particle, jnp.where(jnp.isnan(gain), -jnp.inf, gain), Cost.of(1, 1, jnp.isnan(gain))

    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_particles, *jnp.shape(x))), start)
    return evolve(key, Population.of(copies), advance, num_steps, resample_below=resample_below)


@checked
@eqx.filter_jit
def sequential_importance(
    key: Key[Array, ""],
    start: PyTree,
    extend: Extend,
    num_steps: int | Int[Array, ""],
    *,
    num_particles: int,
    num_replicas: int = 16,
    resample_below: ArrayLike | None = 0.5,
    statistic: Callable[[PyTree], ArrayLike] | None = None,
    log_offset: ArrayLike = 0.0,
) -> Estimate:
    """Estimate, without bias, the normalizing constant of what `num_steps` steps build.

    Args:
        start: The empty particle, any pytree of arrays.
        extend: `extend(key, particle, step)` gives the longer particle and the log of its
            incremental weight, `-inf` at a dead end. `Auxiliary` makes one from densities. Dead
            particles are extended too, and must not give NaN.
        num_particles: In each replica. Without resampling, 1 makes each particle a replica.
        resample_below: Resample when the effective share of particles is under this; `None` never.
        statistic: A function of a finished particle, of any shape and sign. Its average under the
            target is `details.mean`, with the standard error `details.error`.
        log_offset: The estimate is of the constant over `exp(log_offset)`. A rough guess keeps
            the digits that float32 would lose; put it back with `on_host().scaled(log_offset)`.

    One call is one step of one particle.
    """
    if min(num_particles, num_replicas) < 1:
        raise ValueError(
            f"There are {num_replicas} replicas of {num_particles} particles. "
            "Both must be at least 1."
        )

    def replica(key: Array) -> tuple[Array, Cost, Array | None]:
        final = grow(key, start, extend, num_steps, num_particles, resample_below)
        log_value = (final.log_constant - log_offset) + final.rounding
        if statistic is None:
            return log_value, final.cost, None
        values = jnp.asarray(jax.vmap(statistic)(final.particles), float)
        return log_value, final.cost, Averages.of(final.log_weights, values).mean

    logs, cost, means = jax.vmap(replica)(replica_keys(key, num_replicas))
    if means is None:
        return Estimate.from_replicas(logs, cost)
    averages = Averages.of(logs, means)
    averages = Averages(averages.mean, averages.log_total + log_offset, averages.sums)
    cost = Cost(cost.calls, cost.work, cost.nans + jnp.isnan(means).any())
    return Estimate.from_replicas(logs, cost, details=averages)
