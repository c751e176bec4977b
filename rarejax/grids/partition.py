"""The partition function of a grid, and the density of one output of a noisy channel."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.keys import as_key
from ..core.status import Objection
from ..core.tracing import host_driver
from ..runner.budget import Budget, call_limit
from ..runner.gather import WithKey, chunks, gather, is_settled
from .channel import Channel
from .gibbs import AbstractGibbs
from .methods import Method, Tuned, oriented, size_by_pilot
from .model import Grid
from .single_layer import Overlap
from .transfer import exact_log_partition

_FALSE_ALARM = 1e-4
EXACT_REPLICAS = 2**20  # An exact answer is shown as very many replicas that all agree.


@host_driver()
def partition_function(
    key: Any,
    grid: Grid,
    *,
    rel_error: float = 0.05,
    method: str = "auto",
    width: int | None = None,
    look_ahead: int | None = None,
    kernel: AbstractGibbs | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate Z, the sum of f over all arrays of one grid. For the infinite grid, see `capacity`.

    Args:
        method: "strips" (the default, for any model), "multilayer", "tree", "harmonic", or the
            exact "transfer". One that does not apply to the model raises `ValueError`.
        width: Rows in a strip, for "strips" and "tree".
        look_ahead: Rows summed below each strip, for "strips". A pilot chooses either of the two
            that is left out, and `details` says what it chose.
        kernel: The Gibbs sampler of "multilayer" and "harmonic".
        max_calls: A call is one strip of one particle, or one Gibbs sweep. Without any limit, the
            run ends after about a minute's work.

    >>> from rarejax.grids import hard_square
    >>> round(float(partition_function(0, hard_square(3, 3)).value))
    63
    """
    chosen, grid = Method(method, width, look_ahead, kernel), oriented(grid)
    if chosen.name == "source":
        raise ValueError("The method 'source' needs a channel's output. Use `output_density`.")
    max_calls = call_limit(chosen.default_calls(grid), rel_error, max_calls, max_seconds)
    with Budget(rel_error, max_calls, max_seconds, progress, "partition function") as budget:
        return estimate_partition(as_key(key), chosen, grid, grid, budget)


@host_driver()
def output_density(
    key: Any,
    grid: Grid,
    output: Any,
    *,
    snr_db: float,
    levels: Any = None,
    rel_error: float = 0.05,
    method: str = "auto",
    width: int | None = None,
    look_ahead: int | None = None,
    kernel: AbstractGibbs | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate p(y), the density of `output` when arrays drawn from f / Z meet Gaussian noise.

    It is Z(y) / Z, where Z(y) sums f(x) p(y | x). `method` finds Z(y) as in `partition_function`,
    and strips find Z. The one other method, "source", averages p(y | x) over the source. The
    channel is as in `information_rate`.
    """
    chosen, source = Method(method, width, look_ahead, kernel), oriented(grid)
    output = np.asarray(output, np.float64)
    if output.shape != grid.shape or not np.all(np.isfinite(output)):
        raise ValueError(
            f"`output` must be {grid.shape} finite numbers; its shape is {output.shape}."
        )
    logs = Channel(snr_db, levels, grid.alphabet).log_likelihoods(output)
    peaks = logs.max(axis=-1, keepdims=True)  # Kept on the host, in float64.
    key, source_key = jr.split(as_key(key))
    default = Method("strips").default_calls(source) + chosen.default_calls(source)
    max_calls = call_limit(default, rel_error, max_calls, max_seconds)
    with Budget(rel_error, max_calls, max_seconds, progress, "output density") as budget:
        bottom = _exact(0.0)
        if chosen.name != "source":
            helper = chosen if chosen.name in ("strips", "transfer") else Method("strips")
            budget.rel_error = rel_error / 2 or 0.01
            bottom = estimate_partition(source_key, helper, source, source, budget)
            if not bottom.survivors:
                raise ValueError("No valid array was found, so the source has no distribution.")
            budget.rel_error = rel_error * math.sqrt(0.75)
        top = estimate_partition(key, chosen, oriented(grid.times(logs - peaks)), source, budget)
        budget.rel_error = rel_error
        ratio = Estimate.from_error(
            top.log_value - bottom.log_value + peaks.sum(),
            math.hypot(top.rel_error, bottom.rel_error),
            top.replicas,
            flags=int(top.objections | bottom.objections),
        )
        return budget.settle(ratio.on_host())


def _exact(log_value: float) -> Estimate:
    ceiling = math.inf if log_value > -math.inf else -math.inf
    return Estimate.from_error(log_value, 0.0, EXACT_REPLICAS, log_ceiling=ceiling).on_host()


def estimate_partition(
    key: Key[Array, ""], method: Method, grid: Grid, source: Grid, budget: Budget
) -> Estimate:
    if method.name == "transfer":
        return _exact(exact_log_partition(grid))
    tune_key, key = jr.split(key)
    tuned = size_by_pilot(tune_key, method, grid, source, budget, lean=False)
    if method.name == "strips":
        return tuned.finish(_from_all_sides(key, tuned, grid, budget))

    def done(total: Estimate) -> bool:
        if is_settled(total, budget.rel_error):
            return True
        hopeless = isinstance(total.details, Overlap) and total.details.missed > 0.5
        return hopeless and budget.rel_error > 0 and total.replicas >= 128

    return tuned.finish(gather(chunks(key, WithKey(tuned.estimator, grid)), budget, done))


def sides(grid: Grid) -> list[Grid]:
    """The grid as seen from its top, from its bottom and from its left, where that may differ."""
    views = [grid] if eqx.tree_equal(grid, grid.turned()) else [grid, grid.turned()]
    tables = [grid.log_field, *(factor.log_table for factor in grid.factors)]
    banded = any(np.any(table != table[:1]) for table in tables)
    return [*views, grid.transposed()] if banded and grid.reach[0] <= grid.reach[1] else views


def _from_all_sides(key: Array, tuned: Tuned, grid: Grid, budget: Budget) -> Estimate:
    """Grow the replicas from different sides, and object if the sides disagree.

    Particles cannot foresee distant rows. If those favour what the first rows do not, every
    replica can miss it, and only a run from another side would tell.
    """
    rounding = (
        float(jnp.finfo(jnp.result_type(float)).eps) * (abs(tuned.log_offset) + grid.size) / 4
    )
    if 0 < budget.rel_error < 1.5 * rounding:
        raise ValueError(
            f"A relative error of {budget.rel_error:.2g} is lost in the rounding of this grid's "
            f"sums, about {rounding:.2g}. Ask for less, or turn on `jax_enable_x64`."
        )
    ends = sides(grid)
    streams = [chunks(jr.fold_in(key, i), WithKey(tuned.estimator, g)) for i, g in enumerate(ends)]
    totals = [Estimate.nothing() for _ in ends]

    def pooled() -> Iterator[Estimate]:
        for parts in zip(*streams, strict=True):
            totals[:] = (Estimate.pool(pair) for pair in zip(totals, parts, strict=True))
            yield Estimate.pool(parts)

    target = budget.rel_error
    budget.rel_error = math.sqrt(max(target**2 - rounding**2, 0))
    total = gather(pooled(), budget)
    budget.rel_error = target
    if total.survivors:
        values = [math.exp(end.log_value - total.log_value) for end in totals]
        errors = [v * end.rel_error for v, end in zip(values, totals, strict=True) if v]
        freedom = min(end.degrees_of_freedom for end in totals)
        reach = scipy.special.stdtrit(freedom, 1 - _FALSE_ALARM / 2) * math.hypot(*errors, rounding)
        total = total.objecting(Objection.POOR_OVERLAP, bool(np.ptp(values) > reach))
        floor = rounding**2 * (total.replicas - 1)
        second, third, fourth = total.moments
        fourth += 6 * second * floor + 3 * floor**2
        total = total.replace(moments=np.array([second + floor, third, fourth]))
    return total
