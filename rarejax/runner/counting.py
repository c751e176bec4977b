"""Direct simulation from the host."""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core import trees
from ..core.estimate import Estimate
from ..core.event import AbstractEvent, Outcome
from ..estimators.direct import KEPT_HITS, Hits, direct, sample_noise
from .devices import Resident, call, team
from .evaluator import Evaluator, cost_fields

_EPOCH = 2**31  # Samples under one key, since `fold_in` takes 32 bits.


def _chunk(event: AbstractEvent, key: Array, size: int, batches: int, where: Array) -> Estimate:
    epoch, first, keep = where
    part = direct(jr.fold_in(key, epoch), event, size, first=first, keep=keep, batches=batches)
    return part.replace(details=jax.tree.map(lambda hits: jnp.where(epoch, -1, hits), part.details))


def first_failures(key: Key[Array, ""], count: Estimate, dim: int) -> np.ndarray:
    """The noise of the first few failures that `counts` met with this key."""
    if not isinstance(count.details, Hits):
        return np.zeros((0, dim), np.float32)
    numbers = np.asarray(count.details.numbers, np.int32)
    if not np.any(numbers >= 0):
        return np.zeros((0, dim), np.float32)
    noise = call(eqx.Partial(sample_noise, jr.fold_in(key, 0), dim), np.maximum(numbers, 0))
    return noise[numbers >= 0]


def counts(
    key: Key[Array, ""],
    event: AbstractEvent,
    size: int,
    limit: float,
    start: int = 0,
    batches: int = 1,
) -> Iterator[Estimate]:
    """A stream for `gather` of samples `start` to `limit`, in chunks of a power of two.

    Each sample's noise depends on its number alone, not on the sizes or the number of workers.
    """
    workers = team()
    program = workers.program(eqx.Partial(_chunk, event, key, size, batches))
    return workers.stream(program, _places(start, limit, size))


def _places(start: int, limit: float, size: int) -> Iterator[np.ndarray]:
    """For each chunk: its epoch, its first number in that epoch, and how many samples count."""
    for first in itertools.takewhile(lambda first: first < limit, itertools.count(start, size)):
        yield np.array([*divmod(first, _EPOCH), min(size, limit - first)], np.uint32)


def _noise(key: Array, dim: int, size: int, where: Array) -> Array:
    numbers = where[1] + jnp.arange(size, dtype=jnp.uint32)
    return sample_noise(jr.fold_in(key, where[0]), dim, numbers)


def counts_by(
    key: Key[Array, ""], evaluator: Evaluator, limit: float, start: int = 0, batches: int = 1
) -> Iterator[Estimate]:
    """The samples of `counts`, through an event that is compiled already, `batches` at a time."""
    event, size, workers = evaluator.event, evaluator.batch, evaluator.team
    draw = workers.program(eqx.Partial(_noise, key, event.dim, size))

    def job(where: Resident) -> Resident:
        return workers.pick(lambda own, found: (own, found[0]), where, evaluator(draw(where)))

    results = evaluator.stream(job, _places(start, limit, size))
    while some := list(itertools.islice(results, batches)):
        rows = [trees.index(outcomes, slice(where[2])) for where, outcomes in some]
        outcomes: Outcome = jax.tree.map(lambda *leaves: np.concatenate(leaves), *rows)
        epoch, first, _ = some[0][0].tolist()
        hits = np.flatnonzero(outcomes.failed & (epoch == 0))[:KEPT_HITS] + first
        yield Estimate.from_replicas(
            outcomes.log_value.astype(float),
            log_losses=outcomes.log_losses.astype(float),
            log_ceiling=0.0,
            details=Hits(np.pad(hits, (0, KEPT_HITS - len(hits)), constant_values=-1)),
            binary=event.is_indicator,
            **cost_fields(outcomes.cost),
        )
