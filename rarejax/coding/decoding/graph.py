"""The Tanner graph (Tanner, 1981) as gather tables, with nodes grouped by degree."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

_MAX_PADDING = 48  # Dummy edges that cost about as much as one more group.


def unsigned(index: Array | int) -> Array:
    """XLA clamps every index, but an unsigned one only from above."""
    return lax.convert_element_type(index, jnp.uint32)


def take(rows: Shaped[Array, "rows ..."], index: Int[Array, "..."]) -> Array:
    """Gather rows with no bounds checks."""
    offsets = tuple(range(index.ndim, index.ndim + rows.ndim - 1))
    axes = lax.GatherDimensionNumbers(offsets, collapsed_slice_dims=(0,), start_index_map=(0,))
    starts = lax.expand_dims(unsigned(index), (index.ndim,))
    return lax.gather(rows, starts, axes, (1, *rows.shape[1:]), mode="promise_in_bounds")


def get(x: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, unsigned(index), axis, keepdims=False)


def put(x: Array, value: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, unsigned(index), axis)


def block_shape(degree: int) -> tuple[int, int]:
    """How a check's slots are arranged: slots in a block, and blocks. Narrow checks have one."""
    if degree <= 10:
        return max(degree, 2), 1
    root = math.isqrt(degree - 1) + 1
    shapes = [(size, -(-degree // size)) for size in range(max(root - 2, 3), root + 1)]
    return min(shapes, key=math.prod)


def slot_counts(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """Each check's degree, rounded up to fill its blocks."""
    degrees, which = np.unique(np.diff(matrix.indptr), return_inverse=True)
    return np.array([math.prod(block_shape(int(degree))) for degree in degrees])[which]


def padded_lists(
    lists: scipy.sparse.csr_array, nodes: np.ndarray, width: int, fill: int
) -> np.ndarray:
    """The entries of the chosen rows, one slot a row and one node a column."""
    starts, degrees = lists.indptr[nodes], np.diff(lists.indptr)[nodes]
    slots = np.arange(width)[:, None]
    present = slots < degrees
    table = np.full(present.shape, fill, np.int32)
    table[present] = lists.indices[(starts + slots)[present]]
    return table


def _degree_groups(degrees: np.ndarray) -> list[np.ndarray]:
    """Nodes by degree. A small class joins the next larger one, which shortens compilation."""
    groups: list[np.ndarray] = []
    width = 0
    for degree in np.unique(degrees)[::-1]:
        nodes = np.flatnonzero(degrees == degree)
        if groups and (width - degree) * len(nodes) <= max(_MAX_PADDING, degrees.sum() // 200):
            groups[-1] = np.concatenate([groups[-1], nodes])
        else:
            groups.append(nodes)
            width = degree
    return groups


class Checks(eqx.Module):
    """The bits in the slots of some checks. A dummy slot holds bit 0 and is not `real`."""

    bits: Int[Array, "... slots checks"]
    real: Bool[Array, "... slots checks"] | None  # None when all are.
    rows: Int[Array, "... checks"]  # In the matrix.

    @staticmethod
    def of(table: np.ndarray, position: np.ndarray, rows: np.ndarray) -> "Checks":
        """From a table with -1 for dummies, renumbering bit `i` as `position[i]`."""
        real = table >= 0
        bits = jnp.asarray(np.where(real, position[table], 0).astype(np.int32))
        return Checks(bits, None if real.all() else jnp.asarray(real), jnp.asarray(rows, "int32"))


class TannerGraph(eqx.Module):
    """Edges are numbered by group of checks, then slot, then check.

    Bits are renumbered so that each group of bits is contiguous. A dummy slot of a bit points just
    past the last edge.
    """

    checks: tuple[Checks, ...]
    bit_edges: tuple[Int[Array, "slots bits"], ...]
    order: Int[Array, " n"] | None  # The code's bit at each position; None for the identity.
    position: Int[Array, " n"] | None  # The inverse of `order`.

    def __init__(self, matrix: scipy.sparse.csr_array):
        n, widths = matrix.shape[1], slot_counts(matrix)
        rows = _degree_groups(widths)
        tables = [padded_lists(matrix, g, widths[g[0]], -1) for g in rows]
        bits = np.concatenate([table.ravel() for table in tables])
        real = np.flatnonzero(bits >= 0)
        by_bit = scipy.sparse.csr_array(
            (np.ones(len(real), bool), (bits[real], real)), shape=(n, len(bits))
        )
        degrees = np.diff(by_bit.indptr)
        groups = _degree_groups(degrees)
        self.bit_edges = tuple(
            jnp.asarray(padded_lists(by_bit, g, degrees[g[0]], len(bits))) for g in groups
        )
        order = np.concatenate(groups).astype(np.int32)
        position = np.argsort(order).astype(np.int32)
        self.checks = tuple(Checks.of(t, position, g) for t, g in zip(tables, rows, strict=True))
        in_order = np.array_equal(order, np.arange(n))
        self.order = None if in_order else jnp.asarray(order)
        self.position = None if in_order else jnp.asarray(position)

    @property
    def n(self) -> int:
        return sum(edges.shape[1] for edges in self.bit_edges)

    @property
    def slots(self) -> int:
        """The number of edges, dummies included."""
        return sum(group.bits.size for group in self.checks)

    def satisfied(self, bits: Int[Array, "n lanes"]) -> Bool[Array, " lanes"]:
        """Whether each lane holds a codeword."""
        odd = jnp.zeros(bits.shape[1], bits.dtype)
        for group in self.checks:
            odd |= self.parities(group, bits).max(axis=0)
        return odd == 0

    def parities(self, group: Checks, bits: Int[Array, "n lanes"]) -> Int[Array, "checks lanes"]:
        return sum(self._terms(group, bits), jnp.zeros((), bits.dtype)) & 1

    @staticmethod
    def _terms(group: Checks, bits: Array) -> Iterator[Array]:
        for slot, index in enumerate(group.bits):
            term = take(bits, index)
            yield (
                term if group.real is None else term & group.real[slot, :, None].astype(bits.dtype)
            )
