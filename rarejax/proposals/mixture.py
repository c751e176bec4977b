"""Discrete mixtures of Gaussians whose shifts are sparse."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from ..core.noise import normal
from .base import LEAST_SCALE, AbstractProposal, at_least, log_stretch
from .density import Rows, columns_of, log_sum_of_terms, products

ROLES = 3


class Ties(NamedTuple):
    """Which components are alike, so that tuning moves them together. All are numbered from 0."""

    classes: Int[Array, " components"]  # Heaviest first.
    orbits: Int[Array, " components"]
    roles: Int[Array, "components width"]  # Of the slots, up to `ROLES`; -1 is for none.


class AbstractMixture(AbstractProposal):
    """A mixture whose components are exponential families in a statistic of each coordinate."""

    @property
    @abc.abstractmethod
    def plain(self) -> "Mixture":
        """The Gaussian mixture that holds its weights and shifts."""

    @abc.abstractmethod
    def with_plain(self, plain: "Mixture") -> "AbstractMixture":
        """With other weights and shifts, differentiably."""

    @abc.abstractmethod
    def statistics(self, points: Float[Array, "batch dim"]) -> Float[Array, "batch dim"]: ...

    @abc.abstractmethod
    def linear_form(self) -> tuple["Mixture", Float[Array, ""] | float]:
        """A Gaussian mixture whose log ratio at the statistics is this one's, less an offset."""

    @abc.abstractmethod
    def sample_component(self, key: Key[Array, ""], i: Int[Array, ""]) -> Float[Array, " dim"]:
        """One draw from component `i`."""

    def choose(self, key: Key[Array, ""]) -> Int[Array, ""]:
        """The component that `sample` draws from with this key."""
        return _draw_index(jr.split(key)[0], self.plain.log_weights)

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        return self.sample_component(jr.split(key)[1], self.choose(key))

    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        linear, offset = self.linear_form()
        return linear.log_ratios(self.statistics(points)) + offset


class Mixture(AbstractMixture):
    """Component `i` moves coordinates `indices[i]` by `shifts[i]`, and leaves the others centred.

    Args:
        indices: Distinct within a row. An index of `dim` marks an unused slot.
        log_weights: Up to a constant; equal by default. A block of 256 that are all `-inf` costs
            nothing, so a mixture can be padded to a size that is already compiled.
        along: Each component's standard deviation along its own shift.
        across: The standard deviation in all other directions.
        ties: Which components `tune` should move together. `Components.mixture` fills them in.
    """

    indices: Int[Array, "components width"]
    shifts: Float[Array, "components width"]
    log_weights: Float[Array, " components"]
    log_along: Float[Array, " components"]
    across_effect: Float[Array, ""]  # log(across) * sqrt(dim): a unit matters alike at any size.
    dim: int = eqx.field(static=True)
    ties: Ties | None

    def __init__(
        self,
        dim: int,
        indices: ArrayLike,
        shifts: ArrayLike,
        log_weights: ArrayLike = 0.0,
        *,
        along: ArrayLike = 1.0,
        across: ArrayLike = 1.0,
        ties: Ties | None = None,
    ):
        if not isinstance(indices, jax.Array):
            ordered = np.sort(indices, axis=-1)
            if ordered.ndim != 2 or ordered.size == 0 or ordered.min() < 0 or ordered.max() > dim:
                raise ValueError(f"`indices` needs a row of numbers from 0 to {dim} a component.")
            if np.any((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] < dim)):
                raise ValueError("A component lists the same coordinate twice.")
        # Values on the host stay with NumPy, since each eager operation of JAX would compile.
        given = (indices, shifts, log_weights, along, across)
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)) else np
        indices, real = xp.asarray(indices, np.int32), jnp.result_type(float)
        shifts, log_weights, along, across = (xp.asarray(value, real) for value in given[1:])
        fields = (
            indices,
            xp.where(indices < dim, shifts, 0),
            xp.broadcast_to(log_weights, len(indices)),
            xp.broadcast_to(xp.log(along), len(indices)),
            xp.log(across) * math.sqrt(dim),
        )
        self.dim, self.ties = dim, ties
        self.indices, self.shifts, self.log_weights, self.log_along, self.across_effect = (
            fields if xp is jnp else map(on_device, fields)
        )

    @staticmethod
    def of_sets(
        dim: int,
        sets: Sequence[Sequence[int] | np.ndarray],
        shift: float,
        log_weights: ArrayLike = 0.0,
    ) -> "Mixture":
        """One component for each set of coordinates, all of which move by `shift`."""
        return Mixture(dim, padded_rows(sets, dim), shift, log_weights)

    @staticmethod
    def of_means(means: ArrayLike, log_weights: ArrayLike = 0.0) -> "Mixture":
        """One component for each row of `means`."""
        count, dim = np.shape(means)
        return Mixture(dim, np.tile(np.arange(dim), (count, 1)), means, log_weights)

    @property
    def _log_across(self) -> Float[Array, ""]:
        return self.across_effect / math.sqrt(self.dim)

    @property
    def plain(self) -> "Mixture":
        return self

    def with_plain(self, plain: "Mixture") -> "Mixture":
        return plain

    def statistics(self, points: Float[Array, "batch dim"]) -> Float[Array, "batch dim"]:
        return points

    def linear_form(self) -> tuple["Mixture", float]:
        return self, 0.0

    def sample_component(self, key: Key[Array, ""], i: Int[Array, ""]) -> Float[Array, " dim"]:
        noise, shift, indices = normal(key, self.dim), self.shifts[i], self.indices[i]
        across, along = jnp.exp(self._log_across), jnp.exp(self.log_along[i])
        own = jnp.sum(shift * noise.at[indices].get(mode="fill", fill_value=0))
        factor = 1 + (along - across) * own / jnp.maximum(jnp.sum(shift**2), 1e-30)
        return (across * noise).at[indices].add(factor * shift, mode="drop")

    def _rows(self) -> Rows:
        return Rows(self.indices, self.shifts, jax.nn.log_softmax(self.log_weights), self.log_along)

    def component_log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, "m batch"]:
        """Each component's term of the sum that `log_ratios` takes the log of."""
        rows = self._rows()
        terms = rows.terms(products(columns_of(points), rows), self._log_across)
        return terms + self._common(points)

    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        points = jnp.asarray(points, jnp.result_type(points, self.shifts))
        return log_sum_of_terms(points, self._rows(), self._log_across) + self._common(points)

    def partial_log_ratios(
        self,
        chosen: Int[Array, "batch some"],
        seen: Float[Array, "batch some width"],
        squares: Float[Array, " batch"],
    ) -> Float[Array, " batch"]:
        """Of some components for each point, from its values in their slots and its square."""
        own = jnp.sum(self.shifts[chosen] * seen, axis=2)
        table = jnp.stack(self._rows().coefficients(self._log_across), axis=1)
        constant, linear, quadratic = jnp.moveaxis(table[chosen], 2, 0)
        terms = constant + own * (linear + own * quadratic)
        return jax.nn.logsumexp(terms, axis=1) + log_stretch(squares, self.dim, self._log_across)

    def tilted_by(
        self, slopes: Float[Array, "m width"], log_normalizers: Float[Array, "m width"]
    ) -> tuple["Mixture", Float[Array, ""]]:
        """The `linear_form` of components with these slopes in their slots' statistics.

        Their log ratios are linear in the statistics, as a unit Gaussian's is in the point.
        """
        log_weights = jax.nn.log_softmax(self.log_weights)
        log_weights += jnp.sum(slopes**2 / 2 - log_normalizers, axis=1)
        linear = eqx.tree_at(lambda m: (m.shifts, m.log_weights), self, (slopes, log_weights))
        return linear, jax.nn.logsumexp(log_weights)

    def _common(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        return log_stretch(jnp.sum(points**2, axis=1), self.dim, self._log_across)

    def projected(self) -> Self:
        least = math.log(LEAST_SCALE)
        effect = at_least(self.across_effect, least * math.sqrt(self.dim))
        return eqx.tree_at(
            lambda mixture: (mixture.log_along, mixture.across_effect, mixture.shifts),
            self,
            (at_least(self.log_along, least), effect, self.shifts * (self.indices < self.dim)),
        )


def on_device(values: ArrayLike) -> Array:
    """A copy of host values as a JAX array. Unlike `jnp.asarray`, it compiles nothing."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(values))


def padded_rows(
    rows: Sequence[Sequence[int] | np.ndarray], fill: int, width: int | None = None
) -> np.ndarray:
    """Lists of unequal length as one array."""
    lengths = np.array([len(row) for row in rows], int)
    table = np.full((len(rows), width or lengths.max(initial=1)), fill, np.int32)
    if len(rows):
        table[np.arange(table.shape[1]) < lengths[:, None]] = np.concatenate(rows)
    return table


def _draw_index(key: Key[Array, ""], log_weights: Float[Array, " count"]) -> Int[Array, ""]:
    edges = jnp.cumsum(jax.nn.softmax(log_weights))
    edges = lax.cummax(jnp.where(log_weights > -jnp.inf, edges, 0))
    return jnp.searchsorted(edges, (1 - jr.uniform(key)) * edges[-1])
