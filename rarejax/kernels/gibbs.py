"""Gibbs sampling (Geman and Geman, 1984): draws from conditional distributions."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Key, PyTree, Shaped

from ..core import trees
from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo
from .metropolis import log_gain

Conditional = Callable[[Key[Array, ""], PyTree, Int[Array, ""], AbstractTarget], PyTree]


class Gibbs(AbstractKernel):
    """Redraw each block in turn from its conditional law. The reversal sweeps backwards.

    Args:
        conditional: `conditional(key, position, block, target)` gives the position with that block
            redrawn. A block may be one site or many. On a path, `target.eta` is the stage.
        num_blocks: Blocks are numbered from 0. The number arrives as a traced integer.
    """

    conditional: Conditional
    num_blocks: int = eqx.field(static=True)
    backwards: Bool[Array, ""]

    def __init__(self, conditional: Conditional, num_blocks: int):
        if num_blocks < 1:
            raise ValueError(f"`num_blocks` is {num_blocks}. It must be at least 1.")
        self.conditional, self.num_blocks = conditional, num_blocks
        self.backwards = jnp.asarray(False)

    @property
    def reversible(self) -> bool:
        return self.num_blocks == 1

    def reversal(self) -> "Gibbs":
        return eqx.tree_at(lambda gibbs: gibbs.backwards, self, ~self.backwards)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        def update(i: Array, position: PyTree) -> PyTree:
            block = jnp.where(self.backwards, self.num_blocks - 1 - i, i)
            return self.conditional(jr.fold_in(key, i), position, block, target)

        point = target(lax.fori_loop(0, self.num_blocks, update, point.position))
        return point, StepInfo(jnp.ones(()), point.cost)


class DiscreteGibbs(AbstractKernel):
    """Redraw an array from a list of all its possible values, by evaluating the target at each.

    `Sweep(DiscreteGibbs([-1, 1]))` is single-site Gibbs sampling of spins. For blocks, list every
    joint value as a row, and give the sweep its blocks.
    """

    values: Shaped[Array, "values ..."]

    def __init__(self, values: ArrayLike | list):
        self.values = jnp.asarray(values)

    reversible = True

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        old = point.position
        if not eqx.is_array(old) or self.values.size != len(self.values) * old.size:
            raise ValueError(
                f"`values` has shape {self.values.shape}, which is no list of values for the "
                f"position {eqx.tree_pformat(old)}. For one site at a time, wrap this in `Sweep`."
            )
        options = jax.vmap(target)(self.values.reshape(-1, *old.shape).astype(old.dtype))
        possible = options.log_density > -jnp.inf
        best = trees.index(options, jnp.argmax(options.log_density))
        choice = jr.categorical(key, jax.vmap(log_gain, (0, None))(options, best))
        point = trees.select(jnp.any(possible), trees.index(options, choice), point)
        return point, StepInfo((jnp.sum(possible) > 1).astype(float), options.cost.total())
