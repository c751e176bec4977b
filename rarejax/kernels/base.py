"""What every Markov transition provides."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Key

from ..core.cost import Cost
from ..core.path import AbstractTarget, Point


class StepInfo(eqx.Module):
    """Diagnostics of one step, kept apart from the chain's state."""

    acceptance: Float[Array, ""]  # The share of its proposals that were accepted.
    cost: Cost

    def __init__(self, acceptance: ArrayLike, cost: Cost):
        """`acceptance` may also say of each proposal whether it was accepted."""
        if not isinstance(cost, Cost):
            raise TypeError(f"`cost` got {type(cost).__name__}. Pass the proposed point's `cost`.")
        shares = jnp.asarray(acceptance, float)
        self.acceptance, self.cost = shares.mean() if shares.ndim else shares, cost


class AbstractKernel(eqx.Module):
    """A pure transition for one chain that leaves a target invariant."""

    @abc.abstractmethod
    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        """Move from `point`, which `target` evaluated."""

    @property
    @abc.abstractmethod
    def reversible(self) -> bool:
        """Whether the kernel is its own reversal."""

    def reversal(self) -> "AbstractKernel":
        """The kernel R with p(x) T(x → y) = p(y) R(y → x)."""
        if not self.reversible:
            raise NotImplementedError(f"{type(self).__name__} must define `reversal`.")
        return self

    def rescaled(self, factor: Float[Array, ""]) -> "AbstractKernel":
        """The kernel with its step size multiplied by `factor`, if it has one."""
        return self
