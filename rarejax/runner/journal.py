"""A file of results and checkpoints: JSON lines that are only added to, or replaced whole."""

import contextlib
import errno
import hashlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock

from . import hosts
from .atomic import durably, write_atomically
from .encoding import decode, encode

FORMAT, FORMAT_VERSION = "rarejax-results", 1
_HEADER = {"format": FORMAT, "format_version": FORMAT_VERSION}
_SAVING_SHARE = 0.02  # Of the run's time.
_SLACK_BYTES = 2**20


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n"


class Run(dict[str, Any]):
    """The latest value of each field of a run. `lines` says where each stands in its file."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}


def read_runs(path: str | os.PathLike) -> dict[str, Run]:
    """The runs in a file. A last line that is cut off is ignored."""
    return _parse(path, Path(path).read_bytes())[0]


def _is_whole(line: bytes) -> bool:
    """No part of a record is JSON by itself, so this one lacks only its newline."""
    try:
        json.loads(line)
    except ValueError:
        return False
    return True


def _parse(path: str | os.PathLike, data: bytes) -> tuple[dict[str, Run], int]:
    """The runs, and the number of bytes that are whole."""
    if _line(_HEADER).startswith(data.strip()) and not _is_whole(data):
        return {}, 0
    *ended, rest = data.split(b"\n")
    if _is_whole(rest):
        ended, rest = [*ended, rest], b""
    lines = [(number, line) for number, line in enumerate(ended, 1) if line.strip()]
    try:
        header = json.loads(lines[0][1])
        version = header["format_version"] if header["format"] == FORMAT else None
    except (IndexError, KeyError, TypeError, ValueError):
        version = None
    if not isinstance(version, int):
        raise ValueError(f"{path} is not a rarejax results file, so it is left as it is.")
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade rarejax to read it.")
    runs: dict[str, Run] = {}
    for number, line in lines[1:]:
        try:
            record = json.loads(line)
            run = runs.setdefault(record.pop("run"), Run())
            run.update(record)
            run.lines.update(dict.fromkeys(record, number))
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(
                f"{path}: line {number} is damaged. Delete it and all after it to keep the rest."
            ) from None
    return runs, len(data) - len(rest)


class ResultsFile:
    """The one writer of a file. Each line updates some fields of one run."""

    def __init__(self, path: str | os.PathLike):
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir() or (self.path.exists() and not self.path.is_file()):
            raise ValueError(
                f"Cannot store results in {path}: it must be a file in a folder that exists."
            )
        self._lock = filelock.FileLock(f"{self.path}.lock")
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"Another run is writing to {path}. Wait, or use another file."
            ) from None
        try:
            data = self.path.read_bytes() if self.path.exists() else b""
            self.runs, self._size = _parse(path, data)
            self._compact_size, self._stamp = self._size, self._current_stamp()
            self._sha = hashlib.sha256(data[: self._size])
            self._unended = not data[: self._size].endswith(b"\n") and self._size > 0
            if self._size == 0:
                self._append(_line(_HEADER))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._lock.release()

    def update(self, run: str, fields: dict[str, Any]) -> None:
        line = _line({"run": run, **fields})
        self._require_unchanged()
        if self._size > 4 * self._compact_size + _SLACK_BYTES:
            self._compact()  # Before the new line, so that one cut off still leaves the last state.
        self._append(line)
        self.runs.setdefault(run, Run()).update(fields)

    def _current_stamp(self) -> tuple[int, ...]:
        with contextlib.suppress(FileNotFoundError):
            status = self.path.stat()
            return status.st_ino, status.st_size, status.st_mtime_ns
        return ()

    def _require_unchanged(self) -> None:
        """The lock keeps out other runs, but not an editor or a copy."""
        if (stamp := self._current_stamp()) == self._stamp:
            return
        if not stamp or hashlib.sha256(self.path.read_bytes()).digest() != self._sha.digest():
            cause = "something else changed it during the run, so it is left as it is"
            raise OSError(errno.ESTALE, cause, os.fspath(self.path))

    def _append(self, data: bytes) -> None:
        data = b"\n" * self._unended + data
        try:
            with durably(self.path, "r+b" if self._size else "wb", self.path) as file:
                file.truncate(self._size)  # Drops what a crash or a full disk left unfinished.
                file.seek(self._size)
                file.write(data)
        finally:
            self._stamp = self._current_stamp()
        self._size, self._unended = self._size + len(data), False
        self._sha.update(data)

    def _compact(self) -> None:
        lines = [_line(_HEADER), *(_line({"run": run, **f}) for run, f in self.runs.items())]
        write_atomically(self.path, data := b"".join(lines))
        self._size = self._compact_size = len(data)
        self._sha, self._stamp, self._unended = hashlib.sha256(data), self._current_stamp(), False


class Journal:
    """The checkpoints of one run, which `identity` tells from all others. It may have no file.

    Of several processes only the first has the file, and it tells the others what is stored.

    Args:
        on_failure: Is given the error of a write that fails, which is then not raised. The journal
            goes on without its file.
    """

    def __init__(
        self,
        file: ResultsFile | None = None,
        identity: dict[str, Any] | None = None,
        on_failure: Callable[[OSError], None] | None = None,
    ):
        self._file, self._on_failure = file, on_failure
        self._run = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]
        self._stored = {}
        if identity is not None:
            self._stored = hosts.from_first(
                lambda: dict(file.runs.get(self._run, {}) if file else {})
            )
        self._pending: dict[str, Any] = {} if self._stored else {"identity": identity}
        self._latest: dict[str, Any] = {}
        self._due = 0.0

    @property
    def has_file(self) -> bool:
        return self._file is not None

    def recall(self, name: str, default: Any = None) -> Any:
        """What was last recorded under this name, by this process or an earlier one."""
        if name in self._latest:
            return self._latest[name]
        return decode(self._stored[name]) if name in self._stored else default

    def record(self, **fields: Any) -> None:
        """Fields that belong together. They are written at once, unless that would slow the run."""
        self._latest.update(fields)
        if self._file is not None:
            self._pending.update(fields)
            if time.monotonic() >= self._due:
                self.flush()

    def flush(self) -> None:
        if self._file is not None and set(self._pending) - {"identity"}:
            began, fields, self._pending = time.monotonic(), self._pending, {}
            try:
                self._file.update(self._run, {name: encode(x) for name, x in fields.items()})
            except OSError as error:
                if self._on_failure is None:
                    raise
                self._file = None
                self._on_failure(error)
            self._due = began + (time.monotonic() - began) / _SAVING_SHARE
