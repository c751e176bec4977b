"""How much of a device's memory a batch may take, and what to do when that was too much."""

import contextvars
import functools
import logging
import math
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from . import hosts

T = TypeVar("T")

_VARIABLE = "RAREJAX_DEVICE_MEMORY_GB"
_ASSUMED_BYTES = 6e9  # If a device does not tell: the three quarters of 8 GB that JAX would take.
_BATCH_SHARE = 0.5  # The rest is for the batch that is queued next, and for fragmentation.
_SMALLEST_BATCH = 16  # A population of fewer chains is of no use.
_MOST_HALVINGS = 6  # Each compiles again. If a 64th does not fit, the batch is not the cause.

_halvings = contextvars.ContextVar("halvings", default=0)


def for_a_batch() -> float:
    """The bytes that one batch may take on an accelerator. All processes get the same answer."""
    return _BATCH_SHARE * _usable_bytes(os.environ.get(_VARIABLE))


@functools.cache
def _usable_bytes(given: str | None) -> float:
    if given is None:
        reports = [device.memory_stats() or {} for device in jax.local_devices()]
        own = min(report.get("bytes_limit", _ASSUMED_BYTES) for report in reports)
    elif not (re.fullmatch(r"\d{0,4}\.?\d{1,4}", given) and (own := float(given) * 1e9) > 0):
        raise ValueError(f"{_VARIABLE} is {given!r}. It must be a number above 0, like 6.")
    return 1e6 * hosts.least(math.ceil(own / 1e6))


def halved(batch: int) -> int:
    """A batch size, halved once for each time that memory has run out in this `Backoff`."""
    return max(batch >> _halvings.get(), min(batch, _SMALLEST_BATCH))


class Backoff:
    """Runs functions that size their batches by `halved`, again with half if memory runs out.

    They go on from their last checkpoint, which a journal keeps even without a file. Later calls
    begin with the size that worked.
    """

    def __init__(self) -> None:
        self._halvings = 0

    def run(self, function: Callable[..., T], *args: Any) -> T:
        while True:
            token = _halvings.set(self._halvings)
            try:
                return function(*args)
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either.
                if not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
                    raise
                # The other processes are waiting for this one's batch, and cannot be told.
                if hosts.several() or self._halvings == _MOST_HALVINGS:
                    raise ValueError(
                        f"The device ran out of memory. Free some, or set {_VARIABLE} to what "
                        "an accelerator has free. With `out`, the same call then resumes."
                    ) from error
            finally:
                _halvings.reset(token)
            self._halvings += 1
            logging.getLogger("rarejax").warning(
                "rarejax: the device ran out of memory; going on with batches of half the size."
            )
