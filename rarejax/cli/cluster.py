"""One command as several processes: joining them, and leaving without waiting for the rest."""

import argparse
import atexit
import contextlib
import os
import re
import sys
from collections.abc import Iterator, Mapping

import jax

from ..runner import hosts

_PATIENCE = 30  # Seconds of silence after which a process counts as dead.


def join(args: argparse.Namespace) -> None:
    given = [value is not None for value in (args.coordinator, args.processes, args.process_id)]
    if not any(given) and args.bind is None:
        return
    if not all(given):
        raise ValueError("Several processes need --coordinator, --processes and --process-id.")
    if not 0 <= args.process_id < args.processes:
        raise ValueError(
            f"--process-id is {args.process_id}. It must be from 0 to one less than --processes."
        )
    bind = args.bind or args.coordinator
    for address in (args.coordinator, bind):
        if not (port := re.fullmatch(r"\S+:(\d+)", address)) or not 0 < int(port[1]) < 2**16:
            raise ValueError(f"The address {address!r} must be HOST:PORT, like 127.0.0.1:7000.")
    # JAX would otherwise swallow SIGTERM, for programs that save only when told to.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        args.coordinator,
        args.processes,
        args.process_id,
        local_device_ids=own_devices(args.coordinator, args.processes, args.process_id, os.environ),
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind,
        heartbeat_timeout_seconds=_PATIENCE,
    )
    hosts.set_process_id(args.process_id)
    _reserve_output(args.process_id == 0)


def own_devices(
    coordinator: str, processes: int, process_id: int, environment: Mapping[str, str]
) -> list[int] | None:
    """One GPU for each of the processes that are known to share a host. None leaves it to JAX.

    JAX takes those in JAX_LOCAL_DEVICE_IDS, or else all that are visible.
    """

    def number(name: str) -> int:
        return int(environment.get(name, 1))

    visible = environment.get("CUDA_VISIBLE_DEVICES", environment.get("ROCR_VISIBLE_DEVICES"))
    if "JAX_LOCAL_DEVICE_IDS" in environment or processes == 1:
        return None
    if number("OMPI_COMM_WORLD_LOCAL_SIZE") > 1:
        rank, sharing = number("OMPI_COMM_WORLD_LOCAL_RANK"), number("OMPI_COMM_WORLD_LOCAL_SIZE")
    elif number("SLURM_STEP_NUM_TASKS") > number("SLURM_STEP_NUM_NODES"):
        rank = number("SLURM_LOCALID")
        sharing = number("SLURM_STEP_NUM_TASKS") // number("SLURM_STEP_NUM_NODES")
    elif re.fullmatch(r"(localhost|127\.[\d.]+|\[::1\]):\d+", coordinator):
        rank, sharing = process_id, processes
    else:
        return None
    # If a process sees too few for all, the user or the launcher has dealt them out already.
    return None if visible is not None and len(visible.split(",")) < max(sharing, 2) else [rank]


def _reserve_output(wanted: bool) -> None:
    """Keep standard output for process 0's results: the transport prints its greetings there."""
    sys.stdout.flush()
    kept = os.dup(1) if wanted else os.open(os.devnull, os.O_WRONLY)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    sys.stdout = os.fdopen(kept, "w", encoding=sys.stdout.encoding)


@contextlib.contextmanager
def leaving_on_errors() -> Iterator[None]:
    """After an error, end without JAX's farewell, which waits for processes that wait for us."""
    try:
        yield
    except BaseException as error:
        if not jax.distributed.is_initialized():
            raise
        atexit.register(_leave, 130 if isinstance(error, KeyboardInterrupt) else 2)
        if re.search("Gloo|NCCL", str(error)):
            raise ValueError(
                "Another process has stopped. With --out, start them all again to resume."
            ) from None
        raise


def _leave(status: int) -> None:
    sys.stderr.flush()
    os._exit(status)
