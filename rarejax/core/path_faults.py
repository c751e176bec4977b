"""Mistakes in a path that a few evaluations of it show."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PyTree

from .keys import as_key
from .path import AbstractPath

_DRAWS = 16
_ROUNDING = 1e-4  # Relative. Two ways to compute one log density in float32 differ by less.

FAULTS = (
    "The path's `log_base` depends on `eta`. Estimators compare stages by `log_factor` alone, so "
    "put everything that changes there: `Point.of(x, 0.0, log_density)` is always right.",
    "The path says that it is `nested`, but a position has zero density at one stage and not at a "
    "later one. Set `nested = False`, and use `linked_importance` or `bridge_sampling`.",
    "The path's `move` does not give the `log_factor` that `evaluate` gives at the new stage.",
    "The path says that it is `gaussian`, but its `log_base` is not -|x|²/2. "
    "Set `gaussian = False`.",
    "The path's `sample` gives positions that have zero density at its start.",
)


def differ(a: Array, b: Array) -> Bool[Array, "..."]:
    """Whether two log densities differ by more than rounding."""
    return ~jnp.isclose(a, b, rtol=_ROUNDING, atol=_ROUNDING)


def faults_at(
    path: AbstractPath, positions: PyTree, etas: Float[Array, " stages"]
) -> Bool[Array, " faults"]:
    """Which of the first four `FAULTS` these positions show at these rising stages."""

    def at(position: PyTree) -> tuple[Array, Array, Array]:
        points = jax.lax.map(lambda eta: path.evaluate(position, eta), etas)
        usable = points.cost.nans == 0
        alive, held = (
            usable & (points.log_density > -jnp.inf),
            usable & (points.log_factor > -jnp.inf),
        )
        first = jax.tree.map(lambda leaf: leaf[jnp.argmax(alive)], points)
        changes = alive.any() & held & differ(points.log_base, first.log_base)
        revived = alive & (jnp.cumsum(usable & ~alive) > 0) & path.nested
        stale = jnp.zeros((), bool)
        if type(path).move is not AbstractPath.move:
            moved = jax.lax.map(lambda eta: path.move(first, eta).log_factor, etas)
            stale = alive.any() & jnp.any(usable & differ(moved, points.log_factor))
        squares = sum(jnp.sum(leaf.astype(float) ** 2) for leaf in jax.tree.leaves(position))
        found = jnp.stack([changes.any(), revived.any(), stale])
        return found, alive.any(), jnp.stack([first.log_base, -squares / 2])

    found, alive, bases = jax.vmap(at)(positions)
    base, normal = bases.T
    constant = (base - normal)[jnp.argmax(alive)]
    not_normal = path.gaussian & jnp.any(alive & differ(base, normal + constant))
    return jnp.append(found.any(0), not_normal)


@eqx.filter_jit
def quick_faults(path: AbstractPath) -> Bool[Array, " faults"]:
    """Which `FAULTS` a few draws from the start show, there, at the end and in between."""
    positions = jax.vmap(path.sample)(jr.split(as_key(0), _DRAWS))
    start, end = jnp.asarray(path.start, float), jnp.asarray(path.end, float)
    between = start + (end - start) * jnp.array([0.1, 0.5])
    between = jnp.where(jnp.isfinite(between), between, path.midpoint(start, end))
    points = jax.vmap(path.at(start))(positions)
    outside = jnp.any((points.log_density == -jnp.inf) & (points.cost.nans == 0))
    return jnp.append(faults_at(path, positions, jnp.hstack([start, between, end])), outside)
