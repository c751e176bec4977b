"""The path that raises a likelihood to a growing power."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Key, PyTree

from .cost import Cost
from .noise import normal
from .path import AbstractPath, Point, one_number


class _Normal(eqx.Module):
    dim: int = eqx.field(static=True)

    def __call__(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        return normal(key, self.dim)


def _log_normal(position: Float[Array, " dim"]) -> Float[Array, ""]:
    return -0.5 * jnp.sum(position**2)


class Tempering(AbstractPath):
    """`base(x) * likelihood(x)^eta`. Estimators give the likelihood's mean under the base.

    Positions are any pytree. A point's memo is its log likelihood, so changing stage is free. The
    likelihood may be zero; stage 0 is then still the whole base, and the jump that follows is one
    that thermodynamic integration cannot see, and flags.

    Args:
        sample_base: From a key to an exact draw of the base.
        log_base: The base's log density, up to a constant.
        log_likelihood: From a position to a number, or `-inf`. Keep its parameters in a Module or
            a `jax.tree_util.Partial`, and new values of them do not recompile.
    """

    sample_base: Callable[[Key[Array, ""]], PyTree]
    log_base: Callable[[PyTree], Float[Array, ""]]
    log_likelihood: Callable[[PyTree], Float[Array, ""]]
    start = 0.0
    end = 1.0
    nested = True
    smooth = True

    @staticmethod
    def from_gaussian(log_likelihood: Callable[[Array], Array], dim: int) -> "Tempering":
        """The path whose base is N(0, I) on `dim` numbers."""
        return Tempering(_Normal(dim), _log_normal, log_likelihood)

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.log_base is _log_normal

    def sample(self, key: Key[Array, ""]) -> PyTree:
        return self.sample_base(key)

    def evaluate(self, position: PyTree, eta: Float[Array, ""]) -> Point:
        log_base = one_number("`log_base`", self.log_base(position))
        memo = one_number("`log_likelihood`", self.log_likelihood(position))
        memo = jnp.where(log_base == -jnp.inf, -jnp.inf, memo)  # It need not be defined there.
        broken = jnp.isnan(log_base) | ~(memo < jnp.inf)
        log_base, memo = jnp.where(broken, 0, log_base), jnp.where(broken, -jnp.inf, memo)
        return Point(position, log_base, _power(memo, eta), Cost.of(1, nans=broken), memo)

    def move(self, point: Point, eta: Float[Array, ""]) -> Point:
        log_factor = _power(point.memo, eta)
        return Point(point.position, point.log_base, log_factor, Cost.of(0), point.memo)


def _power(log_likelihood: Array, eta: Array) -> Array:
    """`eta * log_likelihood`, where zero to the power zero is one."""
    zero = log_likelihood == -jnp.inf
    return jnp.where(zero & (eta > 0), -jnp.inf, eta * jnp.where(zero, 0, log_likelihood))
