"""Run Markov chains and keep their states."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, Key, PyTree

from ..core.arguments import checked
from ..core.cost import Cost
from ..core.noise import replica_keys
from ..core.path import AbstractTarget, Density, Point
from .base import AbstractKernel
from .repeat import Repeat


class Chains(eqx.Module):
    """States of several chains. Each leaf of `positions` has leading axes of chains and draws."""

    positions: PyTree
    log_density: Float[Array, "chains draws"]
    acceptance: Float[Array, " chains"]
    cost: Cost

    def _each(self, diagnostic: Callable[[Array], Array]) -> PyTree:
        return jax.tree.map(lambda leaf: jax.jit(diagnostic)(leaf.astype(float)), self.positions)

    def effective_sample_size(self) -> PyTree:
        """For each coordinate, how many independent draws all the chains together are worth."""
        from blackjax.diagnostics import effective_sample_size

        return self._each(effective_sample_size)

    def r_hat(self) -> PyTree:
        """For each coordinate, the rank-normalized split R-hat. Above 1.01, run for longer."""
        from blackjax.diagnostics import rhat

        return self._each(rhat)


@checked
@eqx.filter_jit
def sample_chain(
    key: Key[Array, ""],
    target: AbstractTarget | Callable[[PyTree], Float[Array, ""]],
    kernel: AbstractKernel,
    starts: PyTree,
    *,
    num_draws: int,
    burn_in: int = 0,
    thin: int = 1,
) -> Chains:
    """Run one chain from each of `starts`, whose leaves have a leading axis of chains.

    `target` is a log density, or a stage of a path. Each chain takes `burn_in` steps, and then
    keeps every `thin`-th state until it has `num_draws`.

    >>> from rarejax.kernels import RandomWalk
    >>> chains = sample_chain(
    ...     0, lambda x: -((x - 3) ** 2) / 2, RandomWalk(2.0), jnp.zeros(4), num_draws=1000
    ... )
    >>> chains.positions.shape, round(float(chains.positions.mean()))
    ((4, 1000), 3)
    """
    if num_draws < 1 or burn_in < 0 or thin < 1:
        raise ValueError(
            f"`num_draws` is {num_draws}, `thin` is {thin} and `burn_in` is {burn_in}. "
            "The first two must be at least 1, and the last at least 0."
        )
    counts = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or () in counts:
        raise ValueError(
            f"`starts` is {eqx.tree_pformat(starts)}, but all its leaves need the same leading "
            "axis, of chains. For one chain, pass `position[None]`."
        )
    density = target if isinstance(target, AbstractTarget) else Density(target)

    def draw(point: Point, inputs: tuple[Array, Array]) -> tuple[Point, tuple]:
        point, info = Repeat(kernel, inputs[1]).step(inputs[0], point, density)
        return point, (point.position, point.log_density, info)

    def chain(key: Array, start: PyTree) -> Chains:
        first, steps = density(start), jnp.full(num_draws, thin).at[0].add(burn_in)
        _, (positions, log_density, infos) = lax.scan(
            draw, first, (jr.split(key, num_draws), steps)
        )
        acceptance = jnp.average(infos.acceptance, weights=steps)
        return Chains(positions, log_density, acceptance, infos.cost.total() + first.cost)

    chains = jax.vmap(chain)(replica_keys(key, counts.pop()[0]), starts)
    return eqx.tree_at(lambda chains: chains.cost, chains, chains.cost.total())
