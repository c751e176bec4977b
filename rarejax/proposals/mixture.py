"""Discrete mixtures of Gaussians whose shifts are sparse."""

import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from ..core.noise import normal
from .base import LEAST_SCALE, AbstractProposal, log_stretch

BLOCK = 256  # Components handled at a time, so that memory does not grow with their number.
_TILE = 128  # Points handled at a time on a CPU, so that a block stays in its cache.
_UNROLL = 12


class Mixture(AbstractProposal):
    """Component `i` moves coordinates `indices[i]` by `shifts[i]`, and leaves the others centred.

    Args:
        indices: Distinct within a row. An index of `dim` marks an unused slot.
        log_weights: Up to a constant; equal by default. A block of 256 that are all `-inf` costs
            nothing, so a mixture can be padded to a size that is already compiled.
        along: Each component's standard deviation along its own shift.
        across: The standard deviation in all other directions.
    """

    indices: Int[Array, "components width"]
    shifts: Float[Array, "components width"]
    log_weights: Float[Array, " components"]
    log_along: Float[Array, " components"]
    across_effect: Float[Array, ""]  # log(across) * sqrt(dim): a unit matters alike at any size.
    dim: int = eqx.field(static=True)

    def __init__(
        self,
        dim: int,
        indices: ArrayLike,
        shifts: ArrayLike,
        log_weights: ArrayLike = 0.0,
        *,
        along: ArrayLike = 1.0,
        across: ArrayLike = 1.0,
    ):
        if not isinstance(indices, jax.Array):
            ordered = np.sort(indices, axis=-1)
            if ordered.ndim != 2 or ordered.size == 0 or ordered.min() < 0 or ordered.max() > dim:
                raise ValueError(f"`indices` needs a row of numbers from 0 to {dim} a component.")
            if np.any((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] < dim)):
                raise ValueError("A component lists the same coordinate twice.")
        self.dim, self.indices = dim, jnp.asarray(indices, jnp.int32)
        self.shifts = jnp.where(self.indices < dim, jnp.asarray(shifts, float), 0)
        count = len(self.indices)
        self.log_weights = jnp.broadcast_to(jnp.asarray(log_weights, float), count)
        self.log_along = jnp.broadcast_to(jnp.log(jnp.asarray(along, float)), count)
        self.across_effect = jnp.log(jnp.asarray(across, float)) * math.sqrt(dim)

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

    def choose(self, key: Key[Array, ""]) -> Int[Array, ""]:
        """The component that `sample` draws from with this key."""
        return _draw_index(jr.split(key)[0], self.log_weights)

    def sample(self, key: Key[Array, ""]) -> Float[Array, " dim"]:
        return self.sample_component(jr.split(key)[1], self.choose(key))

    def sample_component(self, key: Key[Array, ""], i: Int[Array, ""]) -> Float[Array, " dim"]:
        noise, shift, indices = normal(key, self.dim), self.shifts[i], self.indices[i]
        across, along = jnp.exp(self._log_across), jnp.exp(self.log_along[i])
        own = jnp.sum(shift * noise.at[indices].get(mode="fill", fill_value=0))
        factor = 1 + (along - across) * own / jnp.maximum(jnp.sum(shift**2), 1e-30)
        return (across * noise).at[indices].add(factor * shift, mode="drop")

    def component_log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, "m batch"]:
        """Each component's term of the sum that `log_ratios` takes the log of."""
        fields = (self.indices, self.shifts, jax.nn.log_softmax(self.log_weights), self.log_along)
        return self._terms(_columns(points), *fields) + self._common(points)

    def log_ratios(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        if len(self.indices) <= BLOCK:
            return jax.nn.logsumexp(self.component_log_ratios(points), axis=0)
        if len(points) > _TILE and len(points) % _TILE == 0:
            tiles = points.reshape(-1, _TILE, self.dim)
            return lax.platform_dependent(
                cpu=lambda: lax.map(lambda tile: self._by_blocks(tile), tiles).ravel(),
                default=lambda: self._by_blocks(points),
            )
        return self._by_blocks(points)

    def _by_blocks(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        columns = _columns(points)

        @jax.checkpoint
        def add(total: Array, block: tuple) -> tuple[Array, None]:
            def added() -> Array:
                terms = self._terms(columns, *block)
                top = lax.stop_gradient(jnp.maximum(terms.max(axis=0), total))
                return top + jnp.log(jnp.exp(total - top) + jnp.exp(terms - top).sum(axis=0))

            return lax.cond(jnp.any(block[2] > -jnp.inf), added, lambda: total), None

        fields = (
            _in_blocks(self.indices, BLOCK, self.dim),
            _in_blocks(self.shifts, BLOCK, 0),
            _in_blocks(jax.nn.log_softmax(self.log_weights), BLOCK, -math.inf),
            _in_blocks(self.log_along, BLOCK, 0),
        )
        total, _ = lax.scan(add, jnp.full(len(points), -1e30, points.dtype), fields)
        return total + self._common(points)

    def _common(self, points: Float[Array, "batch dim"]) -> Float[Array, " batch"]:
        return log_stretch(jnp.sum(points**2, axis=1), self.dim, self._log_across)

    def _terms(
        self, columns: Array, indices: Array, shifts: Array, log_weights: Array, log_along: Array
    ) -> Float[Array, "components batch"]:
        squared = jnp.sum(shifts**2, axis=1, keepdims=True)
        distance = jnp.sqrt(jnp.maximum(squared, 1e-30))
        own = _project(columns, indices, shifts / distance)
        log_along = jnp.where(squared > 0, log_along[:, None], self._log_across)
        return (
            log_weights[:, None]
            + distance * (own - distance / 2)
            + log_stretch((own - distance) ** 2, 1, log_along)
            - log_stretch(own**2, 1, self._log_across)
        )

    def projected(self) -> Self:
        least = math.log(LEAST_SCALE)
        effect = jnp.maximum(self.across_effect, least * math.sqrt(self.dim))
        return eqx.tree_at(
            lambda mixture: (mixture.log_along, mixture.across_effect, mixture.shifts),
            self,
            (jnp.maximum(self.log_along, least), effect, self.shifts * (self.indices < self.dim)),
        )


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


def _columns(points: Float[Array, "batch dim"]) -> Float[Array, "dim+1 batch"]:
    """The batch on the last axis, where gathers move whole vectors, and zeros for unused slots."""
    return jnp.pad(points.T, ((0, 1), (0, 0)))


def _in_blocks(rows: Array, size: int, fill: float) -> Array:
    padding = [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, constant_values=fill).reshape(-1, size, *rows.shape[1:])


def _project(columns: Array, indices: Array, directions: Array) -> Float[Array, "components batch"]:
    (count, width), dim = indices.shape, len(columns) - 1
    if 3 * width > 2 * dim:  # Dense enough for a matrix product to win.
        rows = jnp.arange(count)[:, None]
        dense = jnp.zeros((count, dim + 1), columns.dtype).at[rows, indices].add(directions)
        return jnp.matmul(dense, columns, precision=lax.Precision.HIGHEST)

    def add(total: Array, slots: tuple[Array, Array]) -> Array:
        for index, direction in zip(*slots, strict=True):
            rows = columns.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            total += direction[:, None] * rows
        return total

    def add_if_used(total: Array, slots: tuple[Array, Array]) -> tuple[Array, None]:
        return lax.cond(jnp.any(slots[0] < dim), add, lambda total, _: total, total, slots), None

    size = min(width, _UNROLL)
    groups = _in_blocks(indices.T, size, dim), _in_blocks(directions.T, size, 0)
    start = jnp.zeros((count, columns.shape[1]), columns.dtype)
    return lax.scan(add_if_used, start, groups)[0]
