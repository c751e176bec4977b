"""Metropolis–Hastings updates (Metropolis et al., 1953; Hastings, 1970)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Key, PyTree

from ..core import trees
from ..core.noise import normal
from ..core.path import AbstractTarget, Point
from .base import AbstractKernel, StepInfo


def log_gain(new: Point, old: Point) -> Float[Array, ""]:
    """The log ratio of two densities, part by part so that a large base costs no precision."""
    gain = (new.log_base - old.log_base) + (new.log_factor - old.log_factor)
    return jnp.where(new.log_density > -jnp.inf, gain, -jnp.inf)


def flatten_reals(position: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """A position as one vector, with the way back, for kernels that move through real space."""
    vector, restore = ravel_pytree(position)
    if not all(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(position)):
        raise ValueError(
            f"This kernel moves real numbers, but the position is {eqx.tree_pformat(position)}. "
            "Make it floating-point, or apply the kernel to its real part with `Block`."
        )
    return vector, restore


def _decide(key: Array, old: Point, new: Point, correction: ArrayLike) -> tuple[Point, StepInfo]:
    accepted = jnp.log(jr.uniform(key)) < log_gain(new, old) + correction
    return trees.select(accepted, new, old), StepInfo(accepted.astype(float), new.cost)


class MetropolisHastings(AbstractKernel):
    """Any proposal, accepted so that the target is preserved. `Sweep` applies it by blocks.

    Args:
        propose: `propose(key, position)` gives a new position.
        log_proposal: `log_proposal(new, old)` is the log density of proposing `new` from `old`.
            Leave it out only if the proposal is symmetric.
    """

    propose: Callable[[Key[Array, ""], PyTree], PyTree]
    log_proposal: Callable[[PyTree, PyTree], Float[Array, ""]] | None = None

    reversible = True

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        proposal_key, choice_key = jr.split(key)
        old = point.position
        new = self.propose(proposal_key, old)
        correction = jnp.zeros(())
        if self.log_proposal is not None:
            correction = jnp.sum(self.log_proposal(old, new) - self.log_proposal(new, old))
        return _decide(choice_key, point, target(new), correction)


class RandomWalk(AbstractKernel):
    """Metropolis with Gaussian steps. `step_size` is one number, or one for each coordinate."""

    step_size: Float[Array, "..."]

    def __init__(self, step_size: ArrayLike = 1.0):
        if isinstance(step_size, int | float) and not step_size > 0:
            raise ValueError(f"`step_size` is {step_size}. It must be positive.")
        self.step_size = jnp.asarray(step_size, float)

    reversible = True

    def rescaled(self, factor: Float[Array, ""]) -> "RandomWalk":
        return RandomWalk(self.step_size * factor)

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        noise_key, choice_key = jr.split(key)
        old, restore = flatten_reals(point.position)
        new = old + (self.step_size * normal(noise_key, old.shape)).astype(old.dtype)
        return _decide(choice_key, point, target(restore(new)), 0.0)
