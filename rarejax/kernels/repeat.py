"""Several updates as one transition."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from ..core.cost import Cost
from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo


class Repeat(AbstractKernel):
    """Apply `kernel` `times` times. The count is an array, so changing it does not recompile."""

    kernel: AbstractKernel
    times: Int[Array, ""]

    def __init__(self, kernel: AbstractKernel, times: ArrayLike):
        self.kernel = kernel
        self.times = jnp.asarray(times, jnp.int32)

    @property
    def reversible(self) -> bool:
        return self.kernel.reversible

    def reversal(self) -> "Repeat":
        return Repeat(self.kernel.reversal(), self.times)

    def rescaled(self, factor: Float[Array, ""]) -> "Repeat":
        return eqx.tree_at(lambda repeat: repeat.kernel, self, self.kernel.rescaled(factor))

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        def update(i: Array, carry: tuple[Point, StepInfo]) -> tuple[Point, StepInfo]:
            point, total = carry
            point, info = self.kernel.step(jr.fold_in(key, i), point, target)
            acceptance = total.acceptance + info.acceptance / self.times
            return point, StepInfo(acceptance, total.cost + info.cost)

        return lax.fori_loop(0, self.times, update, (point, StepInfo(jnp.zeros(()), Cost.of(0))))
