"""What every Markov transition provides."""

import abc

import equinox as eqx
from jaxtyping import Array, Float, Key

from ..core.cost import Cost
from ..core.path import AbstractTarget, Point


class StepInfo(eqx.Module):
    """Diagnostics of one step, kept apart from the chain's state."""

    acceptance: Float[Array, ""]  # The share of its proposals that were accepted.
    cost: Cost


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
