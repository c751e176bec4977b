"""Writes that leave a file either as it was or whole."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def durably(path: Path, mode: str, name: str | os.PathLike) -> Iterator[IO[bytes]]:
    """An open file that is on the disk when the block ends. Errors speak of it as `name`."""
    try:
        with open(path, mode) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(name)) from None


def write_atomically(path: str | os.PathLike, data: bytes) -> None:
    target = Path(path).resolve()
    if target.exists() and not target.is_file():  # A pipe or a device cannot be replaced.
        target.write_bytes(data)
        return
    spare = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        with durably(spare, "wb", path) as file:
            file.write(data)
        os.replace(spare, target)
    finally:
        spare.unlink(missing_ok=True)
