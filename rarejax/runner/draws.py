"""Draws from a mixture, and their importance weights."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key

from ..core.estimate import Estimate
from ..core.event import Outcome
from ..core.keys import as_key
from ..core.noise import keys_beside
from ..estimators.tail import WeightTail
from ..proposals.components import Failures
from ..proposals.mixture import AbstractMixture
from .budget import Budget
from .devices import Resident, on_cpu
from .evaluator import Evaluator, HostKeys, cost_fields, real
from .splitting import Weigh

_TILE = 64  # Points weighed at a time on a CPU, where those that need no weight are skipped.


class Draws(NamedTuple):
    """One batch, on the host."""

    outcomes: Outcome
    log_weights: Float[np.ndarray, " batch"]  # log p / q, of the failures.
    labels: Int[np.ndarray, " batch"]  # The component that drew each.
    points: Float[np.ndarray, "batch dim"] | None

    def estimate(self, log_cap: float = np.inf) -> Estimate:
        """Of the failures whose weight is at most the cap."""
        counted = self.outcomes.failed & (self.log_weights <= log_cap)
        log_weights = np.where(counted, self.log_weights, -np.inf).astype(float)
        log_values = self.outcomes.log_value + log_weights
        return Estimate.from_replicas(
            log_values,
            log_losses=self.outcomes.log_losses + log_weights[:, None],
            log_ceiling=log_cap,
            details=WeightTail.of(log_values) if log_cap == np.inf else None,
            **cost_fields(self.outcomes.cost),
        )


def _sample(mixture: AbstractMixture, item: tuple[Array, Array]) -> Array:
    key, labels = item
    return jax.vmap(mixture.sample_component)(keys_beside(as_key(key), len(labels)), labels)


def _items(key: Array, mixture: AbstractMixture, size: int) -> Callable[[int], tuple]:
    """From a batch's number to its key and its components, which the host chooses in float64."""
    keys, log_weights = HostKeys(key), np.asarray(mixture.plain.log_weights, float)
    edges = np.cumsum(np.exp(log_weights - log_weights.max()))

    def item(number: int) -> tuple:
        teeth = (1 - keys.rng(number, 1).random(size)) * edges[-1]
        return keys.raw(number), np.searchsorted(edges, teeth).astype(np.int32)

    return item


def _log_weights(mixture: AbstractMixture, points: Array, scores: Array, least: Array) -> Array:
    """log p / q of the points whose score is at least `least`. The others' mean nothing."""
    if not on_cpu() or len(points) <= _TILE:
        return -mixture.log_ratios(points)
    needed = scores >= least
    places = jnp.cumsum(needed, dtype=jnp.int32) - 1
    rows = jnp.arange(len(points), dtype=jnp.int32)
    order = jnp.zeros_like(rows).at[jnp.where(needed, places, len(rows))].set(rows, mode="drop")

    def weigh(tile: Array, packed: Array) -> Array:
        some = points[lax.dynamic_slice_in_dim(order, tile * _TILE, _TILE)]
        return lax.dynamic_update_slice_in_dim(packed, -mixture.log_ratios(some), tile * _TILE, 0)

    return lax.fori_loop(0, places[-1] // _TILE + 1, weigh, jnp.zeros_like(scores))[places]


def weigher(evaluator: Evaluator, mixture: AbstractMixture) -> Weigh:
    return evaluator.team.program(eqx.Partial(_log_weights, mixture))


def log_weights_at(
    evaluator: Evaluator, mixture: AbstractMixture, points: Float[np.ndarray, "points dim"]
) -> Float[np.ndarray, " points"]:
    """log p / q of points on the host. It costs no call of the event."""
    team, weigh, batches = evaluator.team, weigher(evaluator, mixture), evaluator.batches(points)
    least, rows = team.place([real(0)] * team.width), np.arange(len(batches) * evaluator.batch)
    scores = real(np.where(rows < len(points), 0, -1)).reshape(batches.shape[:2])  # Skips padding.

    def job(item: Resident) -> Resident:
        return weigh(
            team.pick(lambda own: own[0], item), team.pick(lambda own: own[1], item), least
        )

    found = team.stream(job, zip(batches, scores, strict=True))
    return np.concatenate([np.zeros(0), *found])[: len(points)]


def warm_up(key: Key[Array, ""], evaluator: Evaluator, mixture: AbstractMixture) -> None:
    """Compile the programs of `draws` that do not hold the event."""
    team, item = evaluator.team, _items(key, mixture, evaluator.batch)(0)
    noise = team.program(eqx.Partial(_sample, mixture))(team.place([item] * team.width))
    scores, least = (team.place([real(x)] * team.width) for x in (np.zeros(evaluator.batch), 1))
    weigher(evaluator, mixture)(noise, scores, least)


def draws(
    key: Key[Array, ""],
    evaluator: Evaluator,
    mixture: AbstractMixture,
    start: int = 0,
    stop: int | None = None,
    with_points: Callable[[], bool] = lambda: True,
    least: float = 0,
) -> Iterator[Draws]:
    """Batches `start` to `stop`. The noise stays on the device unless `with_points()` holds.

    Only draws whose score is at least `least` are weighed.
    """
    team, weigh = evaluator.team, weigher(evaluator, mixture)
    sample = team.program(eqx.Partial(_sample, mixture))
    weighed = team.place([real(least)] * team.width)

    def job(item: Resident) -> Resident:
        noise, wanted = sample(item), with_points()
        found = team.pick(lambda pair: pair[0], evaluator(noise))
        log_weights = weigh(noise, team.pick(lambda found: found.score, found), weighed)
        parts = found, log_weights, item, noise
        return team.pick(lambda f, w, i, x: Draws(f, w, i[1], x if wanted else None), *parts)

    numbers = itertools.count(start) if stop is None else range(start, stop)
    return evaluator.stream(job, map(_items(key, mixture, evaluator.batch), numbers))


def collect_failures(stream: Iterator[Draws], components: int, budget: Budget) -> Failures:
    """The failures in a stream with points, as far as the budget goes."""
    parts, drawn = [], np.zeros(components, int)
    for batch in stream:
        assert batch.points is not None
        budget.charge(batch.outcomes.cost)
        failed = batch.outcomes.failed
        parts.append((batch.points[failed], batch.labels[failed], batch.log_weights[failed]))
        drawn += np.bincount(batch.labels, minlength=components)
        if budget.refuses(len(failed)):
            break
    points, labels, log_weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Failures(points, labels.astype(int), log_weights.astype(float), drawn)
