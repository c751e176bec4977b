"""Models on a rectangular grid: local factors, a field, and limits on row and column weights."""

import collections
import copy
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..core.logspace import namespace
from ..core.path import AbstractTarget, Point

Sites = Int[Array, "rows cols"]
Limits = tuple[int, int]
Periodic = bool | tuple[bool, bool]
MAX_TABLE = 2**22
T = TypeVar("T")


def changed(module: T, **fields: Any) -> T:
    """A copy of a module with other fields, static ones included, and no new validation."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def as_logs(name: str, values: Any, *, are_logs: bool) -> Any:
    """Logs of non-negative finite weights: in float64 on the host, unless they are traced."""
    traced = isinstance(values, jax.core.Tracer)
    values = values * 1.0 if traced else np.asarray(values, np.float64)
    with np.errstate(all="ignore"):
        logs = values if are_logs else namespace(values).log(values)
    if not traced and not np.all(logs < np.inf):
        raise ValueError(
            f"`{name}` holds {values[~(logs < np.inf)].flat[0]}. Weights must be finite and not "
            "negative; forbid a pattern with the weight 0, whose log is -inf."
        )
    return logs


class Factor(eqx.Module):
    """A weight on a few nearby sites, repeated at every place on the grid where they all fit.

    Args:
        offsets: The `(row, column)` of each site, relative to any origin.
        table: The weight of each pattern, with one axis for each site; 0 forbids it. Two more
            leading axes, of the grid's shape, give each place its own table, by its first site.
        log_table: The logs of the weights, instead of `table`.
        edges: Apply the factor wherever its first site is on the grid, even if others are not.
            Each axis then has one more entry, the last, which stands for "off the grid".
    """

    log_table: Float[Array, "rows cols patterns"]  # Always has the entries for "off the grid".
    offsets: tuple[tuple[int, int], ...] = eqx.field(static=True)  # The first is (0, 0).
    alphabet: int = eqx.field(static=True)
    edges: bool = eqx.field(static=True)

    def __init__(
        self,
        offsets: Sequence[tuple[int, int]],
        table: Any = None,
        *,
        log_table: Any = None,
        edges: bool = False,
    ):
        if (table is None) == (log_table is None):
            raise ValueError("Give a factor either `table` or `log_table`.")
        places = np.asarray(offsets)
        size = len(places)
        if places.shape != (size, 2) or places.dtype.kind != "i":
            raise ValueError(f"`offsets` is {offsets}. Give pairs of integers: [(0, 0), (0, 1)].")
        if len(np.unique(places, axis=0)) < size:
            raise ValueError(f"`offsets` is {offsets}. List each site once.")
        logs = as_logs("table", log_table if table is None else table, are_logs=table is None)
        sides = set(logs.shape[-size:])
        if logs.ndim not in (size, size + 2) or len(sides) != 1 or min(sides) - edges < 2:
            raise ValueError(
                f"The table has shape {logs.shape}, for {size} sites. It needs one axis for each "
                f"site, as long as the alphabet (2 or more){' plus one' if edges else ''}."
            )
        self.alphabet, self.edges = logs.shape[-1] - edges, edges
        if (self.alphabet + 1) ** size > MAX_TABLE:
            raise ValueError(f"A factor on {size} sites is too wide. Split it into smaller ones.")
        xp = namespace(logs)
        logs = logs[None, None] if logs.ndim == size else logs
        logs = logs[:, :, :-1] if edges else logs
        logs = xp.pad(logs, [(0, 0), (0, 0)] + [(0, self.alphabet + 1 - n) for n in logs.shape[2:]])
        self.offsets, self.log_table = _sorted(places, logs, edges)

    @property
    def strides(self) -> list[int]:
        """What a step of each site's symbol adds to the index of a pattern."""
        return [(self.alphabet + 1) ** i for i in reversed(range(len(self.offsets)))]

    @property
    def cube(self) -> Any:
        """`log_table` with one axis for each site."""
        sides = [self.alphabet + 1] * len(self.offsets)
        return self.log_table.reshape(*self.log_table.shape[:2], *sides)

    def lookup(self, row: Any, col: Any, pattern: Any) -> Array:
        """The log weights of patterns whose first site is at `(row, col)`."""
        rows, cols, size = self.log_table.shape
        if rows * cols > 1:
            pattern += (jnp.clip(row, 0, rows - 1) * cols + jnp.clip(col, 0, cols - 1)) * size
        flat = jnp.asarray(self.log_table).ravel()
        return flat.at[pattern].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def patterns(self, sites: Sites, periodic: tuple[bool, bool] = (False, False)) -> Sites:
        """The index of the pattern at every place."""
        return sum(  # type: ignore[return-value]
            stride * shifted(sites.astype(jnp.int32), offset, self.alphabet, periodic)
            for stride, offset in zip(self.strides, self.offsets, strict=True)
        )

    def moved(self, places: np.ndarray, cube: Any) -> "Factor":
        offsets, log_table = _sorted(places, cube, self.edges)
        return changed(self, offsets=offsets, log_table=log_table)

    def folded(self, orders: Sequence[np.ndarray], periodic: tuple[bool, bool]) -> list["Factor"]:
        """Factors with a free boundary that do the same, once rows and columns are in `orders`."""
        shape = np.array([len(order) for order in orders])
        firsts = np.indices(tuple(shape)).reshape(2, -1).T
        sites = firsts[:, None] + self.offsets
        fits = np.all(((sites >= 0) & (sites < shape)) | periodic, axis=(1, 2)) | self.edges
        for axis in np.flatnonzero(periodic).tolist():
            sites[..., axis] = np.argsort(orders[axis])[sites[..., axis] % shape[axis]]
        # Placements of one shape make one factor. Its axes may come in another order for each.
        groups: dict = collections.defaultdict(lambda: collections.defaultdict(list))
        for first, places in zip(firsts[fits], sites[fits], strict=True):
            order = _order(places, anchored=self.edges)
            offsets = tuple(map(tuple, (places[order] - places[order[0]]).tolist()))
            groups[offsets][tuple(order)].append((*places[order[0]], *first))
        xp, factors = namespace(self.log_table), []
        cubes = xp.broadcast_to(self.cube, (*shape, *self.cube.shape[2:]))
        for offsets, by_order in groups.items():
            table = 0.0
            for order, placements in by_order.items():
                row, col, *first = np.array(placements).T
                source = np.full(shape, -1)
                source[row, col] = np.ravel_multi_index(first, shape)
                flat = cubes.transpose(0, 1, *(i + 2 for i in order)).reshape(shape.prod(), -1)
                table = table + xp.where(source[..., None] >= 0, flat[source], 0)
            factors.append(changed(self, offsets=offsets, log_table=table))
        return factors


def _order(places: np.ndarray, anchored: bool) -> list[int]:
    return sorted(range(len(places)), key=lambda i: (anchored and i > 0, *places[i]))


def _sorted(places: np.ndarray, cube: Any, edges: bool) -> tuple[Any, Any]:
    """Sites in a fixed order, so that mirror images of a symmetric model share compiled code."""
    order = _order(places, anchored=edges or cube.shape[:2] != (1, 1))
    offsets = tuple((int(i), int(j)) for i, j in places[order] - places[order[0]])
    return offsets, cube.transpose(0, 1, *(i + 2 for i in order)).reshape(*cube.shape[:2], -1)


def shifted(
    array: Array,
    offset: tuple[int, int],
    fill: ArrayLike,
    periodic: tuple[bool, bool] = (False, False),
) -> Array:
    """`array[i + offset[0], j + offset[1]]` at every `(i, j)`, or `fill` beyond a free edge."""
    padding = [(-step, step, 0) for step in offset] + [(0, 0, 0)] * (array.ndim - 2)
    for axis in np.flatnonzero(periodic).tolist():
        array, padding[axis] = jnp.roll(array, -offset[axis], axis), (0, 0, 0)
    return jax.lax.pad(array, jnp.asarray(fill, array.dtype), padding)


class Grid(AbstractTarget):
    """A non-negative function f of an array of symbols 0, 1, …: the product of its factors.

    Its sum Z over all arrays counts the valid ones if every weight is 0 or 1.

    Args:
        factors: Local `Factor`s.
        log_field: The log weight of each symbol, of shape `(alphabet,)` or one for each site.
        row_weights: The least and the most ones that a row of a binary grid may hold.
        column_weights: The same for a column.
        periodic: Whether the last row neighbours the first, and the last column the first. `True`
            makes a torus, and a pair a cylinder. Otherwise the boundary is free.
    """

    factors: tuple[Factor, ...]
    log_field: Float[Array, "rows cols alphabet"]
    log_slack: Float[Array, ""]  # For each one beyond a limit; finite only part-way along a path.
    row_weights: Limits = eqx.field(static=True)
    column_weights: Limits = eqx.field(static=True)
    gaussian: bool = eqx.field(static=True)
    periodic: tuple[bool, bool] = eqx.field(static=True)

    def __init__(
        self,
        rows: int,
        cols: int,
        factors: Sequence[Factor] = (),
        *,
        log_field: Any = None,
        row_weights: Limits | None = None,
        column_weights: Limits | None = None,
        periodic: Periodic = False,
    ):
        if not all(isinstance(n, numbers.Integral) and n > 0 for n in (rows, cols)):
            raise ValueError(f"The grid is {rows!r} × {cols!r}. Give two positive integers.")
        if not all(isinstance(factor, Factor) for factor in factors):
            raise TypeError("Each of `factors` must be a `Factor(offsets, table)`.")
        if log_field is None:
            log_field = np.zeros(factors[0].alphabet if factors else 2)
        field = as_logs("log_field", log_field, are_logs=True)
        if field.ndim == 0 or field.shape[:-1] not in ((), (rows, cols)) or field.shape[-1] < 2:
            raise ValueError(
                f"`log_field` has shape {field.shape}. "
                f"Give (alphabet,) or ({rows}, {cols}, alphabet)."
            )
        alphabets = {field.shape[-1], *(factor.alphabet for factor in factors)}
        if len(alphabets) > 1 or max(alphabets) > 126:
            raise ValueError(f"The alphabets have sizes {alphabets}. Use one size, up to 126.")
        for factor in factors:
            if factor.log_table.shape[:2] not in ((1, 1), (rows, cols)):
                raise ValueError(
                    f"A factor has tables for {factor.log_table.shape[:2]} places. "
                    f"Give one table, or one for each of the {(rows, cols)} sites."
                )
        if np.shape(periodic) not in ((), (2,)) or np.asarray(periodic).dtype != bool:
            raise ValueError(f"`periodic` is {periodic!r}. Give True, False or a pair of them.")
        self.periodic = tuple(np.broadcast_to(periodic, 2).tolist())
        for factor in factors:
            if np.any((np.ptp(factor.offsets, axis=0) >= (rows, cols)) & self.periodic):
                raise ValueError(
                    f"The factor on {factor.offsets} would wrap round a {rows} × {cols} grid onto "
                    "itself. Make a periodic side longer than any factor."
                )
        self.log_field = namespace(field).broadcast_to(field, (rows, cols, field.shape[-1]))
        self.factors = tuple(
            f for f in factors if f.edges or np.all(np.ptp(f.offsets, axis=0) < (rows, cols))
        )
        self.row_weights = _limits("row_weights", row_weights, cols)
        self.column_weights = _limits("column_weights", column_weights, rows)
        self.log_slack, self.gaussian = namespace(field).asarray(-np.inf), False
        if self.limited and self.alphabet != 2:
            raise ValueError(f"Weight limits need 2 symbols, but there are {self.alphabet}.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.log_field.shape[0], self.log_field.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def alphabet(self) -> int:
        return self.log_field.shape[2]

    @property
    def reach(self) -> tuple[int, int]:
        """The most rows, and columns, by which two sites of one factor differ."""
        rows, cols = np.max([(0, 0), *(np.ptp(f.offsets, axis=0) for f in self.factors)], axis=0)
        return int(rows), int(cols)

    @property
    def limited(self) -> bool:
        return (self.column_weights, self.row_weights) != tuple((0, n) for n in self.shape)

    def log_terms(self, sites: Sites) -> list[Float[Array, "rows cols"]]:
        """The logs of the field and of the factors at each place, without the weight limits."""
        chosen = sites[..., None] == jnp.arange(self.alphabet)
        field = jnp.sum(jnp.where(chosen, self.log_field, 0), axis=-1)
        rows, cols = np.indices(self.shape)
        terms = (f.lookup(rows, cols, f.patterns(sites, self.periodic)) for f in self.factors)
        return [field, *terms]

    def log_weight(self, sites: Sites) -> Float[Array, ""]:
        """log f of one array; `-inf` if it is not valid."""
        sites = jnp.asarray(sites)
        if sites.shape != self.shape:
            raise ValueError(f"The array has shape {sites.shape}, but the grid {self.shape}.")
        valid = jnp.all((sites >= 0) & (sites < self.alphabet))
        total = jnp.sum(sum(self.log_terms(sites * valid))) + power(
            self.log_slack, self.excess(sites)
        )
        return jnp.where(valid, total, -jnp.inf)

    def excess(self, sites: Sites) -> Int[Array, ""]:
        """By how many ones, in all, the rows and columns miss their limits."""
        if not self.limited:
            return jnp.zeros((), jnp.int32)
        columns, rows = (jnp.sum(sites, axis, jnp.int32) for axis in (0, 1))
        return beyond(columns, self.column_weights).sum() + beyond(rows, self.row_weights).sum()

    def __call__(self, position: Sites) -> Point:
        return Point.of(position, 0.0, self.log_weight(position))

    def times(self, log_field: Any) -> "Grid":
        """The model with one more field, such as a channel's likelihood."""
        return changed(self, log_field=self.log_field + log_field)

    def mapped(self, function: Callable[[Any], Any]) -> "Grid":
        """The model with `function` applied to all its log weights. It must keep 0 at 0."""
        return jax.tree.map(function, self)

    def transposed(self) -> "Grid":
        return changed(
            self,
            factors=tuple(
                f.moved(np.flip(f.offsets, 1), f.cube.swapaxes(0, 1)) for f in self.factors
            ),
            log_field=self.log_field.swapaxes(0, 1),
            row_weights=self.column_weights,
            column_weights=self.row_weights,
            periodic=self.periodic[::-1],
        )

    @property
    def folding(self) -> tuple[Any, ...]:
        """The index that puts an array in the order of `folded`."""
        return np.ix_(
            *(
                _ring(n) if ring else np.arange(n)
                for n, ring in zip(self.shape, self.periodic, strict=True)
            )
        )

    def folded(self) -> "Grid":
        """A grid with a free boundary and the same Z, which is what the methods work on.

        A periodic side is pressed flat: 0, n - 1, 1, n - 2, …. Neighbours are then at most two
        apart, so factors reach twice as far.
        """
        if not any(self.periodic):
            return self
        orders = [order.ravel() for order in self.folding]
        factors = tuple(new for f in self.factors for new in f.folded(orders, self.periodic))
        field = self.log_field[self.folding]
        return changed(self, factors=factors, log_field=field, periodic=(False, False))

    def turned(self) -> "Grid":
        """The model turned by half a circle."""
        factors = tuple(f.moved(-np.array(f.offsets), f.cube[::-1, ::-1]) for f in self.factors)
        return changed(self, factors=factors, log_field=self.log_field[::-1, ::-1])


def _ring(length: int) -> np.ndarray:
    steps = np.arange(length)
    return np.where(steps % 2, length - 1 - steps // 2, steps // 2)


def beyond(weights: Array, limits: Limits) -> Array:
    return jnp.abs(weights - jnp.clip(weights, *limits))


def power(log_base: ArrayLike, count: Array) -> Array:
    """The log of a power, where zero to the power zero is one."""
    return jnp.where(count > 0, log_base, 0) * count


def _limits(name: str, limits: Limits | None, length: int) -> Limits:
    if limits is None:
        return 0, length
    pair = np.asarray(limits)
    if pair.shape != (2,) or pair.dtype.kind != "i" or not 0 <= pair[0] <= min(pair[1], length):
        raise ValueError(
            f"`{name}` is {limits}. Give the least and the most ones among {length} sites, "
            f"as integers, such as (0, {length // 2})."
        )
    return int(pair[0]), min(int(pair[1]), length)
