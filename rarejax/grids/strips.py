"""Sequential Monte Carlo over the strips of a grid (Naesseth, Lindsten and Schön, 2014).

Each strip is drawn exactly, given the rows above it and summed over a few rows below. That sum
twists the auxiliary distributions towards the true marginals, and leaves the weights nearly flat.
"""

import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.logspace import log_ratio
from ..core.noise import replica_keys
from ..core.tracing import not_differentiable
from ..estimators.sequential_importance import grow, sequential_importance
from .model import Grid, Limits, Sites
from .trellis import StripChain, entries

_CHEAP_ENTRIES = 64
_FIRST_ROW_ENTRIES = 256  # The first row of look-ahead gains the most, so it may cost more.


def layout(grid: Grid, width: int | None, look_ahead: int | None) -> tuple[int, int]:
    """The rows of a strip and those summed below it. By default, as many as are cheap."""
    for name, value, least in (("width", width, 1), ("look_ahead", look_ahead, 0)):
        if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
            raise ValueError(f"`{name}` is {value!r}. It must be an integer, {least} or more.")
    width = width or 1
    if grid.limited and (width > 1 or look_ahead):
        raise ValueError(
            "Weight limits are tracked row by row. Leave out `width` and `look_ahead`."
        )
    if look_ahead is None:
        deepest = 0 if grid.limited else 2 * grid.reach[0]
        limits = {n: _CHEAP_ENTRIES if n > 1 else _FIRST_ROW_ENTRIES for n in range(deepest + 1)}
        cheap = [n for n, limit in limits.items() if entries(grid, width + n) <= limit]
        look_ahead = max(cheap, default=0)
    return width, look_ahead


def _log_odds(length: int, limits: Limits, tilt: float) -> float:
    """The factor by which a line's limits change the odds of a one, as a log."""
    ones = np.arange(limits[0], limits[1] + 1)
    ways = -scipy.special.gammaln(ones + 1) - scipy.special.gammaln(length - ones + 1)
    share = scipy.special.softmax(ways + tilt * ones) @ ones / length
    return float(scipy.special.logit(np.clip(share, 1e-6, 1 - 1e-6)) - tilt)


def _column_outlook(grid: Grid) -> Float[Array, "rows+1 cols ones"]:
    """The log weight of all ways to finish each column from each row, by its ones so far.

    The rows' limits enter as a tilt on every one, found by belief propagation.
    """
    (rows, cols), (least, most), tilt = grid.shape, grid.column_weights, 0.0
    for _ in range(30):
        tilt = _log_odds(cols, grid.row_weights, _log_odds(rows, grid.column_weights, tilt))

    def row(below: Array, field: Array) -> tuple[Array, Array]:
        one_more = jnp.pad(below[:, 1:], ((0, 0), (0, 1)), constant_values=-jnp.inf)
        here = jnp.logaddexp(below + field[:, :1], one_more + field[:, 1:] + tilt)
        return log_ratio(here, jnp.max(here, axis=1, keepdims=True)), below

    end = jnp.full((cols, most + 2), -jnp.inf).at[:, least:-1].set(0)
    start, rest = lax.scan(row, end, jnp.asarray(grid.log_field), reverse=True)
    return jnp.concatenate([start[None], rest])


class Strips(eqx.Module):
    """Adds one strip to an array whose later rows are still zero."""

    grid: Grid
    outlook: Float[Array, "rows+1 cols ones"] | None
    width: int = eqx.field(static=True)
    look_ahead: int = eqx.field(static=True)

    def __init__(self, grid: Grid, width: int | None, look_ahead: int | None):
        self.grid = grid = grid.folded()
        self.width, self.look_ahead = layout(grid, width, look_ahead)
        self.outlook = _column_outlook(grid) if grid.limited else None

    @property
    def recipe(self) -> tuple[Sites, "Strips", int]:
        """The `start`, `extend` and `num_steps` of sequential importance sampling."""
        return jnp.zeros(self.grid.shape, jnp.int8), self, -(-self.grid.shape[0] // self.width)

    def __call__(
        self, key: Key[Array, ""], sites: Sites, step: Int[Array, ""]
    ) -> tuple[Sites, Float[Array, ""]]:
        grid, top = self.grid, step * self.width
        field, ones, foreseen = None, None, jnp.zeros(())
        if self.outlook is not None:
            cols, counts = np.arange(grid.shape[1]), jnp.sum(sites, 0, jnp.int32)
            field = self.outlook[top + 1, cols[:, None], counts[:, None] + np.arange(2)]
            ones, foreseen = grid.row_weights, jnp.sum(self.outlook[top, cols, counts])
        elif self.look_ahead:
            foreseen = StripChain(
                grid, sites, top, self.look_ahead, given_below=False
            ).log_partition()
        height = self.width + self.look_ahead
        trellis = StripChain(
            grid, sites, top, height, given_below=False, log_field=field, ones=ones
        )
        strip, log_partition, _ = trellis.sample(key)
        rows = top + np.arange(self.width)
        sites = sites.at[rows].set(strip[: self.width].astype(sites.dtype), mode="drop")
        foreseen = jnp.where((step > 0) & (foreseen > -jnp.inf), foreseen, 0)
        return sites, log_partition - foreseen


@checked
@not_differentiable
@eqx.filter_jit
def strip_importance(
    key: Key[Array, ""],
    grid: Grid,
    *,
    num_particles: int = 64,
    num_replicas: int = 16,
    width: int | None = None,
    look_ahead: int | None = None,
    log_offset: ArrayLike = 0.0,
) -> Estimate:
    """Estimate Z over `exp(log_offset)` without bias, for any model. One call is one strip."""
    return sequential_importance(
        key,
        *Strips(grid, width, look_ahead).recipe,
        num_particles=num_particles,
        num_replicas=num_replicas,
        log_offset=log_offset,
    )


@eqx.filter_jit
def draw(
    key: Key[Array, ""], grid: Grid, count: int, num_particles: int
) -> tuple[Int[Array, "count rows cols"], Float[Array, " count"], Float[Array, " count"]]:
    """Independent arrays from nearly f / Z, each with an estimate of log Z as a sum of two terms.

    Weighted by those estimates, the arrays follow f / Z exactly.
    """

    keys, choice_keys = jax.vmap(jr.split, out_axes=1)(replica_keys(key, count))
    final, _ = grow(keys, *Strips(grid, None, None).recipe, num_particles)
    chosen = jax.vmap(jr.categorical)(choice_keys, final.log_weights)
    return final.particles[0][jnp.arange(count), chosen], final.log_constant, final.rounding
