"""The path f^α, from uniform noise to a grid model."""

import math

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Key

from ..core.cost import Cost
from ..core.path import AbstractPath, Point
from .model import Grid, Sites, power


class Softening(AbstractPath):
    """Every weight to the power `eta`, except that a weight of 0 becomes `1 - eta`.

    A plain power would keep the hard constraints down to `eta = 0`, where no exact draw and no
    known count would be left to start from. Estimators give Z over `exp(log_start)`.
    """

    grid: Grid
    start: float = eqx.field(static=True)
    end: float = eqx.field(static=True)
    nested: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    gaussian: bool = eqx.field(static=True)

    def __init__(self, grid: Grid):
        self.grid, self.start, self.end = grid, 0.0, 1.0
        self.nested, self.smooth, self.gaussian = True, False, False

    @property
    def log_start(self) -> float:
        """The log of the number of all arrays."""
        return self.grid.size * math.log(self.grid.alphabet)

    def grid_at(self, eta: Float[Array, ""]) -> Grid:
        return self.grid.mapped(
            lambda logs: jnp.where(logs > -jnp.inf, eta * logs, jnp.log1p(-eta))
        )

    def sample(self, key: Key[Array, ""]) -> Sites:
        draws = jr.uniform(key, self.grid.shape) * self.grid.alphabet
        return jnp.minimum(draws.astype(jnp.int8), self.grid.alphabet - 1)

    def evaluate(self, position: Sites, eta: Float[Array, ""]) -> Point:
        terms = self.grid.log_terms(position)
        soft = sum(jnp.sum(jnp.where(term > -jnp.inf, term, 0)) for term in terms)
        broken = sum(jnp.sum(term == -jnp.inf) for term in terms) + self.grid.excess(position)
        return _point(position, (soft, broken), eta, Cost.of(1))

    def move(self, point: Point, eta: Float[Array, ""]) -> Point:
        return _point(point.position, point.memo, eta, Cost.of(0))


def _point(position: Sites, memo: tuple, eta: Array, cost: Cost) -> Point:
    soft, broken = memo
    return Point(position, jnp.zeros(()), eta * soft + power(jnp.log1p(-eta), broken), cost, memo)
