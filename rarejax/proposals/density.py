"""The density of thousands of Gaussians with sparse shifts, a block of them at a time."""

import math
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

_BLOCK = 256  # Components handled at a time on a CPU, so that their terms stay in its cache.
_TILE = 128  # Points handled at a time there, likewise.
_UNROLL = 4  # Slots in one fused gather. More run no faster, and compile for longer.
_TERMS = 2**24  # Held at a time elsewhere: 64 MB, which fills an accelerator.
_NEGLIGIBLE = 60  # A term this far below the largest changes no digit, even in float64.
NOTHING = -1e30  # The log of an empty sum. It is finite, so that it can be subtracted.


class Rows(NamedTuple):
    """Components. A point's term is quadratic in its product with the component's shift."""

    indices: Int[Array, "*components width"]
    shifts: Float[Array, "*components width"]
    log_weights: Float[Array, "*components"]
    log_along: Float[Array, "*components"]

    def coefficients(self, log_across: Float[Array, ""]) -> tuple[Array, Array, Array]:
        """Of that quadratic, from the constant up. The stretch that all share is left out."""
        squared = jnp.sum(self.shifts**2, axis=-1)
        moved = squared > 0
        log_along = jnp.where(moved, self.log_along, log_across)
        precision = jnp.exp(-2 * log_along)
        narrowing = jnp.expm1(-2 * log_across) - jnp.expm1(-2 * log_along)
        constant = self.log_weights + log_across - log_along - precision * squared / 2
        return constant, precision, narrowing / jnp.where(moved, 2 * squared, 1)

    def terms(self, products: Array, log_across: Array) -> Float[Array, "components batch"]:
        constant, linear, quadratic = (c[:, None] for c in self.coefficients(log_across))
        return constant + products * (linear + products * quadratic)


def columns_of(points: Float[Array, "batch dim"]) -> Float[Array, "dim+1 batch"]:
    """The batch on the last axis, where gathers move whole vectors, and zeros for unused slots."""
    return jnp.pad(points.T, ((0, 1), (0, 0)))


def _is_dense(rows: Rows, dim: int) -> bool:
    """Whether a matrix product is quicker than gathering."""
    return 3 * rows.indices.shape[1] > 2 * dim


def products(columns: Array, rows: Rows, skip: bool = False) -> Float[Array, "components batch"]:
    """Of each shift with each point. To `skip` the last, unmoved slots bars gradients."""
    (count, width), dim = rows.indices.shape, len(columns) - 1
    if _is_dense(rows, dim):
        places = jnp.arange(count)[:, None], rows.indices
        dense = jnp.zeros((count, dim + 1), columns.dtype).at[places].add(rows.shifts)
        return jnp.matmul(dense, columns, precision=lax.Precision.HIGHEST)
    size = min(width, _UNROLL)
    spare = ((0, 0), (0, -width % size))
    indices, shifts = (jnp.pad(field, spare) for field in (rows.indices, rows.shifts))

    @jax.checkpoint
    def add(group: Array, total: Array) -> Array:
        own = (lax.dynamic_slice_in_dim(x, group * size, size, 1).T for x in (indices, shifts))
        for index, shift in zip(*own, strict=True):
            seen = columns.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            total += shift[:, None] * seen
        return total

    groups: Array | int = -(-width // size)
    if skip:
        moved = jnp.abs(rows.shifts).max(axis=0) != 0
        groups = jnp.max(moved * (np.arange(width) // size + 1))
    return lax.fori_loop(0, groups, add, jnp.zeros((count, columns.shape[1]), columns.dtype))


@jax.custom_jvp
def log_sum_of_terms(
    points: Float[Array, "batch dim"], rows: Rows, log_across: Float[Array, ""]
) -> Float[Array, " batch"]:
    """A CPU skips padding. An accelerator does not, since it would wait for the host to decide."""
    if len(rows.indices) <= _BLOCK or os.environ.get("RAREJAX_FORCE_ACCELERATOR_PATH") == "1":
        return _every_block(points, rows, log_across)
    return lax.platform_dependent(points, rows, log_across, cpu=_by_tiles, default=_every_block)


@log_sum_of_terms.defjvp
def _with_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(_every_block, primals, tangents)


def _by_tiles(points: Array, rows: Rows, log_across: Array) -> Array:
    if len(points) <= _TILE:
        return _used_blocks(points, rows, log_across)
    tiles = _in_blocks(points, _TILE, 0)
    return lax.map(lambda tile: _used_blocks(tile, rows, log_across), tiles).ravel()[: len(points)]


def _used_blocks(points: Array, rows: Rows, log_across: Array) -> Array:
    columns, blocks = columns_of(points), _blocks(rows, _BLOCK, points.shape[1])
    used = jnp.any(blocks.log_weights > -jnp.inf, axis=1)
    numbers = jnp.where(used, jnp.arange(len(used)), len(used))

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, total = carry
        block = Rows(*(lax.dynamic_index_in_dim(field, number, 0, False) for field in blocks))
        terms = block.terms(products(columns, block, skip=True), log_across)
        return jnp.min(jnp.where(numbers > number, numbers, len(used))), added(total, terms)

    start = numbers.min(), jnp.full(len(points), NOTHING, points.dtype)
    return lax.while_loop(lambda carry: carry[0] < len(used), add, start)[1]


def _every_block(points: Array, rows: Rows, log_across: Array) -> Array:
    batch, dim = points.shape
    each = max(batch, dim * _is_dense(rows, dim), 1)
    size = 2 ** int(math.log2(max(_TERMS / each, _BLOCK)))
    columns, blocks = columns_of(points), _blocks(rows, size, dim)

    @jax.checkpoint
    def add(total: Array, block: Rows) -> tuple[Array, None]:
        return added(total, block.terms(products(columns, block), log_across)), None

    return lax.scan(add, jnp.full(len(points), NOTHING, points.dtype), blocks)[0]


def added(total: Float[Array, " batch"], terms: Float[Array, "components batch"]) -> Array:
    """The log of a running sum, after more terms."""
    top = lax.stop_gradient(jnp.maximum(terms.max(axis=0), total))
    # The select keeps XLA from fusing the exponential into its library's sum, which is slower.
    shares = jnp.where(terms < top - _NEGLIGIBLE, 0, jnp.exp(terms - top))
    return top + jnp.log(jnp.exp(total - top) + shares.sum(axis=0))


def _blocks(rows: Rows, size: int, dim: int) -> Rows:
    size, fills = min(size, len(rows.indices)), (dim, 0, -math.inf, 0)
    return Rows(*(_in_blocks(field, size, fill) for field, fill in zip(rows, fills, strict=True)))


def _in_blocks(rows: Array, size: int, fill: float) -> Array:
    padding = [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding, constant_values=fill).reshape(-1, size, *rows.shape[1:])
