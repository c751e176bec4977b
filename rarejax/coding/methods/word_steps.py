"""Steps for chains whose state holds a random word.

The word is encoded from the signs of the state's last variates. One changed sign changes about
half its parity bits, so even a small step makes a new word. If a failure needs certain bit values,
nearly all such steps would be refused. So most steps move the noise alone.
"""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, Key

from ...core.path import AbstractTarget, Point
from ...kernels.base import AbstractKernel, StepInfo
from ...kernels.crank_nicolson import mixed_steps
from ..failure import DecodingFailure

# The share of steps that move the word too. If all of them are refused, a quarter of the work is
# lost, and the step size can still be tuned to its usual acceptance.
WORD_MOVES = 0.25


def with_word_of(old: Array, new: Array, noise_dim: int, kept: Bool[Array, "..."]) -> Array:
    """The states `new`, with the word of `old` in those that are `kept`."""
    return jnp.where(kept[..., None] & (jnp.arange(new.shape[-1]) >= noise_dim), old, new)


class _GivenWord(AbstractTarget):
    target: AbstractTarget
    old: Float[Array, " dim"]
    kept: Bool[Array, ""]
    noise_dim: int = eqx.field(static=True)
    gaussian: bool = eqx.field(static=True, default=True)

    def __call__(self, position: Float[Array, " dim"]) -> Point:
        return self.target(with_word_of(self.old, position, self.noise_dim, self.kept))


class _WordSteps(AbstractKernel):
    """A random choice between two Crank–Nicolson steps, each reversible on a Gaussian base."""

    kernel: AbstractKernel
    noise_dim: int = eqx.field(static=True)

    reversible = True

    def rescaled(self, factor: Float[Array, ""]) -> "_WordSteps":
        return _WordSteps(self.kernel.rescaled(factor), self.noise_dim)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        assert target.gaussian
        choice_key, key = jr.split(key)
        kept = jr.uniform(choice_key) >= WORD_MOVES
        given = _GivenWord(target, point.position, kept, self.noise_dim)
        return self.kernel.step(key, point, given)


def kernel_for(event: DecodingFailure, steps: AbstractKernel | None = None) -> AbstractKernel:
    """Crank–Nicolson `steps` that suit this event's state; by default `mixed_steps`."""
    steps = steps or mixed_steps()
    return steps if event.encoder is None else _WordSteps(steps, event.noise_dim)
