"""Noises that have a level, so that a rare failure can be made common and then rare again."""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key, PyTree

from .noise import normal


class AbstractNoise(eqx.Module):
    """A family of laws. Level 1 is the true one, and a higher level is noisier.

    A *state* is a pytree from which the noise at a level follows. Every method takes a batch of
    states, along the leading axis of each leaf.

    Attributes:
        crossing: The size of a step to another level, as a share of that of a move within one.
        stride: The factor by which a pilot raises the level while it looks for failures.
    """

    crossing: ClassVar[float]
    stride: ClassVar[float]

    @abc.abstractmethod
    def quiet(self, count: int) -> PyTree:
        """States with no noise at all."""

    @abc.abstractmethod
    def step(
        self,
        key: Key[Array, ""],
        states: PyTree,
        start: Float[Array, ""],
        end: Float[Array, ""],
        sizes: Float[Array, " count"],
    ) -> tuple[PyTree, Bool[Array, " count"]]:
        """Random steps from level `start` to level `end`, and which of them a test could notice.

        Each size is the share of the noise to renew, and a size of 1 makes a fresh draw. The step
        back must be this one's reversal: with p the law at a level, p_start(x) K(x → y) equals
        p_end(y) K(y → x). So a step within one level is a reversible move. Further keys may be
        split from `key`, or taken as `beside(key, 0, number)`.
        """

    @abc.abstractmethod
    def seen(self, states: PyTree, level: Float[Array, ""]) -> Any:
        """What a failure test is given."""

    @property
    @abc.abstractmethod
    def highest(self) -> float:
        """The level beyond which more noise is pointless."""

    def up_to(self, level: Any) -> Self:
        """This noise, with states that have room for any level up to this one."""
        return self

    def holds(self, level: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether states have that room."""
        return jnp.asarray(True)


class NormalNoise(AbstractNoise):
    """`dim` independent normals, whose standard deviation is the level.

    A state is a standard normal vector. A step is the autoregressive move of Neal (1998), known as
    preconditioned Crank–Nicolson (Cotter et al., 2013). A step to another level makes a move of
    half the usual size, so that it can be undone even where more noise cures a failure.
    """

    dim: int = eqx.field(static=True)
    crossing: ClassVar[float] = 0.5
    stride: ClassVar[float] = 1.25

    def __check_init__(self) -> None:
        if self.dim < 1:
            raise ValueError(f"`dim` is {self.dim}. The noise needs at least one component.")

    def quiet(self, count: int) -> Float[Array, "count dim"]:
        return jnp.zeros((count, self.dim))

    def step(
        self,
        key: Key[Array, ""],
        states: Float[Array, "count dim"],
        start: Float[Array, ""],
        end: Float[Array, ""],
        sizes: Float[Array, " count"],
    ) -> tuple[Float[Array, "count dim"], Bool[Array, " count"]]:
        new = jnp.sqrt(1 - sizes**2)[:, None] * states + sizes[:, None] * normal(key, states.shape)
        return new, jnp.ones(len(sizes), bool)

    def seen(self, states: Float[Array, "count dim"], level: Float[Array, ""]) -> Any:
        return level * states

    @property
    def highest(self) -> float:
        return math.sqrt(2 * 100 * math.log(10)) * 4  # An event at 1e-100 is then at σ / 4.
