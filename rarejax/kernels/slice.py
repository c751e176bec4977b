"""Slice sampling of real numbers (Neal, 2003)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from ..core import trees
from ..core.cost import Cost
from ..core.noise import normal
from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo
from .metropolis import flatten_reals, log_gain

_MAX_SHRINKS = 100  # Giving up is as likely in reverse, so it keeps the target too.


class Slice(AbstractKernel):
    """Slice sampling along a random direction, by stepping out and then shrinking.

    `Sweep(Slice())` goes along each axis in turn. The acceptance reported is one over the number
    of points tried while shrinking.

    Args:
        width: Of the first interval and of each step out. Too large costs a logarithm of the
            excess, and too small costs its ratio.
        max_steps: Limit on the steps out, both ways together.
    """

    width: Float[Array, ""]
    max_steps: Int[Array, ""]

    def __init__(self, width: ArrayLike = 1.0, *, max_steps: ArrayLike = 64):
        if isinstance(width, int | float) and not width > 0:
            raise ValueError(f"`width` is {width}. It must be positive.")
        if isinstance(max_steps, int) and max_steps < 0:
            raise ValueError(f"`max_steps` is {max_steps}. It cannot be negative.")
        self.width, self.max_steps = jnp.asarray(width, float), jnp.asarray(max_steps, jnp.int32)

    reversible = True

    def rescaled(self, factor: Float[Array, ""]) -> "Slice":
        return eqx.tree_at(lambda kernel: kernel.width, self, self.width * factor)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        direction_key, setup_key, shrink_key = jr.split(key, 3)
        origin, restore = flatten_reals(point.position)
        direction = normal(direction_key, origin.shape)
        direction *= self.width / jnp.maximum(jnp.linalg.norm(direction), 1e-30)
        height, offset, split = jr.uniform(setup_key, (3,))

        def probe(distance: Array) -> tuple[Point, Array]:
            new = target(restore(origin + (distance * direction).astype(origin.dtype)))
            return new, log_gain(new, point) > jnp.log(height)

        def step_out(end: Array, stride: Array, allowed: Array) -> tuple[Array, Cost]:
            def extend(carry: tuple) -> tuple:
                end, left, cost = carry
                new, inside = probe(end)
                return end + inside * stride, jnp.where(inside, left - 1, 0), cost + new.cost

            end, _, cost = lax.while_loop(lambda c: c[1] > 0, extend, (end, allowed, Cost.of(0)))
            return end, cost

        # The limit is divided at random, or the interval would depend on where in it we began.
        leftwards = jnp.minimum((split * (self.max_steps + 1)).astype(jnp.int32), self.max_steps)
        ends, costs = jax.vmap(step_out)(
            jnp.stack([-offset, 1 - offset]),
            jnp.array([-1.0, 1.0]),
            jnp.stack([leftwards, self.max_steps - leftwards]),
        )

        def shrink(carry: tuple) -> tuple:
            tries, _, (low, high), _, cost = carry
            distance = low + (high - low) * jr.uniform(jr.fold_in(shrink_key, tries))
            new, inside = probe(distance)
            ends = jnp.where(distance < 0, distance, low), jnp.where(distance < 0, high, distance)
            return tries + 1, inside, ends, new, cost + new.cost

        start = (jnp.zeros((), jnp.int32), jnp.asarray(False), tuple(ends), point, costs.total())
        tries, found, _, new, cost = lax.while_loop(
            lambda carry: ~carry[1] & (carry[0] < _MAX_SHRINKS), shrink, start
        )
        moved = found & jnp.any(flatten_reals(new.position)[0] != origin)
        return trees.select(found, new, point), StepInfo(moved / tries.astype(float), cost)
