"""A prior as a change of variable: its parameters as a function of standard normals."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.callbacks import OnHost
from ..core.marginals import Continuous, from_normal
from ..core.variables import Variables, is_function
from .coordinates import LOG_ROOT_TWO_PI, AbstractCoordinates
from .envelope import Points

_MARGIN = 0.1  # In σ, inside the end of a table, where its cubics stop.
_NEAR_THE_END = 2.0  # In σ. Mass this near the end of a table may go on beyond it.
_FURTHER = 1.01  # A tail is trusted where its density is still finite this much further out.


class _Layout(eqx.Module):
    """Where each leaf of a pytree begins along the last axis of an array, and its shape."""

    structure: Any = eqx.field(static=True)
    places: tuple[tuple[int, tuple[int, ...]], ...] = eqx.field(static=True)

    @staticmethod
    def of(places: Any) -> "_Layout":
        leaves, structure = jax.tree.flatten(places)
        return _Layout(structure, tuple((leaf.start, leaf.shape) for leaf in leaves))

    def __call__(self, x: Any) -> Any:
        return self.structure.unflatten(
            x[..., start : start + math.prod(shape)].reshape(x.shape[:-1] + shape)
            for start, shape in self.places
        )


class _Place:
    def __init__(self, start: int, shape: tuple[int, ...]):
        self.start, self.shape = start, shape


def _log_normal(u: Any) -> Any:
    return -(u**2 / 2 + LOG_ROOT_TWO_PI)


class _PriorMap(eqx.Module):
    values: Callable[[Array], Array]
    layout: _Layout
    log_measure: OnHost | None

    def __call__(self, u: Float[Array, " dim"]) -> tuple[Any, Array]:
        log_measure = _log_normal(u).sum() if self.log_measure is None else self.log_measure(u)
        return self.layout(self.values(u)), log_measure


class _Tail:
    """One side of a marginal beyond its table, where Φ underflows and no quantile is known.

    There the variable follows a straight line, or nears its bound exponentially, and the measure
    is its own density times the slope of that map.
    """

    def __init__(self, marginal: Continuous, axis: int, side: int):
        self.law, self.axis, self.side = marginal.law, axis, side
        self.join = marginal.reach[side > 0] - _NEAR_THE_END
        before, self.start = marginal(side * np.array([self.join - _MARGIN, self.join]))
        self.slope, self.bound = abs(self.start - before) / _MARGIN, self.law.quantile(side, 0.0)

    def rows(self, u: Points) -> np.ndarray:
        return self.side * u[..., self.axis] > self.join

    def at(self, u: Points) -> tuple[np.ndarray, np.ndarray]:
        """The variable, and the log of the measure's density, for points in this tail."""
        t, gap = self.side * u[..., self.axis] - self.join, abs(self.bound - self.start)
        x, log_slope = self.start + self.side * self.slope * t, math.log(self.slope)
        if np.isfinite(gap):
            x = self.bound - self.side * gap * np.exp(-self.slope / gap * t)
            log_slope -= self.slope / gap * t
        log_densities = np.where(x == self.bound, -np.inf, self.law.log_density(x))
        return x, np.nan_to_num(log_densities + log_slope, nan=-np.inf, neginf=-np.inf)


class Prior(AbstractCoordinates):
    """A pytree of distributions, or a transform from the unit cube.

    An entry of a dict may be a function of the entries before it, which returns a distribution.
    """

    def __init__(self, prior: Any, dim: int | None = None):
        self.variables, self._tails = Variables(), list[_Tail]()
        if is_function(prior):
            self.variables = Variables.of_cube(prior, dim)
            places: Any = _Place(0, self.variables(np.zeros(len(self.variables.laws))).shape)
        elif dim is not None:
            raise ValueError("`dim` is for a transform from the unit cube. Leave it out.")
        elif isinstance(prior, Mapping) and any(map(is_function, prior.values())):
            places = {}
            for name, entry in prior.items():
                if is_function(entry):
                    start, earlier = len(self.variables.laws), _Layout.of(places)
                    shape = self.variables.add_conditional(entry, name, earlier)
                    places[name] = _Place(start, shape)
                else:
                    places |= self._added({name: entry})
        else:
            places = self._added(prior)
        if not (count := len(self.variables.marginals)):
            raise ValueError(
                f"`prior` is {prior!r}. Give distributions, as {{'mu': scipy.stats.norm(0, 5)}}."
            )
        self.layout = _Layout.of(places)
        self.normal_axes, self.log_axes = np.ones(count, bool), np.zeros(count, bool)

    def _added(self, tree: Any) -> Any:
        def place(path: Any, leaf: Any) -> _Place:
            start, name = len(self.variables.laws), f"prior{jax.tree_util.keystr(path)}"
            shape = self.variables.add(leaf, None)
            self.variables.labels[start:] = [
                f"{name}{list(index) or ''}".replace("'", "") for index in np.ndindex(shape)
            ]
            return _Place(start, shape)

        return jax.tree.map_with_path(place, tree)

    def _values(self, u: np.ndarray) -> np.ndarray:
        independent = from_normal(self.variables.marginals, u := np.asarray(u, float))
        for tail in self._tails:
            independent[tail.rows(u), tail.axis] = tail.at(u[tail.rows(u)])[0]
        return self.variables.joined(independent)

    def compiled(self) -> _PriorMap:
        """SciPy and a user's own functions stay on the host, and the likelihood is compiled."""
        if not (self.variables.needs_the_host or self._tails):
            return _PriorMap(self.variables.compiled(), self.layout, None)
        shape = self._values(np.zeros(len(self.normal_axes))).shape
        values = OnHost(self._values, jax.ShapeDtypeStruct(shape, jnp.result_type(float)))
        return _PriorMap(values, self.layout, OnHost(self.log_measure) if self._tails else None)

    def on_host(self, u: np.ndarray) -> Any:
        return self.layout(self._values(u))

    def log_measure(self, u: Points) -> np.ndarray:
        logs = _log_normal(u := np.asarray(u, float))
        for tail in self._tails:
            logs[tail.rows(u), tail.axis] = tail.at(u[tail.rows(u)])[1]
        return logs.sum(-1)

    def beyond_reach(self, u: Points) -> np.ndarray:
        below, above = np.transpose([each.reach for each in self.variables.marginals]) - _MARGIN
        beyond = (u < -below) | (u > above)
        for tail in self._tails:
            beyond[tail.rows(u), tail.axis] = tail.at(_FURTHER * u[tail.rows(u)])[1] == -np.inf
        return beyond

    def extended(self, u: Points) -> "Prior | None":
        """With tails for the marginals whose tables end near this mass: the data conflict there."""
        tails = [
            _Tail(marginal, axis, side)
            for axis, marginal in enumerate(self.variables.marginals)
            for side in (-1, 1)
            if isinstance(marginal, Continuous)
            and np.max(side * u[:, axis]) > marginal.reach[side > 0] - _NEAR_THE_END
            and (axis, side) not in [(tail.axis, tail.side) for tail in self._tails]
        ]
        if not (tails := [tail for tail in tails if tail.slope > 0 and tail.start != tail.bound]):
            return None
        longer = copy.copy(self)
        longer._tails = self._tails + tails
        return longer
