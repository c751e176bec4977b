"""The continuous mixture: a Gaussian whose centre is spread evenly over a sphere."""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Key

from ..core.noise import normal
from .base import AbstractProposal

_SWITCH = 16.0
# Debye's polynomials u_k(p) / p^k, as coefficients in p² from the highest power, over a divisor.
_DEBYE = (
    ((-5, 3), 24),
    ((385, -462, 81), 1152),
    ((-425425, 765765, -369603, 30375), 414720),
    ((185910725, -446185740, 349922430, -94121676, 4465125), 39813120),
)


def log_sphere_mean(dim: int, squared: Float[Array, "..."]) -> Float[Array, "..."]:
    """log E exp(t u₁), for u uniform on the unit sphere in `dim` dimensions, given t².

    That mean is Γ(ν + 1) (2/t)^ν I_ν(t) with ν = dim/2 - 1. It comes from the power series where
    ν and t are both small, and otherwise from Debye's expansion, arranged so that no large terms
    cancel in float32.
    """
    order = dim / 2 - 1
    small = order**2 + squared < _SWITCH**2
    far = jnp.where(small, _SWITCH**2, squared)
    radius = jnp.sqrt(order**2 + far)
    excess = far / (radius + order)
    base, floor = max(2 * order, 1), max(order, 1)
    constant = math.lgamma(order + 1) + order * (1 + math.log(2 / base))
    constant -= 0.5 * math.log(2 * math.pi * floor)
    corrections = sum(
        jnp.polyval(jnp.array([c / divisor for c in coefficients]), (order / radius) ** 2)
        * radius ** -(k + 1)
        for k, (coefficients, divisor) in enumerate(_DEBYE)
    )
    debye = (
        constant
        + excess
        - order * jnp.log1p((excess + (2 * order - base)) / base)
        - 0.5 * jnp.log1p((excess + (order - floor)) / floor)
        + jnp.log1p(corrections)
    )
    if order >= _SWITCH:
        return debye
    near, series = jnp.where(small, squared, 0), jnp.zeros_like(squared)
    for k in range(30, 0, -1):
        series = (1 + series) * near / (4 * k * (order + k))
    return jnp.where(small, jnp.log1p(series), debye)


class Sphere(AbstractProposal):
    """N(c, I), with c uniform on the sphere of this `radius` about `offset * axis`.

    The sphere lies in the hyperplane across `axis`, as the words of one weight do across the
    all-ones direction. Tuning moves the offset and the radius, and leaves the axis alone.
    """

    axis: Float[Array, " dim"]
    offset: Float[Array, ""]
    radius: Float[Array, ""]
    dim: int = eqx.field(static=True)

    def __init__(self, axis: ArrayLike, offset: ArrayLike, radius: ArrayLike):
        axis = jnp.asarray(axis, float)
        if axis.ndim != 1 or len(axis) < 2:
            raise ValueError(f"`axis` has shape {axis.shape}. It must be a vector of 2 or more.")
        self.axis, self.dim = axis / jnp.linalg.norm(axis), len(axis)
        self.offset, self.radius = jnp.asarray(offset, float), jnp.asarray(radius, float)

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        direction_key, key = jr.split(key)
        direction = normal(direction_key, self.dim)
        direction -= self.axis * jnp.sum(direction * self.axis)
        centre = self.offset * self.axis + self.radius * direction / jnp.linalg.norm(direction)
        return centre + normal(key, self.dim)

    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        axis = lax.stop_gradient(self.axis)
        along = jnp.sum(points * axis, axis=1)
        across = jnp.sum((points - along[:, None] * axis) ** 2, axis=1)
        ring = log_sphere_mean(self.dim - 1, self.radius**2 * across) - self.radius**2 / 2
        return self.offset * (along - self.offset / 2) + ring

    def projected(self) -> Self:
        axis = self.axis / jnp.linalg.norm(self.axis)  # An optimizer may have decayed it.
        return eqx.tree_at(lambda s: (s.axis, s.radius), self, (axis, jnp.abs(self.radius)))
