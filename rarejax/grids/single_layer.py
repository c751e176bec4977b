"""The estimators of Molkaraie and Loeliger (2013) that average one weight along Gibbs chains.

Each is importance sampling from the chains' law to another. When the two overlap too little, the
average looks settled and is wrong, and nothing in the chains shows it. So the other law is sampled
too: the share of its draws that outweigh all that the chains saw is the share that they missed.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key

from ..core.cost import Cost
from ..core.estimate import AbstractDetails, Estimate
from ..core.logspace import log_mean
from ..core.noise import replica_keys
from ..core.status import NONE, Objection
from .gibbs import AbstractGibbs, TreeGibbs
from .model import Grid, Sites
from .softening import Softening
from .strips import draw

_PROBES = 64
_PARTICLES = 8


class Overlap(AbstractDetails):
    """Log weights: the largest that the chains saw, and those of draws from the other law."""

    largest: Any
    probes: Any  # Merging drops those that can no longer exceed `largest`.
    count: Any

    @property
    def missed(self) -> float:
        """The share of the estimated quantity that lies beyond every sample."""
        return float(np.sum(self.probes > self.largest + 1e-3) / self.count)

    def merge(self, other: Self) -> Self:
        largest, probes = max(self.largest, other.largest), np.append(self.probes, other.probes)
        return type(self)(largest, probes[probes > largest], self.count + other.count)

    def objections(self, estimate: Estimate) -> Objection:
        tolerated = min(max(estimate.rel_error, 1 / self.count), 0.1)
        return Objection.POOR_OVERLAP if self.missed > tolerated else NONE


def _summary(terms: Array, probes: Array, sweeps: int, counted: Array | None = None) -> Estimate:
    means = log_mean(terms.reshape(len(terms), -1), axis=1)
    details = Overlap(jnp.max(terms), probes.ravel(), jnp.asarray(probes.size))
    return Estimate.from_replicas(means, Cost.of(sweeps), counted=counted, details=details)


def _chains(
    key: Array, grid: Grid, kernel: AbstractGibbs, starts: Sites, steps: int, of: Any
) -> Array:
    """A statistic after each of `steps` sweeps, which follow a quarter as many to settle."""

    def chain(key: Array, sites: Sites) -> Array:
        def sweep(sites: Sites, key: Array) -> tuple[Sites, Array]:
            sites = kernel.sweep(key, grid, sites)
            return sites, of(sites)

        return lax.scan(sweep, sites, jr.split(key, steps + steps // 4))[1][-steps:]

    return jax.vmap(chain)(replica_keys(key, len(starts)), starts)


@eqx.filter_jit
def harmonic_mean(
    key: Key[Array, ""], grid: Grid, kernel: AbstractGibbs, *, num_chains: int, num_steps: int
) -> Estimate:
    """Estimate 1 / Z by the mean of 1 / f, for a model that forbids nothing."""
    key, start_key = jr.split(key)
    path = Softening(grid)
    uniform = jax.vmap(path.sample)(jr.split(start_key, num_chains + _PROBES))

    def term(sites: Sites) -> Array:
        return -grid.log_weight(sites) - path.log_start

    terms = _chains(key, grid, kernel, uniform[:num_chains], num_steps, term)
    return _summary(terms, jax.vmap(term)(uniform[num_chains:]), num_chains * (num_steps * 5 // 4))


@eqx.filter_jit
def half_terms(
    key: Key[Array, ""], grid: Grid, kernel: TreeGibbs, safe: int, num_chains: int, num_steps: int
) -> tuple[Float[Array, "chains steps 2"], Float[Array, "probes 2"]]:
    """Logs of 1 / (f_half × the size of its support), for both halves: along chains, and probes.

    f_half sums f over the other half. Since the symbol `safe` fits anywhere, a half is in its
    support just if it is valid with `safe` on the rest, and those are counted strip by strip.
    """
    chain_key, probe_key = jr.split(key)
    blank = jnp.full(grid.shape, safe, jnp.int8)
    support = grid.mapped(lambda logs: jnp.where(logs > -jnp.inf, 0.0, -jnp.inf))

    def summed_over(key: Array, sites: Sites, half: Array) -> tuple[Sites, Array]:
        sites, log_prob = kernel.redraw(key, grid, sites, half)
        return sites, log_prob - grid.log_weight(sites)

    def probe(key: Array, half: Array) -> tuple[Array, Array]:
        key, other_key = jr.split(key)
        sites, log_uniform = kernel.redraw(key, support, blank, 1 - half)
        return summed_over(other_key, sites, half)[1], log_uniform

    def chain(key: Array) -> Array:
        halves = jnp.arange(2 * (num_steps + num_steps // 4)) % 2
        inputs = jr.split(key, len(halves)), halves
        _, terms = lax.scan(lambda sites, x: summed_over(x[0], sites, x[1]), blank, inputs)
        return terms.reshape(-1, 2)[-num_steps:]

    found = jax.vmap(probe)(jr.split(probe_key, _PROBES), jnp.arange(_PROBES) % 2)
    probes, log_uniform = (values.reshape(-1, 2) for values in found)
    terms = jax.vmap(chain)(replica_keys(chain_key, num_chains))
    return terms + log_uniform[0], probes + log_uniform[0]


def tree_harmonic_mean(
    key: Key[Array, ""],
    grid: Grid,
    kernel: TreeGibbs,
    safe: int,
    *,
    num_chains: int,
    num_steps: int,
) -> Estimate:
    """Estimate 1 / Z by the average of the estimators from both halves."""
    terms, probes = half_terms(key, grid, kernel, safe, num_chains, num_steps)
    return _summary(terms, probes, num_chains * (num_steps * 5 // 4))


@eqx.filter_jit
def source_mean(
    key: Key[Array, ""],
    grid: Grid,
    source: Grid,
    kernel: AbstractGibbs,
    *,
    num_chains: int,
    num_steps: int,
) -> Estimate:
    """Estimate Z over the source's Z, by the mean under `source` of the field that `grid` adds."""
    key, draw_key = jr.split(key)
    added = Grid(*grid.shape, log_field=np.zeros(grid.alphabet)).times(
        jnp.where(source.log_field > -jnp.inf, grid.log_field - source.log_field, 0)
    )
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), source, grid)
    (starts, probes), (logs, _), _ = jax.vmap(
        lambda key, grid: draw(key, grid, num_chains, _PARTICLES)
    )(jr.split(draw_key), both)
    terms = _chains(key, source, kernel, starts, num_steps, added.log_weight)
    sweeps = num_chains * (num_steps * 5 // 4)
    return _summary(terms, jax.vmap(added.log_weight)(probes), sweeps, logs > -jnp.inf)
