"""The child process of `InProcesses`, and the channel to it.

This file is run as a script. It imports nothing of rarejax, and so starts without JAX.
"""

import contextlib
import importlib.util
import io
import itertools
import mmap
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

_ALIGNMENT = 64  # Bytes; enough for any vector instruction.
_WATCH_SECONDS = 0.5  # How long a busy child may outlive its parent.


class Channel:
    """One end of a conversation in turns. Arrays cross in a file that both ends map to memory.

    Args:
        borrows: Arrays are received as views of the file, which last until the reply is sent.
    """

    def __init__(self, connection: Connection, file: int, borrows: bool = False):
        self._connection, self._file, self._borrows = connection, file, borrows
        self._memory, self._borrowed = np.zeros(0, np.uint8), 0

    def _spans(self, start: int, sizes: list[int]) -> tuple[list[np.ndarray], int]:
        """Parts of the file with these sizes, and where they end."""
        starts = list(itertools.accumulate((n + -n % _ALIGNMENT for n in sizes), initial=start))
        if (end := starts.pop()) > len(self._memory):
            if end > os.fstat(self._file).st_size:
                os.ftruncate(self._file, end)
            self._memory = np.frombuffer(mmap.mmap(self._file, end), np.uint8)
        return [self._memory[i : i + n] for i, n in zip(starts, sizes, strict=True)], end

    def send(self, message: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(message, 5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        place = self._borrowed, [len(array) for array in arrays]  # A reply may hold its request.
        for span, array in zip(self._spans(*place)[0], arrays, strict=True):
            span[:] = array
        self._connection.send_bytes(pickle.dumps((rest, place)))

    def receive(self, unpickler: Any = pickle.Unpickler, keep: bool = False) -> Any:
        rest, place = pickle.loads(self._connection.recv_bytes())
        spans, end = self._spans(*place)
        if self._borrows and not keep:
            self._borrowed = end
        else:
            spans = [span.copy() for span in spans]
        return unpickler(io.BytesIO(rest), buffers=spans).load()

    def close(self) -> None:
        self._connection.close()
        os.close(self._file)


class _WithoutPackages(pickle.Unpickler):
    """Loads a module of rarejax without its packages, and so without JAX, if it needs none."""

    def find_class(self, module: str, name: str) -> Any:
        path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
        if module.startswith("rarejax.") and path.is_file():
            alone = module.replace(".", "_")
            try:
                if alone not in sys.modules:
                    spec: Any = importlib.util.spec_from_file_location(alone, path)
                    sys.modules[alone] = importlib.util.module_from_spec(spec)
                    spec.loader.exec_module(sys.modules[alone])
                module = alone
            except ImportError:  # It has a relative import.
                del sys.modules[alone]
        return super().find_class(module, name)


def _report(error: Exception) -> tuple[list[bytes], str]:
    """The exception, a stand-in in case the parent lacks its class, and its traceback."""
    versions = []
    for version in (error, RuntimeError(f"{type(error).__name__}: {error}")):
        with contextlib.suppress(Exception):
            versions.append(pickle.dumps(version))
    return versions, "".join(traceback.format_exception(error))


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _serve(channel: Channel) -> None:
    """Each reply is a pair: a result and None, or None and the report of an exception."""
    sys.path[:] = channel.receive()
    channel.send((None, None))
    try:
        instance = channel.receive(_WithoutPackages, keep=True)()
    except Exception as error:
        channel.send((None, _report(error)))
        return
    try:
        channel.send((getattr(instance, "identity", None), None))
        while True:
            arguments = channel.receive()
            try:
                channel.send((instance(*arguments), None))
            except Exception as error:
                channel.send((None, _report(error)))
    finally:
        getattr(instance, "close", lambda: None)()


def _main(socket: int, file: int, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    for descriptor in (socket, file):
        os.set_inheritable(descriptor, False)
    del sys.argv[1:]
    with contextlib.suppress(EOFError, ConnectionError):  # The parent has hung up.
        _serve(Channel(Connection(socket), file, borrows=True))


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
