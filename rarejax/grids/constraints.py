"""The built-in models."""

import math
import numbers

import numpy as np

from .model import Factor, Grid, Periodic

_NEIGHBOURS = ([(0, 0), (0, 1)], [(0, 0), (1, 0)])
_LONGEST_RUN = 12


def hard_square(rows: int, cols: int, *, periodic: Periodic = False) -> Grid:
    """No two ones side by side or one above the other: the (1, ∞) run-length constraint."""
    return run_length(rows, cols, 1, periodic=periodic)


def ising(
    rows: int, cols: int, coupling: float, *, field: float = 0.0, periodic: Periodic = False
) -> Grid:
    """f = exp(coupling Σ s s' + field Σ s), over neighbouring spins s = (-1)^x."""
    spins = np.array([1.0, -1.0])
    bonds = [Factor(pair, log_table=coupling * np.outer(spins, spins)) for pair in _NEIGHBOURS]
    return Grid(rows, cols, bonds, log_field=field * spins, periodic=periodic)


def check_runs(d: int, k: float | None) -> int | None:
    """`k` as an integer, or `None` if there is no longest run."""
    k = None if k == math.inf else k
    if not (isinstance(d, numbers.Integral) and d >= 0) or not (
        k is None or (isinstance(k, numbers.Integral) and k >= d)
    ):
        raise ValueError(f"(d, k) is ({d}, {k}). Give integers with 0 <= d <= k, or None for k.")
    return None if k is None else int(k)


def run_length(
    rows: int, cols: int, d: int, k: int | None = None, *, periodic: Periodic = False
) -> Grid:
    """In every row and column, ones are at least `d` zeros apart and no run of zeros exceeds `k`.

    Runs at the boundary may be shorter than `d`.
    """
    k = check_runs(d, k)
    lines = [([0, gap], np.array([[1, 1], [1, 0]])) for gap in range(1, d + 1)]
    if k is not None and (k < max(rows, cols) or np.any(periodic)):
        if k > _LONGEST_RUN:
            raise ValueError(f"`k` is {k}, too wide a factor. Use at most {_LONGEST_RUN}, or None.")
        table = np.ones((2,) * (k + 1))
        table.flat[0] = 0
        lines.append((list(range(k + 1)), table))
    across = [Factor([(0, i) for i in steps], table) for steps, table in lines]
    down = [Factor([(i, 0) for i in steps], table) for steps, table in lines]
    return Grid(rows, cols, across + down, periodic=periodic)


def no_isolated_bit(
    rows: int, cols: int, *, edges: bool = True, periodic: Periodic = False
) -> Grid:
    """Every bit equals one of its neighbours. Without `edges`, bits on the boundary are exempt."""
    centre, *around = np.indices((2 + edges,) * 5)
    cross = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
    factor = Factor(cross, np.any(centre == around, axis=0), edges=edges)
    return Grid(rows, cols, [factor], periodic=periodic)


def weight_limited(rows: int, cols: int) -> Grid:
    """At most half of every row and of every column is ones. `Grid` takes any other limits."""
    return Grid(rows, cols, row_weights=(0, cols // 2), column_weights=(0, rows // 2))


def dc_free(rows: int, cols: int) -> Grid:
    """Exactly half of every row and of every column is ones."""
    if rows % 2 or cols % 2:
        raise ValueError(f"No {rows} × {cols} array is balanced. Both sides must be even.")
    return Grid(rows, cols, row_weights=(cols // 2,) * 2, column_weights=(rows // 2,) * 2)
