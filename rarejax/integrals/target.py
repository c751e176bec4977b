"""The density as the samplers see it, with the run's random numbers and limits."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.cost import Cost
from ..runner.budget import Budget
from .compiling import program
from .coordinates import AbstractCoordinates
from .envelope import Points

_PRIOR_REACH = 3.5  # In σ. A fault within it is at an input that the prior makes routinely.
_BATCH = 64  # Points in one compiled call. Padding is paid for, so it is small.


class OutOfBudget(Exception):
    """The next piece of work must not begin."""


class Fault(Exception):
    """The log density is NaN or infinitely large at a position that matters."""

    def __init__(self, position: np.ndarray):
        self.position = position


def _values_and_slopes(
    log_density: Callable[[Array], Array], differentiable: bool, points: Array
) -> tuple[Array, Array]:
    if differentiable:
        return jax.vmap(jax.value_and_grad(log_density))(points)
    return jax.vmap(log_density)(points), jnp.zeros_like(points)


@dataclasses.dataclass
class Target:
    """A log density on all real vectors.

    Searches and envelopes go so far out that a sound function may overflow. So a NaN is a fault
    only in the box `watched`, around the mass, and elsewhere reads as zero density.
    """

    log_density: Callable[[Float[Array, " dim"]], Float[Array, ""]]
    coordinates: AbstractCoordinates
    differentiable: bool
    rng: np.random.Generator
    budget: Budget

    def __post_init__(self) -> None:
        self.dim = len(self.coordinates.normal_axes)
        reach = _PRIOR_REACH if self.coordinates.normal_axes.all() else -np.inf
        self.watched = np.outer([-reach, reach], np.ones(self.dim))
        self.undefined = np.zeros((0, self.dim))  # Where the search has met NaN.
        function = eqx.Partial(_values_and_slopes, self.log_density, self.differentiable)
        self._program = program(function)
        self.reserve = 0  # Calls that tuning must leave for the estimate.

    def afford(self, calls: int) -> None:
        """Raise unless these calls fit, with one to spare for naming a fault."""
        if self.budget.exhausted or calls + self.reserve >= self.budget.calls_left:
            raise OutOfBudget

    def charge(self, calls: Any) -> None:
        self.budget.charge(Cost(calls, calls, 0 * calls))

    def evaluate(self, points: Points) -> tuple[np.ndarray, Points]:
        """The values as they come, and the gradients or else zeros."""
        padded = np.pad(points, ((0, -len(points) % _BATCH), (0, 0)), mode="edge")
        results = []
        for batch in padded.astype(jnp.result_type(float)).reshape(-1, _BATCH, self.dim):
            self.afford(_BATCH)
            results.append(self._program(batch))
            self.charge(_BATCH)
        values, slopes = (np.concatenate(x)[: len(points)] for x in zip(*results, strict=True))
        return values, slopes

    def watch(self, samples: Points) -> None:
        """Watch, as well, twice the box that holds these samples of the target."""
        margin = np.ptp(samples, axis=0) / 2
        low = np.minimum(self.watched[0], samples.min(0) - margin)
        self.watched = np.stack([low, np.maximum(self.watched[1], samples.max(0) + margin)])
        self._check(self.undefined)

    def note_undefined(self, points: Points) -> None:
        self._check(points)
        self.undefined = np.concatenate([self.undefined, points])

    def _check(self, points: Points) -> None:
        inside = np.all((self.watched[0] <= points) & (points <= self.watched[1]), axis=1)
        if inside.any():
            raise Fault(points[np.argmax(inside)])
