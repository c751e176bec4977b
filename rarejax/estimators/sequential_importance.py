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
from ..core.logspace import log_mean, log_ratio, log_sum, namespace
from ..core.noise import replica_keys
from ..core.path import one_number
from ..core.status import NONE, Objection
from ..core.tracing import not_differentiable
from .sequential import Population, evolve
from .weights import ParticleWeights, WeightLog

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

    Both are pytrees like the statistic. The average is a ratio of sums over independent replicas,
    so it is consistent rather than unbiased.
    """

    mean: Any
    log_total: Any  # Of the replicas' weights.
    sums: Any  # Of share² × (replica's average - mean)^k, for k = 0, 1 and 2.
    weights: ParticleWeights | None = None

    @staticmethod
    def of(log_weights: Any, values: Any) -> "Averages":
        """From the weight and the average of each replica."""
        xp, log_total = namespace(log_weights), log_sum(log_weights)

        def total(leaf: Any, power: int = 1) -> Any:
            shares = xp.exp(log_ratio(log_weights, log_total)).reshape(-1, *[1] * (leaf.ndim - 1))
            return xp.sum(shares**power * xp.where(shares > 0, leaf, 0), 0)

        def sums(leaf: Any, mean: Any) -> Any:
            return xp.stack([total((leaf - mean) ** k, 2) for k in range(3)])

        mean = jax.tree.map(total, values)
        return Averages(mean, log_total, jax.tree.map(sums, values, mean))

    @property
    def error(self) -> Any:
        """Infinite unless several replicas carry weight."""

        def of_leaf(sums: Any) -> Any:
            xp, rows = namespace(sums), np.ndim(self.log_total)
            squares, _, spread = xp.moveaxis(sums, rows, 0)
            known = (squares > 0) & (squares < 1 - 1e-6)
            return xp.where(known, xp.sqrt(spread / xp.where(known, 1 - squares, 1)), np.inf)[()]

        return jax.tree.map(of_leaf, self.sums)

    def merge(self, other: Self) -> Self:
        logs = np.array([self.log_total, other.log_total])
        log_total = log_sum(logs)
        shares = np.exp(log_ratio(logs, log_total))
        mean = jax.tree.map(lambda a, b: shares[0] * a + shares[1] * b, self.mean, other.mean)

        def recentred(sums: Any, shift: Any) -> Any:
            s0, s1, s2 = sums
            return np.stack([s0, s1 + shift * s0, s2 + shift * (2 * s1 + shift * s0)])

        def joined(mean: Any, first: Any, second: Any, *sums: Any) -> Any:
            parts = zip(shares, sums, (first, second), strict=True)
            return sum(share**2 * recentred(own, centre - mean) for share, own, centre in parts)

        sums = jax.tree.map(joined, mean, self.mean, other.mean, self.sums, other.sums)
        weights = self.weights and other.weights and self.weights.merge(other.weights)
        return type(self)(mean, log_total, sums, weights)

    def objections(self, estimate: Estimate) -> Objection:
        return self.weights.objections(estimate) if self.weights else NONE

    def advice(self, estimate: Estimate) -> str | None:
        return self.weights.advice(estimate) if self.weights else None

    def rows(self, estimate: Estimate) -> list[dict[str, Any]]:
        return self.weights.rows(estimate) if self.weights else []


def grow(
    keys: Key[Array, " populations"],
    start: PyTree,
    extend: Extend,
    num_steps: int | Int[Array, ""],
    num_particles: int,
    resample_below: ArrayLike | None = 0.5,
) -> tuple[Population, WeightLog]:
    """The replicas of `sequential_importance`, with their particles.

    Each particle is paired with the log of the weight that it would have without resampling.
    """

    def advance(key: Array, pair: tuple, step: Array) -> tuple[PyTree, Array, Cost]:
        particle, gain = extend(key, pair[0], step)
        gain = one_number("The log weight from `extend`", gain)
        nan = jnp.isnan(gain)
        gain = jnp.where(nan, -jnp.inf, gain)
        return (particle, pair[1] + gain), gain, Cost.of(1, 1, nan)

    shape, pair = (len(keys), num_particles), (start, jnp.zeros(()))
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (*shape, *jnp.shape(x))), pair)
    return evolve(keys, jax.vmap(Population.of)(copies), advance, num_steps, resample_below)


@checked
@not_differentiable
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
    statistic: Callable[[PyTree], PyTree] | None = None,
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
        statistic: A function of a finished particle, which may give any pytree. Its average under
            the target is `details.mean`, with the standard error `details.error`.
        log_offset: The estimate is of the constant over `exp(log_offset)`. A rough guess keeps
            the digits that float32 would lose; put it back with `on_host().scaled(log_offset)`.

    One call is one step of one particle. The status judges the particles' own weights, and
    `explain()` shows them step by step.
    """
    keys = replica_keys(key, num_replicas)
    final, record = grow(keys, start, extend, num_steps, num_particles, resample_below)
    (particles, unresampled), cost = final.particles, final.cost.total()
    logs = (final.log_constant - log_offset) + final.rounding
    log_squares = logs + log_mean(final.log_weights + (unresampled - log_offset), 1)
    details: AbstractDetails
    details = weights = record.closed(num_steps, logs, final.log_weights, log_squares)
    if statistic is not None:
        values = jax.tree.map(
            lambda x: jnp.asarray(x, float), jax.vmap(jax.vmap(statistic))(particles)
        )
        means = jax.vmap(Averages.of)(final.log_weights, values).mean
        averages = Averages.of(logs, means)
        details = Averages(averages.mean, averages.log_total + log_offset, averages.sums, weights)
        nans = sum(jnp.isnan(leaf).sum() for leaf in jax.tree.leaves(means))
        cost += Cost.of(0, nans=nans)
    estimate = Estimate.from_replicas(logs, cost, details=details)
    return estimate.objecting(Objection.INVALID_PATH, jnp.asarray(num_steps) < 0)
