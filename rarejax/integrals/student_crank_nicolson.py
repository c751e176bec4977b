"""The t-preconditioned Crank–Nicolson kernel (Grumitt, Karamanis and Seljak, 2024) on a mixture."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Key

from ..core import trees
from ..core.noise import normal
from ..core.path import AbstractTarget, Point
from ..kernels.base import AbstractKernel, StepInfo
from .envelope import Envelope

_JUMP_SHARE = 0.25  # Independent draws, which carry chains between modes but seldom land early on.
_JITTER = 4.0  # Steps range from this factor above `step_size` to its square below, as in a funnel.


class StudentCrankNicolson(AbstractKernel):
    """Reversible for any stage of an `EnvelopePath`, by proposals reversible for its envelope.

    Student's t is a normal of random scale. A local move draws the component and the scale given
    the position, and takes a Crank–Nicolson step in that normal. A jump draws all three afresh.
    The acceptance that it reports is that of local moves, on average, since only they can be tuned.
    """

    step_size: Float[Array, ""]

    reversible = True

    def rescaled(self, factor: Float[Array, ""]) -> "StudentCrankNicolson":
        return eqx.tree_at(lambda kernel: kernel.step_size, self, self.step_size * factor)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        envelope: Envelope = target.path.envelope  # type: ignore[attr-defined]
        dim, freedom = len(point.position), envelope.freedom
        # One call of the generator, since each one is a large part of what is compiled.
        noise, radial_noise, scale_noise, rest = jnp.split(
            normal(key, 2 * dim + freedom + 4), [dim, 2 * dim, 2 * dim + freedom]
        )
        kind, pick, jitter, chance = ndtr(rest)
        jump = kind < _JUMP_SHARE
        log_odds = jnp.where(jump, envelope.log_weights, point.memo.log_parts)
        part = jnp.sum(jnp.cumsum(jax.nn.softmax(log_odds))[:-1] < pick)
        old = jnp.where(jump, 0, point.memo.variates[part])
        chi_square = jnp.sum(scale_noise**2) + jnp.where(jump, 0, jnp.sum(radial_noise**2))
        scale = jnp.sqrt((freedom + jnp.sum(old**2)) / chi_square)
        local_size = jnp.minimum(self.step_size * _JITTER ** (1 - 3 * jitter**1.5), 1)
        size = jnp.where(jump, 1, local_size)
        new = jnp.sqrt(1 - size**2) * old + size * scale * noise
        proposal = target(envelope.position(new, part)[0])
        accepted = jnp.log(chance) < proposal.log_factor - point.log_factor
        moved = accepted & ~jump & jnp.any(proposal.position != point.position)
        info = StepInfo(moved / (1 - _JUMP_SHARE), proposal.cost)
        return trees.select(accepted, proposal, point), info
