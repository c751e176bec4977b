"""The information rate of a grid source in Gaussian noise (Molkaraie and Loeliger, 2013).

For a simulated pair (x, y), log p(y | x) - log p(y) has the mean I(X; Y). With the field
p(y | ·) / p(y | x), it is log Z - log Z(y), and an inner estimator gives Z(y).
"""

import itertools
import logging
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core import trees
from ..core.cost import Cost
from ..core.estimate import AbstractDetails, Estimate
from ..core.keys import as_key
from ..core.logspace import log_mean
from ..core.noise import normal
from ..core.status import CURED_BY_SAMPLES, NONE, Objection
from ..core.tracing import host_driver
from ..runner.budget import Budget
from ..runner.devices import spread
from ..runner.gather import WithKey, chunks, gather
from .channel import Channel, noise_level
from .gibbs import AbstractGibbs
from .markov import MarkovSource, forward_rate
from .methods import (
    Method,
    Tuned,
    enough_particles,
    oriented,
    relative_variance,
    size_by_pilot,
    strips,
)
from .model import Grid
from .partition import estimate_partition, sides
from .strips import draw
from .transfer import exact_log_partition

_AT_ONCE = Objection.MAX_SECONDS | Objection.INTERRUPTED  # These do not wait for a first result.
_BATCHES = 4  # Of outputs, between looks at the error.
_INNER_REPLICAS = 4
_HERMITE_ORDERS = 3
_MIN_SITES = 20_000  # At high SNR the rate hangs on rare errors, so enough sites must be seen.
_OVERRUN = 1.25  # Of the limit on seconds. Up to it, a run has only finished its last batch.


class RateDetails(AbstractDetails):
    """All in bits a site. H(Y) has the same absolute error as the rate."""

    output_entropy: Any
    rates: Any  # Of each output, as simulated.
    controlled_rates: Any  # The same, less the control variates.
    weights: Any  # Of the outputs, with mean 1.
    inner_error: Any  # The standard error that the inner sampling alone would give.


class _Outputs(NamedTuple):
    log_weights: np.ndarray  # Estimates of log Z, which also correct the law of the input.
    fields: np.ndarray
    controls: np.ndarray  # Functions of the noise whose mean is exactly 0.


@host_driver()
def information_rate(
    key: Any,
    source: Grid | MarkovSource,
    *,
    snr_db: float,
    levels: Any = None,
    rel_error: float = 0.005,
    method: str = "auto",
    width: int | None = None,
    look_ahead: int | None = None,
    kernel: AbstractGibbs | None = None,
    max_outputs: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate I(X; Y) in bits a site, for arrays drawn from f / Z and y = level(x) + noise.

    The error covers the choice of outputs, the inner estimates of p(y), and Z. For a grid,
    `details` holds H(Y) and the rate of every output. A `MarkovSource` goes through the forward
    algorithm, and takes only `snr_db`, `rel_error` and the limits on calls and seconds.

    Args:
        snr_db: 10 log₁₀(1 / σ²).
        levels: What is sent for each symbol. By default (-1)^x, or evenly from +1 to -1.
        method: How to find p(y), with `width`, `look_ahead` and `kernel`: see `output_density`.
        max_outputs: Stop after about so many outputs. Without any limit, the run ends after a few
            minutes' work.
    """
    key, chosen = as_key(key), Method(method, width, look_ahead, kernel)
    unlimited = max_calls is None and max_seconds is None and max_outputs is None and rel_error
    if isinstance(source, MarkovSource):
        if chosen != Method("auto") or levels is not None or max_outputs is not None:
            raise ValueError(
                "A MarkovSource has its own levels and method. Leave those options out."
            )
        estimator = WithKey(forward_rate, source, jnp.asarray(noise_level(snr_db)))
        max_calls = 10**10 // (source.transitions.size + 16) if unlimited else max_calls
        with Budget(rel_error, max_calls, max_seconds, progress, "information rate") as budget:
            return gather(chunks(key, estimator), budget)
    if max_outputs is not None and not max_outputs > 0:
        raise ValueError(f"`max_outputs` is {max_outputs}. It must be positive.")
    grid = oriented(source)
    channel = Channel(snr_db, levels, grid.alphabet)
    if max_calls is None and (unlimited or max_outputs):
        max_calls = 3 * chosen.default_calls(grid) if unlimited else 2**62
    with Budget(rel_error, max_calls, max_seconds, progress, "information rate") as budget:
        estimate = _grid_rate(key, chosen, grid, channel, budget, max_outputs or math.inf)
        if budget.seconds > _OVERRUN * (max_seconds or math.inf):
            logging.getLogger("rarejax").warning(
                "rarejax: the information rate took %.0f s, though the limit is %g s. "
                "A compilation or a batch of outputs cannot be stopped part-way.",
                budget.seconds,
                max_seconds,
            )
        return estimate


def _grid_rate(
    key: Array, method: Method, grid: Grid, channel: Channel, budget: Budget, max_outputs: float
) -> Estimate:
    source_key, check_key, tune_key, inner_key = jr.split(key, 4)
    batch = int(np.clip(4096 // grid.size, 1, 256))
    stream = _simulate(source_key, grid, channel, batch, budget)
    flags, tuned, log_z = NONE, None, None
    if method.name == "transfer":
        log_z = exact_log_partition(grid)
    else:
        pilot = next(stream)
        if budget.exhausted & _AT_ONCE or not np.any(pilot.log_weights > -np.inf):
            return budget.settle(Estimate.nothing())
        tuned = _tune_inner(tune_key, method, grid, pilot, budget)
        if budget.exhausted & _AT_ONCE:
            return budget.settle(Estimate.nothing())
        if len(sides(grid)) > 1:
            flags = _check_source(check_key, grid, budget)
    least = max(_MIN_SITES / grid.size, 8 * _HERMITE_ORDERS * grid.alphabet)
    columns: list[tuple[np.ndarray, ...]] = []
    inner: tuple[np.ndarray, ...]
    for turn, outputs in enumerate(stream):
        if tuned is None:
            logs = exact_log_partition(grid, log_fields=outputs.fields)
            inner = logs, np.zeros(len(logs)), np.zeros(len(logs), int)
        else:
            inner = _inner(jr.fold_in(inner_key, turn), tuned, grid, outputs.fields, budget)
        columns.append((outputs.log_weights, outputs.controls, *inner))
        joined = [np.concatenate(column) for column in zip(*columns, strict=True)]
        total = _combine(grid, channel, 0.0 if method.name == "source" else log_z, *joined)
        budget.show(total)
        enough = total.replicas >= least
        total = total.objecting(flags).objecting(Objection.FEW_EVENTS, not enough)
        settled = enough and (total.rel_error <= budget.rel_error or total.flags)
        if settled or budget.exhausted or len(joined[0]) >= max_outputs:
            break
    return budget.settle(total)


def _tune_inner(key: Array, method: Method, grid: Grid, pilot: _Outputs, budget: Budget) -> Tuned:
    if method.name != "strips":
        posterior = grid.times(pilot.fields[np.argmax(pilot.log_weights)])
        return size_by_pilot(key, method, posterior, grid, budget, lean=True)

    def variance(particles: int) -> float:
        tuned = strips(method, particles, _INNER_REPLICAS)
        logs, variances, _ = _inner(key, tuned, grid, pilot.fields, budget)
        variances = np.where(logs > -np.inf, variances, np.inf)[pilot.log_weights > -np.inf]
        return 8 * _INNER_REPLICAS * np.mean(variances)  # Logs need a far smaller one than means.

    particles = enough_particles(variance, _INNER_REPLICAS * method.particle_effort(grid), budget)
    return strips(method, particles, _INNER_REPLICAS)


def _check_source(key: Array, grid: Grid, budget: Budget) -> Objection:
    """Inputs are grown from the top only, so see whether Z looks the same from other sides."""
    target, budget.rel_error = budget.rel_error, 0.1
    found = estimate_partition(key, Method("strips"), grid, grid, budget).objections
    budget.rel_error = target
    return found & Objection.POOR_OVERLAP


def _inputs(key: Array, grid: Grid, batch: int, particles: int) -> tuple[Array, ...]:
    key, noise_key = jr.split(key)
    return *draw(key, grid, batch, particles), normal(noise_key, (batch, *grid.shape))


def _simulate(
    key: Key[Array, ""], grid: Grid, channel: Channel, batch: int, budget: Budget
) -> Iterator[_Outputs]:
    def rounds(key: Array, particles: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        stream = chunks(key, WithKey(_inputs, grid, batch, particles))
        while True:
            parts = zip(*itertools.islice(stream, _BATCHES), strict=True)
            sites, logs, rounding, noise = map(np.concatenate, parts)
            calls = len(sites) * particles * grid.shape[0]
            budget.charge(Cost(calls, calls, 0))  # type: ignore[arg-type]
            yield sites, logs.astype(float) + rounding, noise.astype(float)

    def pilot(particles: int) -> float:
        some = itertools.islice(rounds(jr.fold_in(key, particles), particles), -(-4 // batch))
        timely = itertools.takewhile(lambda _: not budget.exhausted & _AT_ONCE, some)
        logs = np.concatenate([[], *(logs for _, logs, _ in timely)])
        if not len(logs):
            return math.inf
        return relative_variance(Estimate.from_replicas(logs))

    particles = enough_particles(pilot, Method("strips").particle_effort(grid), budget)
    for sites, log_weights, noise in rounds(jr.fold_in(key, 0), particles):
        logs = channel.log_likelihoods(channel.levels[sites] + channel.sigma * noise)
        sent = sites[..., None] == np.arange(grid.alphabet)
        powers = np.polynomial.hermite_e.hermevander(noise, _HERMITE_ORDERS)[..., 1:]
        controls = np.einsum("nija,nijk->nak", sent, powers).reshape(len(sites), -1)
        yield _Outputs(log_weights, logs - np.sum(logs * sent, -1, keepdims=True), controls)


def _batch(estimator: Any, grid: Grid, key: Array, item: tuple[Array, Array]) -> Estimate:
    index, fields = item
    keys = jr.split(jr.fold_in(key, index), len(fields))
    return jax.vmap(lambda key, field: estimator(key, grid.times(field)))(keys, fields)


def _inner(
    key: Array, tuned: Tuned, grid: Grid, fields: np.ndarray, budget: Budget
) -> tuple[np.ndarray, ...]:
    """For each output: log Z(y) without its leading bias, its variance, and any objections."""
    items = [(np.uint32(i), part) for i, part in enumerate(np.split(fields, _BATCHES))]
    rows = []
    for batch in spread(eqx.Partial(_batch, tuned.estimator, grid, key), items):
        budget.charge(batch)
        for i in range(len(batch.log_value)):
            estimate = tuned.finish(trees.index(batch, i))
            variance = estimate.rel_error**2 if estimate.survivors else 0.0
            log_value = estimate.log_value + tuned.power * variance / 2
            rows.append((log_value, variance, int(estimate.objections & ~CURED_BY_SAMPLES)))
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def _combine(
    grid: Grid,
    channel: Channel,
    log_z: float | None,
    log_weights: np.ndarray,
    controls: np.ndarray,
    logs: np.ndarray,
    variances: np.ndarray,
    objections: np.ndarray,
) -> Estimate:
    """Regress the controls out of the weighted outputs. Without `log_z`, the weights give it."""
    kept = (log_weights > -np.inf) & (logs > -np.inf)
    if np.sum(kept) < 2:
        return Estimate.nothing()
    log_mean_weight, count = float(log_mean(log_weights)), len(log_weights)
    all_weights = np.exp(log_weights - log_mean_weight)
    weights, variances = all_weights[kept] / np.sum(all_weights[kept]), variances[kept]
    nats = (log_mean_weight if log_z is None else log_z) - logs[kept]
    design = np.column_stack([np.ones(len(nats)), controls[kept]])
    design = design if len(nats) > 3 * design.shape[1] else design[:, :1]
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    fit = solver @ nats
    # Each output's influence is what leaving it out would change, through the fit and through Z.
    influence = (all_weights - 1) / count * (log_z is None)
    leverage = np.minimum(np.sum(design * solver.T, axis=1), 1 - 1e-9)
    influence[kept] += solver[0] * (nats - design @ fit) / (1 - leverage)
    inner_bias = weights @ variances / 2  # It was taken off, which leaves terms of higher order.
    left_over = inner_bias * min(4 * math.sqrt(inner_bias), 1)
    unseen = 2 * min(abs(fit[0]) / grid.size, 1) / count  # One rare error that no output showed.
    error = math.hypot(np.linalg.norm(influence), left_over, unseen)
    flags = NONE
    for objection in Objection:  # Each output's checks have false alarms of their own.
        share = weights @ (objections[kept] & objection > 0)
        flags |= objection if share > (0 if objection is Objection.NAN else 0.25) else NONE
    if inner_bias > 0.2 or np.any((log_weights > -np.inf) & ~kept):
        flags |= Objection.POOR_OVERLAP
    if np.sum(weights**2) > max(4 / count, 0.02):
        flags |= Objection.HEAVY_TAIL
    unit = grid.size * math.log(2)
    details = RateDetails(
        fit[0] / unit + channel.noise_entropy,
        nats / unit,
        (nats - design[:, 1:] @ fit[1:]) / unit,
        weights * len(weights),
        math.sqrt(weights**2 @ variances + left_over**2) / unit,
    )
    if not fit[0] > 0:
        return Estimate.nothing(log_ceiling=math.inf, flags=int(flags), details=details)
    estimate = Estimate.from_error(math.log(fit[0] / unit), error / fit[0], len(nats)).on_host()
    return estimate.replace(flags=int(flags), details=details)
