"""Sequential importance sampling with optional resampling: the core of every particle method."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key, PyTree

from ..core import trees
from ..core.cost import Cost
from ..core.logspace import effective_size, log_mean, log_ratio, log_sum
from .weights import WeightLog, wants_resampling

Advance = Callable[[Key[Array, ""], PyTree, Int[Array, ""]], tuple[PyTree, Float[Array, ""], Cost]]
_MOST_ROWS = 256  # In the record of a run. With more steps, a row stands for a stretch of them.


class Population(eqx.Module):
    """Weighted particles. `exp(log_constant)` times the mean of weight × statistic is unbiased."""

    particles: PyTree  # Each leaf has a leading axis of particles.
    log_weights: Float[Array, " particles"]  # Their mean weight is 1, unless all have died.
    log_constant: Float[Array, ""]
    rounding: Float[Array, ""]  # What float32 lost from `log_constant`, by Kahan's summation.
    cost: Cost

    @staticmethod
    def of(particles: PyTree, cost: Cost | None = None) -> "Population":
        """Equally weighted particles."""
        size = len(jax.tree.leaves(particles)[0])
        cost = Cost.of(0) if cost is None else cost.total()
        return Population(particles, jnp.zeros(size), jnp.zeros(()), jnp.zeros(()), cost)

    def reweighted(self, particles: PyTree, log_increments: Array, cost: Cost) -> "Population":
        log_weights = jnp.where(
            self.log_weights > -jnp.inf, self.log_weights + log_increments, -jnp.inf
        )
        gain = log_mean(log_weights)
        total = self.log_constant + (gain + self.rounding)
        rounding = jnp.where(
            total > -jnp.inf, gain + self.rounding - (total - self.log_constant), 0
        )
        cost = self.cost + cost.total()
        return Population(particles, log_ratio(log_weights, gain), total, rounding, cost)

    def resampled(self, key: Key[Array, ""], below: ArrayLike = 1.0) -> "Population":
        """Resample if the effective share of particles is under `below`."""
        size = len(self.log_weights)
        wanted = wants_resampling(effective_size(self.log_weights), size, below)
        parents = jnp.where(wanted, systematic(key, self.log_weights), jnp.arange(size))
        log_weights = jnp.where(wanted, 0, self.log_weights)
        particles = trees.index(self.particles, parents)
        return Population(particles, log_weights, self.log_constant, self.rounding, self.cost)

    def log_integral(self, log_statistics: Float[Array, "particles k"]) -> Float[Array, " k"]:
        """Logs of the integrals of non-negative statistics against the unnormalized target."""
        alive = self.log_weights[:, None] > -jnp.inf
        terms = jnp.where(alive, self.log_weights[:, None] + log_statistics, -jnp.inf)
        return self.log_constant + log_mean(terms, axis=0)


def systematic(
    key: Key[Array, ""], log_weights: Float[Array, " particles"], count: int | None = None
) -> Int[Array, " count"]:
    """Indices of `count` parents, each drawn in proportion to its weight, by one even comb."""
    count = len(log_weights) if count is None else count
    edges = jnp.cumsum(jnp.exp(log_ratio(log_weights, log_sum(log_weights))))
    # A tree-shaped sum can wobble in its last bit, which must not give a dead particle a slice.
    edges = lax.cummax(jnp.where(log_weights > -jnp.inf, edges, 0))
    teeth = (jnp.arange(count) + (1 - jr.uniform(key))) / count * edges[-1]
    return jnp.searchsorted(edges, jnp.minimum(teeth, edges[-1]))


def evolve(
    keys: Key[Array, " populations"],
    populations: Population,
    advance: Advance,
    num_steps: int | Int[Array, ""],
    resample_below: ArrayLike | None,
) -> tuple[Population, WeightLog]:
    """Take a batch of independent populations through `num_steps` steps.

    `advance(key, particle, step)` moves one particle, and returns it with the log of its
    incremental weight and the cost. Before each step the particles are resampled if their effective
    share is under `resample_below`; `None` never resamples. A population that dies stays at zero.
    """
    shape = populations.log_weights.shape
    room = min(max(num_steps, 1), _MOST_ROWS) if isinstance(num_steps, int) else _MOST_ROWS

    def one(key: Array, population: Population, t: Array) -> Population:
        resample_key, move_key = jr.split(jr.fold_in(key, t))
        if resample_below is not None:
            population = population.resampled(resample_key, resample_below)
        own_keys = jr.split(move_key, shape[1])
        moved = jax.vmap(advance, (0, 0, None))(own_keys, population.particles, t)
        return population.reweighted(*moved)

    def step(t: Array, carry: tuple[Population, WeightLog]) -> tuple[Population, WeightLog]:
        batch = jax.vmap(one, (0, 0, None))(keys, carry[0], t)
        below = None if resample_below is None else resample_below * (t + 1 < num_steps)
        row = t * room // jnp.maximum(num_steps, room)
        return batch, carry[1].after(row, batch.log_constant, batch.log_weights, below)

    return lax.fori_loop(0, num_steps, step, (populations, WeightLog.empty(room, shape)))
