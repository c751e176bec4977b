"""What the processes of a `jax.distributed` job must agree on.

They all run the same host loop on the same results, so they decide alike without being told to.
Only the clock, Ctrl-C and files differ between them, and the loop reads those through this module.
"""

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Float

_BEGAN = time.monotonic()


@dataclasses.dataclass
class _Known:
    own_interrupts: int = 0
    interrupts: int = 0
    seconds: float = 0.0
    process_id: int | None = None


_known = _Known()


def several() -> bool:
    return jax.process_count() > 1


def set_process_id(number: int) -> None:
    """The number that the user gave this process. A TPU pod numbers them in its own order."""
    _known.process_id = number


def is_first() -> bool:
    return (jax.process_index() if _known.process_id is None else _known.process_id) == 0


def news() -> Float[np.ndarray, " 2"]:
    """This process's clock and count of interrupts, which travel with each round of work."""
    return np.array([time.monotonic() - _BEGAN, _known.own_interrupts], np.float32)


def hear(everyone: Float[np.ndarray, "senders 2"]) -> None:
    _known.seconds = max(_known.seconds, float(everyone[:, 0].max()))
    _known.interrupts = max(_known.interrupts, int(everyone[:, 1].sum()))


def clock() -> float:
    """Seconds. With several processes, as of the last round of work."""
    return _known.seconds if several() else time.monotonic() - _BEGAN


def interrupt() -> None:
    _known.own_interrupts += 1


def interrupts() -> int:
    """A number that grows when any process is interrupted."""
    return _known.interrupts if several() else _known.own_interrupts


def _from_each(array: np.ndarray) -> np.ndarray:
    """A row for each device, as a round of work would give."""
    rows = multihost_utils.process_allgather(array)
    return rows[[device.process_index for device in jax.devices()]]


def catch_up() -> None:
    """Wait for the others, and exchange news."""
    if several():
        hear(_from_each(news()))


def least(value: int) -> int:
    """The least of the processes' values, which must fit in 32 bits."""
    return int(_from_each(np.array([value], np.int32)).min()) if several() else value


def require_same(settings: Any) -> None:
    digest = np.frombuffer(hashlib.sha256(repr(settings).encode()).digest(), np.uint8)
    if several() and np.ptp(_from_each(digest), axis=0).any():
        raise ValueError(
            "The processes were given different settings, codes or versions. "
            "Run the same command in all of them."
        )


def from_first(compute: Callable[[], Any]) -> Any:
    """What `compute` returns on process 0, which must be fit for JSON."""
    if not several():
        return compute()
    data = np.frombuffer(json.dumps(compute()).encode() if is_first() else b"", np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(data)), is_first()))
    padded = np.pad(data, (0, 2 ** size.bit_length() - len(data)))  # Few shapes to compile.
    received = multihost_utils.broadcast_one_to_all(padded, is_first())
    return json.loads(received[:size].astype(np.uint8).tobytes())
