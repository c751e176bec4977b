"""The child process of `InProcesses`, and the channel to it.

This file is run as a script. It imports nothing of rarejax, and so starts without JAX.
"""

import contextlib
import importlib.util
import io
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
_PLACED = "rarejax shared array"  # Heads the tuple that says where one lies.
_WATCH_SECONDS = 0.5  # How long a busy child may outlive its parent.


class Channel:
    """One end of a conversation in turns.

    A message is pickled, but for arrays of numbers that stand alone or in nested tuples. Those
    cross in a file that both ends map to memory.

    Args:
        borrows: Arrays are received as views of the file, which last until the reply is sent.
    """

    def __init__(self, connection: Connection, file: int, borrows: bool = False):
        self._connection, self._file, self._borrows = connection, file, borrows
        self._memory: Any = b""
        self._end = 0  # Of the arrays in use. A reply goes after its request, which it may hold.

    def _view(self, shape: tuple[int, ...], dtype: str, start: int, end: int) -> np.ndarray:
        if end > len(self._memory):
            if end > os.fstat(self._file).st_size:
                os.ftruncate(self._file, end)
            self._memory = mmap.mmap(self._file, end)
        self._end = end
        return np.ndarray(shape, dtype, self._memory, start)

    def _written(self, part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(self._written, part))
        if type(part) is not np.ndarray or part.dtype.kind not in "biufc" or not part.size:
            return part
        start = self._end + -self._end % _ALIGNMENT
        place = part.shape, part.dtype.str, start, start + part.nbytes
        self._view(*place)[...] = part
        return (_PLACED, *place)

    def _read(self, part: Any) -> Any:
        if type(part) is not tuple:
            return part
        if part and type(part[0]) is str and part[0] == _PLACED:
            return self._view(*part[1:]) if self._borrows else self._view(*part[1:]).copy()
        return tuple(map(self._read, part))

    def send(self, message: Any) -> None:
        self._end *= self._borrows
        self._connection.send_bytes(pickle.dumps(self._written(message)))

    def receive(self, unpickler: Any = pickle.Unpickler) -> Any:
        self._end = 0
        return self._read(unpickler(io.BytesIO(self._connection.recv_bytes())).load())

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
        instance = channel.receive(_WithoutPackages)()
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
    for number in (signal.SIGINT, signal.SIGTERM):  # A scheduler signals every process of a job.
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    for descriptor in (socket, file):
        os.set_inheritable(descriptor, False)
    del sys.argv[1:]
    with contextlib.suppress(EOFError, ConnectionError):  # The parent has hung up.
        _serve(Channel(Connection(socket), file, borrows=True))


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
