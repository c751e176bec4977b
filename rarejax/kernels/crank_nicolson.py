"""The autoregressive proposal (Neal, 1998): preconditioned Crank–Nicolson (Cotter et al., 2013)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Key

from ..core import trees
from ..core.keys import as_key
from ..core.noise import normal, second_key, uniform
from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo
from .metropolis import flatten_reals


class CrankNicolson(AbstractKernel):
    """Propose `sqrt(1 - ω²) x + ω noise`, which is reversible for N(0, I).

    On a Gaussian base only the factor decides acceptance, so steps need not shrink with dimension.

    Args:
        step_size: ω, in (0, 1].
        spread: Each step multiplies ω by a random factor between `1 / spread` and `spread`, which
            helps where regions of the target need different steps.
    """

    step_size: Float[Array, ""]
    spread: Float[Array, ""]

    def __init__(self, step_size: ArrayLike = 1.0, spread: ArrayLike = 1.0):
        if isinstance(step_size, int | float) and not 0 < step_size <= 1:
            raise ValueError(f"`step_size` is {step_size}, outside (0, 1].")
        self.step_size = jnp.asarray(step_size, float)
        self.spread = jnp.asarray(spread, float)

    reversible = True

    def rescaled(self, factor: Float[Array, ""]) -> "CrankNicolson":
        return eqx.tree_at(lambda kernel: kernel.step_size, self, self.step_size * factor)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        key = as_key(key)
        jitter, chance = uniform(second_key(key), (2,))
        size = jnp.minimum(self.step_size * self.spread ** (2 * jitter - 1), 1)
        old, restore = point.position, lambda vector: vector
        if not eqx.is_inexact_array(old):
            old, restore = flatten_reals(old)
        new = jnp.sqrt(1 - size**2) * old + size * normal(key, old.shape)
        proposal = target(restore(new))
        gain = proposal.log_factor - point.log_factor
        if not target.gaussian:
            gain += proposal.log_base - point.log_base + 0.5 * jnp.sum((new - old) * (new + old))
        accepted = jnp.log(chance) < gain
        info = StepInfo(accepted.astype(float), proposal.cost)
        return trees.select(accepted, proposal, point), info


def mixed_steps() -> CrankNicolson:
    """The kernel of the one-call functions. Failure regions differ in the steps they bear."""
    return CrankNicolson(1.0, spread=1.5)
