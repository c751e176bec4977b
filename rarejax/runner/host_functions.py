"""Host functions that several threads may call at once.

Compiled code reaches one through `core.callbacks.OnHost`.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable
from multiprocessing.connection import Pipe
from typing import Any

import jax
import numpy as np

from . import host_worker

_CLOSING_SECONDS = 2.0  # For an instance to close itself, before its process is killed.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_locks: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
_finding_a_lock = threading.Lock()


def _is_not_a_tuple(value: Any) -> bool:
    return not isinstance(value, tuple)


class OneAtATime:
    """A callable of this process, under a lock that it shares only with its other wrappers.

    Arrays in a result are copied, since the callable may write its next result to the same ones.
    """

    def __init__(self, function: Callable[..., Any]):
        self.function, owner = function, getattr(function, "__self__", function)
        with _finding_a_lock:
            self._lock = _locks.setdefault(id(owner), threading.RLock())

    def __call__(self, *arguments: Any) -> Any:
        with self._lock:
            return jax.tree.map(np.array, self.function(*arguments), is_leaf=_is_not_a_tuple)

    def __reduce__(self) -> tuple:
        return OneAtATime, (self.function,)


class ChildTraceback(Exception):
    """The cause of an exception that was raised in a child process. Its text says where."""


def _shared_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("rarejax")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def _stop(process: subprocess.Popen, channel: host_worker.Channel) -> None:
    channel.close()
    try:
        process.wait(_CLOSING_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class _Child:
    """A fresh interpreter. It is in a session of its own, which Ctrl-C does not reach."""

    def __init__(self, name: str):
        (ours, theirs), file = Pipe(), _shared_file()
        numbers = (theirs.fileno(), file, os.getpid())
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-PBu", host_worker.__file__, *map(str, numbers)],
                stdin=subprocess.DEVNULL,
                stdout=2,  # Our standard output is for results.
                pass_fds=numbers[:2],
                start_new_session=True,
                env=_ONE_THREAD | dict(os.environ),
            )
        self._name, self._channel = name, host_worker.Channel(ours, file)
        self._stop = weakref.finalize(self, _stop, self._process, self._channel)

    def ask(self, message: Any) -> Any:
        try:
            self._channel.send(message)
            result, report = self._channel.receive()
        except (EOFError, ConnectionError):
            self._stop()
            raise ValueError(self._obituary()) from None
        except BaseException:
            self._process.kill()
            raise
        if report is None:
            return result
        versions, trace = report
        for version in versions:
            with contextlib.suppress(Exception):
                error = pickle.loads(version)
                break
        self._stop()  # Its state is now in doubt.
        raise error from ChildTraceback(trace)

    def _obituary(self) -> str:
        status = self._process.returncode
        how = f"ended its process, with exit status {status}"
        if status < 0:
            name = next((s.name for s in signal.Signals if s == -status), f"signal {-status}")
            verb = "was killed by" if name in ("SIGKILL", "SIGTERM") else "crashed with"
            how = f"{verb} {name} ({signal.strsignal(-status)})"
        return (
            f"The {self._name} {how}. Results that were already stored are whole. Look for the "
            "fault by running it alone, under a debugger or a memory checker."
        )


class InProcesses:
    """A function with an instance for each concurrent caller, each in a process of its own.

    So instances run in parallel even if they hold the GIL or have global state, and a crash is
    an error that names its cause. An instance's exception is raised again in the caller, with a
    `ChildTraceback` as its cause. The processes end when this object or its own process does.

    Args:
        factory: Makes an instance: a callable of NumPy arrays, with a `close()` if it needs one.
            An instance must copy an argument that it keeps. The factory is pickled, so it must not
            be defined in `__main__`. If its module is one of ours and has no relative import, the
            child does not import JAX.
        name: What messages call it, such as "decoder model.so".

    Attributes:
        identity: The instances' own attribute of that name, or None. All must have the same.
    """

    def __init__(self, factory: Callable[[], Callable[..., Any]], name: str = "function"):
        if os.name != "posix":
            raise ValueError(f"The {name} needs Linux or macOS. On Windows, use WSL.")
        self.factory, self.name = factory, name
        child, self.identity = self._started()
        self._idle = [child]  # `pop` and `append` are atomic.

    def _started(self) -> tuple[_Child, Any]:
        child = _Child(self.name)
        child.ask(sys.path)
        return child, child.ask(self.factory)

    def _free_child(self) -> _Child:
        with contextlib.suppress(IndexError):
            return self._idle.pop()
        child, identity = self._started()
        if identity != self.identity:
            raise ValueError(f"The {self.name} was changed during the run. Start it again.")
        return child

    def __call__(self, *arguments: Any) -> Any:
        """An instance's result, which the caller may keep."""
        child = self._free_child()
        result = child.ask(arguments)
        self._idle.append(child)
        return result

    def __reduce__(self) -> tuple:
        return InProcesses, (self.factory, self.name)
