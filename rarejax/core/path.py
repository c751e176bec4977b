"""Paths: families of unnormalized densities that lead from an easy one to the target."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Key, PyTree

from .cost import Cost


def one_number(what: str, value: ArrayLike) -> Float[Array, ""]:
    """What a user's function gave for one position, as a scalar."""
    value = jnp.asarray(value, float)
    if value.size != 1:
        raise ValueError(
            f"{what} has shape {value.shape} for one position. "
            "It must be one number: sum over the coordinates."
        )
    return value.reshape(())


class Point(eqx.Module):
    """A position with its density under one target: `base * factor`.

    The base is the same all along a path. It is kept apart because in float32 a log density in
    thousands of dimensions would swamp the differences between stages.
    """

    position: PyTree
    log_base: Float[Array, ""]
    log_factor: Float[Array, ""]
    cost: Cost  # Of the evaluation that made this point.
    memo: PyTree = None  # Whatever the path wants to remember about the position.

    @staticmethod
    def of(
        position: PyTree, log_base: ArrayLike, log_factor: ArrayLike, memo: PyTree = None
    ) -> "Point":
        """The result of one call of a model. NaN becomes zero density, and is counted."""
        base, factor = one_number("`log_base`", log_base), one_number("The log density", log_factor)
        nan = jnp.isnan(base) | jnp.isnan(factor)
        base, factor = jnp.where(nan, 0, base), jnp.where(nan, -jnp.inf, factor)
        return Point(position, base, factor, Cost.of(1, nans=nan), memo)

    @property
    def log_density(self) -> Float[Array, ""]:
        return self.log_base + self.log_factor


class AbstractTarget(eqx.Module):
    """One unnormalized density, which a kernel can preserve."""

    if TYPE_CHECKING:  # mypy would take an abstract variable for a field.
        gaussian = False
    else:
        # The base is N(0, I) on one vector, and `log_base` is -|x|²/2.
        gaussian: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def __call__(self, position: PyTree) -> Point:
        """Evaluate the density."""


class Density(AbstractTarget):
    """The target given by a function from a position, any pytree, to its log density."""

    log_density: Callable[[PyTree], Float[Array, ""]]
    gaussian: bool = eqx.field(static=True, default=False, init=False)

    def __call__(self, position: PyTree) -> Point:
        return Point.of(position, 0.0, self.log_density(position))


class AbstractPath(eqx.Module):
    """Densities `base(x) * factor(x, eta)`, as `eta` rises from `start` to `end`.

    Estimators give the normalizing constant at `end` over the one at `start`.
    """

    if TYPE_CHECKING:
        start = end = 0.0
        nested = smooth = gaussian = False
    else:
        start: eqx.AbstractVar[float]
        end: eqx.AbstractVar[float]
        nested: eqx.AbstractVar[bool]  # Each stage's support holds those of all later ones.
        smooth: eqx.AbstractVar[bool]  # `log_factor` is differentiable in `eta`, on one support.
        gaussian: eqx.AbstractVar[bool]  # As for `AbstractTarget`.

    @abc.abstractmethod
    def sample(self, key: Key[Array, ""]) -> PyTree:
        """A position drawn exactly from the density at `start`."""

    @abc.abstractmethod
    def evaluate(self, position: PyTree, eta: Float[Array, ""]) -> Point:
        """The density of a position at one stage."""

    def move(self, point: Point, eta: Float[Array, ""]) -> Point:
        """The same position at another stage. A path whose memo makes this free overrides it."""
        return self.evaluate(point.position, eta)

    def log_losses(self, point: Point) -> Float[Array, " losses"]:
        """Logs of non-negative statistics of a point at `end`, to be integrated as well."""
        return jnp.zeros(0)

    def midpoint(self, low: Float[Array, ""], high: Float[Array, ""]) -> Float[Array, ""]:
        """Where a search for the next stage looks. It ends when this is not strictly between.

        The default halves the number of float32 values between the two, which suits any scale.
        """

        def mirrored(bits: Array) -> Array:
            return jnp.where(bits < 0, jnp.int32(-(2**31)) - bits, bits)

        a, b = (mirrored(end.astype(jnp.float32).view(jnp.int32)) for end in (low, high))
        return mirrored((a >> 1) + (b >> 1) + (a & b & 1)).view(jnp.float32).astype(float)

    def at(self, eta: ArrayLike) -> "Stage":
        return Stage(self, jnp.asarray(eta, float))


class Stage(AbstractTarget):
    """The density at one place on a path."""

    path: AbstractPath
    eta: Float[Array, ""]

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.path.gaussian

    def __call__(self, position: PyTree) -> Point:
        return self.path.evaluate(position, self.eta)
