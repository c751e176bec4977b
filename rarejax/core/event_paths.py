"""Paths from plain Gaussian noise to the noise that causes an event."""

import abc
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Key

from . import trees
from .cost import Cost
from .event import AbstractEvent, Outcome
from .noise import normal
from .path import AbstractPath, Point


class AbstractEventPath(AbstractPath):
    """The standard normal density, held to sets that close in on an event."""

    event: AbstractEvent
    smooth = False
    gaussian = True

    def __check_init__(self) -> None:
        if not isinstance(self.event, AbstractEvent):
            raise TypeError(
                f"`event` got {type(self.event).__name__}. Pass one like `LimitState(f, dim)`."
            )
        if not self.event.is_indicator:
            raise ValueError("A path needs an event that happens or not; this one is conditional.")

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        return normal(key, self.event.dim)

    def log_losses(self, point: Point) -> Float[Array, " losses"]:
        return point.memo.log_losses

    @abc.abstractmethod
    def _holds(self, outcome: Outcome, eta: Float[Array, ""]) -> Array:
        """Whether an outcome lies in the stage's set."""

    def _point(self, noise: Array, outcome: Outcome, eta: Array, cost: Cost) -> Point:
        log_factor = jnp.where(self._holds(outcome, eta), 0, -jnp.inf).astype(noise.dtype)
        return Point(noise, -0.5 * jnp.sum(noise**2), log_factor, cost, outcome)


class NoiseScaling(AbstractEventPath):
    """Neal's path: stage `eta` holds the noise that fails once it is divided by `eta`.

    Stage 0 is unconstrained. The stages are nested only if more noise never cures a failure.
    """

    start = 0.0
    end = 1.0
    nested = False

    def _holds(self, outcome: Outcome, eta: Float[Array, ""]) -> Array:
        return outcome.failed | (eta == 0)

    def evaluate(self, position: Float[Array, " dim"], eta: Float[Array, ""]) -> Point:
        free = trees.zeros(lambda: self.event(position))
        scaled = position / jnp.where(eta == 0, 1, eta)
        outcome = lax.cond(eta == 0, lambda: free, lambda: self.event(scaled))
        return self._point(position, outcome, eta, outcome.cost)

    def midpoint(self, low: Float[Array, ""], high: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(high - low > 1e-3, (low + high) / 2, low)


class ScoreLevels(AbstractEventPath):
    """Stage `eta` holds the noise whose score is at least `eta`, as in subset simulation."""

    start = -math.inf
    end = 0.0
    nested = True

    def _holds(self, outcome: Outcome, eta: Float[Array, ""]) -> Array:
        return outcome.score >= eta

    def evaluate(self, position: Float[Array, " dim"], eta: Float[Array, ""]) -> Point:
        outcome = self.event(position)
        return self._point(position, outcome, eta, outcome.cost)

    def move(self, point: Point, eta: Float[Array, ""]) -> Point:
        return self._point(point.position, point.memo, eta, Cost.of(0))
