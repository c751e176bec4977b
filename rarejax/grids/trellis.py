"""Forward filtering and backward sampling on a strip of rows, given the rest of the grid.

One symbol of the chain is a column of the strip, and its state is as many columns as the factors
reach back. An entry of a table is a state followed by a symbol, the oldest column first.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from ..core.logspace import log_ratio, log_sum
from .model import Grid, Limits, Sites

MAX_ENTRIES = 2**14


def entries(grid: Grid, height: int) -> int:
    """The size of one column's table, which sets the cost of a strip."""
    return grid.alphabet ** (height * (grid.reach[1] + 1))


class StripChain(eqx.Module):
    """The chain of the strip of `height` rows from `top` down, which may overhang the grid.

    Args:
        given_below: Condition on the rows below. Otherwise factors that touch them are left out.
        log_field: One more field, on a strip of one row.
        ones: Limits on the weight of a strip of one row.
    """

    tables: Float[Array, "columns entries"]
    height: int = eqx.field(static=True)
    alphabet: int = eqx.field(static=True)
    cols: int = eqx.field(static=True)
    ones: Limits | None = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        sites: Sites,
        top: Int[Array, ""],
        height: int,
        *,
        given_below: bool,
        log_field: Float[Array, "cols alphabet"] | None = None,
        ones: Limits | None = None,
    ):
        if entries(grid, height) > MAX_ENTRIES:
            raise ValueError(
                f"A strip of {height} rows needs {entries(grid, height)} entries for each column, "
                f"over the limit of {MAX_ENTRIES}. Use fewer rows or narrower factors."
            )
        self.tables = _tables(grid, sites, top, height, given_below, log_field)
        self.height, self.alphabet, self.cols, self.ones = (
            height,
            grid.alphabet,
            grid.shape[1],
            ones,
        )

    def _filter(self) -> tuple[Array, Array, Array]:
        """log Z, the last message and the one into each column, by count of ones and state."""
        symbols = self.alphabet**self.height
        states = self.tables.shape[1] // symbols
        counts = 1 if self.ones is None else self.ones[1] + 1

        def column(message: Array, table: Array) -> tuple[Array, Any]:
            before = message[..., None]
            if self.ones is not None:
                one_more = jnp.pad(message[:-1], ((1, 0), (0, 0)), constant_values=-jnp.inf)
                before = jnp.stack([message, one_more], axis=-1)
            joint = before + table.reshape(states, symbols)
            after = log_sum(joint.reshape(counts, symbols, states), axis=1)
            scale = jnp.max(after)
            return log_ratio(after, scale), (message, scale)

        first = jnp.full((counts, states), -jnp.inf).at[0, 0].set(0)
        last, (messages, scales) = lax.scan(column, first, self.tables)
        if self.ones is not None:
            last = last.at[: self.ones[0]].set(-jnp.inf)
        return jnp.sum(scales) + log_sum(last), last, messages

    def log_partition(self) -> Float[Array, ""]:
        return self._filter()[0]

    def sample(self, key: Key[Array, ""]) -> tuple[Int[Array, "height cols"], Array, Array]:
        """An exact draw of the strip, with log Z and the draw's log probability."""
        log_partition, last, messages = self._filter()
        symbols, states = self.alphabet**self.height, last.shape[1]
        end_key, key = jr.split(key)

        def column(carry: tuple[Array, Array], inputs: Any) -> tuple[Any, Any]:
            (count, state), (message, table, noise) = carry, inputs
            options = jnp.arange(symbols) * states + state
            counts = count - (0 if self.ones is None else options % symbols)
            logits = jnp.where(counts < 0, -jnp.inf, message[counts, options // symbols])
            entry = jnp.argmax(logits + table[options] + noise) * states + state
            count -= 0 if self.ones is None else entry % symbols
            return (count, entry // symbols), (entry % symbols, table[entry])

        end = jnp.divmod(jr.categorical(end_key, last.ravel()), states)
        noise = jr.gumbel(key, (len(messages), symbols))
        _, (drawn, logs) = lax.scan(column, end, (messages, self.tables, noise), reverse=True)
        strip = drawn[: self.cols] // self.alphabet ** np.arange(self.height)[:, None]
        return strip % self.alphabet, log_partition, log_ratio(jnp.sum(logs), log_partition)


def _tables(
    grid: Grid, sites: Sites, top: Array, height: int, given_below: bool, log_field: Array | None
) -> Float[Array, "columns entries"]:
    (rows, cols), q = grid.shape, grid.alphabet
    overhang = grid.reach[1] if any(factor.edges for factor in grid.factors) else 0
    columns, options = np.arange(cols + overhang)[:, None], np.arange(entries(grid, height))

    def symbol(row: int, back: int) -> np.ndarray:
        return (options // q ** (back * height + row) % q).astype(np.int32)

    def on_grid(row: int, back: int) -> Array:
        return (top + row >= 0) & (top + row < rows) & (columns >= back) & (columns < cols + back)

    def line(array: Array, row: int, back: int) -> Array:
        return jnp.asarray(array)[top + row][np.clip(columns[:, 0] - back, 0, cols - 1)]

    # Terms that depend on `sites` come last, so that a batch of particles shares the others.
    shared: list[Array] = []
    own: list[Array] = []
    for row in range(height):  # Off the grid, a site of the strip is pinned to 0.
        field = line(grid.log_field, row, 0)[:, symbol(row, 0)]
        shared.append(jnp.where(on_grid(row, 0), field, np.where(symbol(row, 0), -np.inf, 0)))
    for factor in grid.factors:
        for first in sorted({row - i for row in range(height) for i, _ in factor.offsets}):
            # A placement belongs to the column of its last site in the strip.
            last = max(j for i, j in factor.offsets if 0 <= first + i < height)
            places = [(first + i, last - j) for i, j in factor.offsets]
            if not (given_below or factor.edges) and max(places)[0] >= height:
                continue
            pattern: ArrayLike = 0
            touches, ends, given = jnp.asarray(False), jnp.asarray(True), False
            for stride, (row, back) in zip(factor.strides, places, strict=True):
                value: ArrayLike
                if 0 <= row < height:
                    value, touches = symbol(row, back), touches | on_grid(row, back)
                elif row < 0 or given_below:
                    value, given = line(sites, row, back)[:, None].astype(jnp.int32), True
                else:
                    value, ends = q, ends & ~on_grid(row, back)
                pattern += stride * jnp.where(on_grid(row, back), value, q)
            logs = factor.lookup(top + first, columns - last, pattern)
            (own if given else shared).append(jnp.where(touches & ends, logs, 0))
    if log_field is not None:
        own.append(jnp.pad(log_field, ((0, overhang), (0, 0)))[:, symbol(0, 0)])
    return sum(own, sum(shared[1:], shared[0]))
