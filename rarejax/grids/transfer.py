"""The exact partition function of a narrow grid, by transfer matrix (Kramers and Wannier, 1941)."""

import math
from typing import Any

import jax
import numpy as np

from .model import Factor, Grid

_MAX_STATES = 2**23


def exact_log_partition(
    grid: Grid, *, log_fields: Any = None, max_states: int = _MAX_STATES
) -> Any:
    """log Z in float64, on the host.

    Only states that the constraints allow are kept, so hard squares reach a width of about 30.
    `log_fields`, of shape `(count, rows, cols, alphabet)`, gives one result for the model times
    each field, which is faster than a call for each.
    """
    grid = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), grid)
    fields = np.zeros((1, *grid.log_field.shape)) if log_fields is None else np.asarray(log_fields)
    if fields.shape[1:] != grid.log_field.shape:
        raise ValueError(
            f"`log_fields` has shape {fields.shape}. Give a stack of {grid.log_field.shape}."
        )
    grid, fields = grid.folded(), fields[:, *grid.folding]
    if _span(grid.transposed()) < _span(grid):
        grid, fields = grid.transposed(), fields.swapaxes(1, 2)
    if _span(grid) >= 2**62:
        raise _too_wide(grid)
    result = _sweep(grid, fields + grid.log_field, max_states)
    return float(result[0]) if log_fields is None else result


class TooWide(ValueError):
    """The transfer matrix would take too much memory."""


def _too_wide(grid: Grid) -> TooWide:
    return TooWide(
        f"The transfer matrix of this {min(grid.shape)} × {max(grid.shape)} grid has too many "
        "states. Use a narrower grid, or estimate it with the method 'strips'."
    )


def _window(grid: Grid) -> int:
    """How many of the latest sites the factors need, the newest included."""
    orders = ([i * grid.shape[1] + j for i, j in f.offsets] for f in grid.factors)
    return 1 + max((max(order) - min(order) for order in orders), default=0)


def _bases(grid: Grid) -> list[int]:
    """The ranges of the counters of ones, for each column and then for the row; 1 if unneeded."""
    rows, cols = grid.shape
    column = 1 if grid.column_weights == (0, rows) else grid.column_weights[1] + 1
    return [column] * cols + [1 if grid.row_weights == (0, cols) else grid.row_weights[1] + 1]


def _span(grid: Grid) -> int:
    return grid.alphabet ** _window(grid) * math.prod(_bases(grid))


def _ending_at(grid: Grid, factor: Factor, row: int, col: int, states: np.ndarray) -> Any:
    """The log weight of the factor's placements whose last site on the grid is `(row, col)`."""
    (rows, cols), q = grid.shape, grid.alphabet
    total: Any = 0.0
    for first in (np.subtract((row, col), offset) for offset in factor.offsets):
        sites = [(int(i), int(j)) for i, j in first + factor.offsets]
        inside = [(i, j) for i, j in sites if 0 <= i < rows and 0 <= j < cols]
        if sites[0] in inside and max(inside) == (row, col):
            if len(inside) < len(sites) and not factor.edges:
                continue
            pattern = sum(
                stride
                * (states // q ** ((row - i) * cols + col - j) % q if (i, j) in inside else q)
                for stride, (i, j) in zip(factor.strides, sites, strict=True)
            )
            total += factor.log_table[tuple(first % factor.log_table.shape[:2])][pattern]
    return total


def _sweep(grid: Grid, fields: np.ndarray, max_states: int) -> np.ndarray:
    """A state is one integer: the latest sites in its low digits, and the counters above them."""
    (rows, cols), q, bases = grid.shape, grid.alphabet, _bases(grid)
    kept = q ** (_window(grid) - 1)
    units = [kept * q * math.prod(bases[:i]) for i in range(cols + 1)]
    states, logs = np.zeros(1, np.int64), np.zeros((1, len(fields)))
    for row, col in np.ndindex(rows, cols):
        parents, symbols = np.tile(np.arange(len(states)), q), np.arange(q).repeat(len(states))
        states = (states + states % kept * (q - 1))[parents] + symbols
        gain = np.zeros(len(states))
        for factor in grid.factors:
            gain += _ending_at(grid, factor, row, col, states)
        lines = (col, grid.column_weights, rows - 1 - row), (cols, grid.row_weights, cols - 1 - col)
        for counter, (least, most), left in lines:
            if (least, most) != (0, rows if counter < cols else cols):
                before = states // units[counter] % bases[counter]
                after = before + symbols
                gain[(after > most) | (after + left < least)] = -np.inf
                states += (np.minimum(after, most) * (left > 0) - before) * units[counter]
        alive = np.flatnonzero(gain > -np.inf)
        if len(alive) == 0:
            return np.full(len(fields), -np.inf)
        if len(alive) * max(len(fields) / 4, 1) > max_states:
            raise _too_wide(grid)
        states = states[alive]
        states -= states // kept % q * kept
        order = np.argsort(states, kind="stable")
        states, alive = states[order], alive[order]
        logs = logs[parents[alive]] + gain[alive, None] + fields[:, row, col].T[symbols[alive]]
        firsts = np.flatnonzero(np.diff(states, prepend=-1))
        states, logs = states[firsts], np.logaddexp.reduceat(logs, firsts)
    return np.logaddexp.reduce(logs)
