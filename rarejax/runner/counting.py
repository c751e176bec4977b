"""Direct simulation from the host."""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.event import AbstractEvent
from ..estimators.direct import Hits, direct, sample_noise
from .devices import call, spread_ahead, workers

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
    function, stride = eqx.Partial(_chunk, event, key, size, batches), size * workers()

    def places(begin: int) -> list[np.ndarray]:
        firsts = [first for first in range(begin, begin + stride, size) if first < limit]
        return [np.array([*divmod(f, _EPOCH), min(size, limit - f)], np.uint32) for f in firsts]

    begins = itertools.takewhile(lambda begin: begin < limit, itertools.count(start, stride))
    return spread_ahead(function, map(places, begins))
