"""Importance distributions for standard normal noise."""

import abc
import math
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Key

from ..core.noise import normal

# A Gaussian narrower than sqrt(1/2) gives weights of infinite variance; tuning stops short.
LEAST_SCALE = 0.72


class AbstractProposal(eqx.Module):
    """A normalized density q that can be sampled. Its float arrays are what tuning adjusts."""

    if TYPE_CHECKING:  # mypy would take an abstract variable for a field.
        dim = 0
    else:
        dim: eqx.AbstractVar[int]

    @abc.abstractmethod
    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        """One draw."""

    @abc.abstractmethod
    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        """log q - log N(0, I) for a batch, computed without forming either large term."""

    def log_ratio(self, point: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.log_ratios(point[None])[0]

    def log_density(self, point: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.log_ratio(point) - 0.5 * (jnp.sum(point**2) + self.dim * math.log(2 * math.pi))

    def projected(self) -> Self:
        """The nearest proposal that is safe to use. Tuning keeps every step within these."""
        return self


def at_least(values: Array, least: float) -> Array:
    """Unlike `jnp.maximum`, it leaves the whole gradient to a value that is at the bound."""
    return jnp.where(values >= least, values, least)


def log_stretch(squares: Array, count: int, log_scale: Array) -> Array:
    """log N(0, scale²) - log N(0, 1) in `count` dimensions, given the sum of squares."""
    return -0.5 * jnp.expm1(-2 * log_scale) * squares - count * log_scale


class Gaussian(AbstractProposal):
    """N(shift, scale²), with one scale or one for each coordinate."""

    shift: Float[Array, " dim"]
    log_scale: Float[Array, "..."]
    dim: int = eqx.field(static=True)

    def __init__(self, shift: ArrayLike, scale: ArrayLike = 1.0):
        self.shift = jnp.atleast_1d(jnp.asarray(shift, float))
        self.log_scale = jnp.log(jnp.asarray(scale, float))
        self.dim = len(self.shift)

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        return self.shift + jnp.exp(self.log_scale) * normal(key, self.dim)

    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        stretch = log_stretch((points - self.shift) ** 2, 1, self.log_scale)
        return jnp.sum(self.shift * (points - self.shift / 2) + stretch, axis=1)

    def projected(self) -> Self:
        least = at_least(self.log_scale, math.log(LEAST_SCALE))
        return eqx.tree_at(lambda gaussian: gaussian.log_scale, self, least)


class Defensive(AbstractProposal):
    """A proposal with a fixed share of a `guard`, by default the noise's own law.

    No weight then exceeds the guard's by more than `1 / share`. Tuning leaves the guard alone.
    """

    proposal: AbstractProposal
    guard: AbstractProposal
    share: float = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __init__(
        self, proposal: AbstractProposal, guard: AbstractProposal | None = None, share: float = 0.1
    ):
        if not 0 < share < 1:
            raise ValueError(f"The guard's share is {share}, outside (0, 1).")
        self.proposal, self.share, self.dim = proposal, share, proposal.dim
        self.guard = Gaussian(jnp.zeros(self.dim)) if guard is None else guard

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        choice_key, key = jr.split(key)
        guarding = jr.uniform(choice_key) < self.share
        return jnp.where(guarding, self.guard.sample(key), self.proposal.sample(key))

    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        guard = jax.tree.map(lax.stop_gradient, self.guard)
        return jnp.logaddexp(
            math.log1p(-self.share) + self.proposal.log_ratios(points),
            math.log(self.share) + guard.log_ratios(points),
        )

    def projected(self) -> Self:
        return eqx.tree_at(lambda defensive: defensive.proposal, self, self.proposal.projected())
