"""Direct simulation from the host."""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.event import AbstractEvent
from ..estimators.direct import direct
from .devices import spread, workers

_EPOCH = 2**31  # Samples under one key, since `fold_in` takes 32 bits.


def _chunk(event: AbstractEvent, key: Array, size: int, where: Array) -> Estimate:
    epoch, first, keep = where
    return direct(jr.fold_in(key, epoch), event, size, first=first, keep=keep)


def counts(
    key: Key[Array, ""], event: AbstractEvent, size: int, limit: float, start: int = 0
) -> Iterator[Estimate]:
    """A stream for `gather` of samples `start` to `limit`, in chunks of a power of two.

    Each sample's noise depends on its number alone, not on the sizes or the number of workers.
    """
    function, stride = eqx.Partial(_chunk, event, key, size), size * workers()
    for begin in itertools.takewhile(lambda begin: begin < limit, itertools.count(start, stride)):
        firsts = [first for first in range(begin, begin + stride, size) if first < limit]
        places = [[*divmod(first, _EPOCH), min(size, limit - first)] for first in firsts]
        yield from spread(function, [np.array(place, np.uint32) for place in places])
