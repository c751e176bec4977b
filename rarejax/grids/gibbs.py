"""Gibbs samplers for grids: by sites, by trees (Hamze and de Freitas, 2004) and by rectangles."""

import abc
import itertools
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key

from ..core.path import AbstractTarget, Point, Stage
from ..kernels.base import AbstractKernel, StepInfo
from .model import Grid, Sites, beyond, power, shifted
from .softening import Softening
from .trellis import StripChain


class AbstractGibbs(AbstractKernel):
    """One step is one sweep. The target is a `Grid`, or a stage of a `Softening`."""

    @abc.abstractmethod
    def sweep(self, key: Key[Array, ""], grid: Grid, sites: Sites) -> Sites:
        """Move from a valid array, leaving f / Z invariant."""

    def step(
        self, key: Key[Array, ""], point: Point, target: AbstractTarget
    ) -> tuple[Point, StepInfo]:
        if isinstance(target, Stage) and isinstance(target.path, Softening):
            grid = target.path.grid_at(target.eta)
        elif isinstance(target, Grid):
            grid = target
        else:
            raise TypeError(
                f"{type(self).__name__} needs the factors, which a {type(target).__name__} hides. "
                "Give it a `Grid`, or the path `Softening(grid)`."
            )
        if any(grid.periodic):
            old = jnp.asarray(point.position)
            sites = old.at[grid.folding].set(self.sweep(key, grid.folded(), old[grid.folding]))
        else:
            sites = self.sweep(key, grid, point.position)
        point = target(sites)
        return point, StepInfo(jnp.ones(()), point.cost)


def _refuse_limits(grid: Grid) -> None:
    if any(grid.periodic):
        raise ValueError("`sweep` takes a free boundary. Use `step`, or sweep `grid.folded()`.")
    if grid.limited:
        raise ValueError("This sampler does not keep the grid's weight limits. Use RectangleGibbs.")


class SiteGibbs(AbstractGibbs):
    """Redraw each site given all the others. Sites that share no factor move together."""

    backward: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def reversible(self) -> bool:
        return False

    def reversal(self) -> "SiteGibbs":
        return SiteGibbs(backward=not self.backward)

    def sweep(self, key: Key[Array, ""], grid: Grid, sites: Sites) -> Sites:
        _refuse_limits(grid)
        colours = _colours(grid)
        chances = 1 - jr.uniform(key, grid.shape)  # Each site uses its own, once.

        def update(sites: Sites, colour: Array) -> tuple[Sites, None]:
            logits = _conditionals(grid, sites)
            top = jnp.max(jnp.stack(logits), 0)
            edges = list(itertools.accumulate(jnp.exp(logit - top) for logit in logits))
            drawn = sum((edge < chances * edges[-1]).astype(sites.dtype) for edge in edges[:-1])
            return jnp.where(colour == colours, drawn, sites), None

        return lax.scan(update, sites, jnp.arange(colours.max() + 1), reverse=self.backward)[0]


def _colours(grid: Grid) -> np.ndarray:
    """The fewest diagonal stripes of colour such that no factor holds a colour twice."""
    pairs = (pair for f in grid.factors for pair in itertools.combinations(f.offsets, 2))
    gaps = np.array([np.subtract(*pair) for pair in pairs], int).reshape(-1, 2)
    choices = ((count, slope) for count in itertools.count(1) for slope in range(count))
    count, slope = next((n, slope) for n, slope in choices if np.all(gaps @ (slope, 1) % n))
    rows, cols = np.indices(grid.shape)
    return (slope * rows + cols) % count


def _conditionals(grid: Grid, sites: Sites) -> list[Float[Array, "rows cols"]]:
    """For each symbol, its log weight at every site while the others stay as they are."""
    logits = list(jnp.moveaxis(grid.log_field, -1, 0))
    rows, cols = np.indices(grid.shape)
    for factor in grid.factors:
        patterns = factor.patterns(sites)
        for stride, (i, j) in zip(factor.strides, factor.offsets, strict=True):
            seen = shifted(patterns, (-i, -j), -1)
            others = seen - stride * sites.astype(jnp.int32)
            for symbol in range(grid.alphabet):
                logs = factor.lookup(rows - i, cols - j, jnp.maximum(others, 0) + stride * symbol)
                logits[symbol] += jnp.where(seen >= 0, logs, 0)
    return logits


class TreeGibbs(AbstractGibbs):
    """Redraw whole strips of `width` rows exactly. Strips that share no factor move together."""

    width: int = eqx.field(static=True, default=1)
    backward: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.width, numbers.Integral) and self.width >= 1):
            raise ValueError(f"`width` is {self.width!r}. It must be an integer, 1 or more.")

    @property
    def reversible(self) -> bool:
        return False

    def reversal(self) -> "TreeGibbs":
        return TreeGibbs(self.width, backward=not self.backward)

    def num_parts(self, grid: Grid) -> int:
        """Into how many sets of strips the grid falls: two halves, if strips are wide enough."""
        return 1 + max(-(-grid.reach[0] // self.width), 1)

    def redraw(
        self, key: Key[Array, ""], grid: Grid, sites: Sites, part: Int[Array, ""]
    ) -> tuple[Sites, Float[Array, ""]]:
        """Redraw one set of strips. Also gives the log probability of the draw."""
        _refuse_limits(grid)
        tops = np.arange(0, grid.shape[0], self.width * self.num_parts(grid)) + part * self.width

        def strip(key: Array, top: Any) -> tuple[Array, Array, Array]:
            return StripChain(grid, sites, top, self.width, given_below=True).sample(key)

        strips, _, logs = jax.vmap(strip)(jr.split(key, len(tops)), tops)
        rows = tops[:, None] + np.arange(self.width)
        return jnp.asarray(sites).at[rows].set(strips.astype(sites.dtype), mode="drop"), logs.sum()

    def sweep(self, key: Key[Array, ""], grid: Grid, sites: Sites) -> Sites:
        def update(sites: Sites, part: Array) -> tuple[Sites, Array]:
            return self.redraw(jr.fold_in(key, part), grid, sites, part)

        return lax.scan(update, sites, jnp.arange(self.num_parts(grid)), reverse=self.backward)[0]


class RectangleGibbs(AbstractGibbs):
    """Redraw the four corners of random rectangles, within the row and column weight limits.

    The choices include flipping a bit, moving a one along a line, and the switch between the two
    diagonals that keeps every weight. Together they connect all arrays within the limits.
    """

    reversible = True

    def sweep(self, key: Key[Array, ""], grid: Grid, sites: Sites) -> Sites:
        if grid.factors or grid.alphabet != 2:
            raise ValueError(
                "RectangleGibbs takes binary grids with weight limits and a field, but no factors. "
                "No sampler here is known to explore both at once; use the method 'strips'."
            )
        sides = [min(2, n) for n in grid.shape]
        row_key, col_key, shift_key, noise_key = jr.split(key, 4)
        row_pairs, col_pairs = (
            jr.permutation(key, n)[: n - n % side].reshape(-1, side)
            for key, n, side in zip((row_key, col_key), grid.shape, sides, strict=True)
        )
        lengths = np.array([len(row_pairs), len(col_pairs)])
        blocks = np.array(list(itertools.product((0, 1), repeat=sides[0] * sides[1]))).reshape(
            -1, *sides
        )
        log_field = jnp.asarray(grid.log_field)

        def corners(sites: Sites, rows: Array, cols: Array, noise: Array) -> Array:
            change = blocks - sites[rows[:, None], cols]
            across = jnp.sum(sites[rows], 1, jnp.int32) + change.sum(2)
            down = jnp.sum(sites[:, cols], 0, jnp.int32) + change.sum(1)
            excess = beyond(across, grid.row_weights).sum(1)
            excess += beyond(down, grid.column_weights).sum(1)
            field = log_field[rows[:, None], cols]
            logits = jnp.where(blocks, field[..., 1], field[..., 0]).sum((1, 2))
            chosen = jnp.argmax(logits + power(grid.log_slack, excess) + noise)
            return jnp.asarray(blocks, sites.dtype)[chosen]

        def update(sites: Sites, inputs: tuple[Array, Array]) -> tuple[Sites, None]:
            shifts, noise = inputs  # Rectangles of one round share no row and no column.
            chosen = (np.arange(lengths.min())[:, None] + shifts) % lengths
            rows, cols = row_pairs[chosen[:, 0]], col_pairs[chosen[:, 1]]
            drawn = jax.vmap(corners, (None, 0, 0, 0))(sites, rows, cols, noise)
            return sites.at[rows[:, :, None], cols[:, None]].set(drawn), None

        shifts = jr.randint(shift_key, (lengths.max(), 2), 0, lengths)
        noise = jr.gumbel(noise_key, (lengths.max(), lengths.min(), len(blocks)))
        return lax.scan(update, jnp.asarray(sites), (shifts, noise))[0]


def safe_symbol(grid: Grid) -> int:
    """A symbol that any site of any valid array may take, which proves that Gibbs explores them."""
    cubes = [np.asarray(factor.cube) > -np.inf for factor in grid.factors]
    lines = [np.moveaxis(cube, axis, 0) for cube in cubes for axis in range(2, cube.ndim)]
    for symbol in range(grid.alphabet):
        allowed = np.all(np.asarray(grid.log_field)[..., symbol] > -np.inf)
        if allowed and all(np.all(line[symbol] >= line[:-1]) for line in lines):
            return symbol
    raise ValueError(
        "No symbol is allowed at every site whatever its neighbours, so Gibbs sampling may reach "
        "only some of the valid arrays. Use the method 'strips' or 'transfer'."
    )


def exploring(grid: Grid, kernel: AbstractGibbs | None) -> AbstractGibbs:
    """`kernel`, or the default one, unless it may be unable to reach every valid array."""
    if kernel is not None and not isinstance(kernel, AbstractGibbs):
        raise TypeError(
            f"`kernel` is {kernel!r}. Give SiteGibbs(), TreeGibbs() or RectangleGibbs()."
        )
    if not grid.limited:
        safe_symbol(grid)
    elif not np.all(np.asarray(grid.log_field) > -np.inf):
        raise ValueError(
            "With weight limits and forbidden symbols, Gibbs sampling may reach only some of the "
            "valid arrays. Use the method 'strips' or 'transfer'."
        )
    kernel = kernel or (RectangleGibbs() if grid.limited else SiteGibbs())
    sites = jax.ShapeDtypeStruct(grid.shape, jnp.int8)
    jax.eval_shape(kernel.sweep, jr.key(0), grid, sites)  # It refuses what it cannot take.
    return kernel
