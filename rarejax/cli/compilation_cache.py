"""Keep compiled programs from one command to the next.

JAX writes an entry in place and never writes it again, so one that a kill or a full disk cut off
would be unreadable for good. JAX's own limit on the size is not used either: a cut at the wrong
moment stops all its later writes, and each of them reads the whole folder.
"""

import contextlib
import os
import warnings
from pathlib import Path

import jax

_MOST_BYTES = 2**28
_BLOCK = 4096  # The least that a file takes on the disk.


def keep_compilations() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):  # Without a home, compile each time.
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rarejax"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Release 0.1 keeps its entries in the root, and cannot share a folder with these.
        (root / "programs").mkdir(exist_ok=True)
        tidy(root)
        jax.config.update("jax_compilation_cache_dir", str(root / "programs"))
        # A run has dozens of small programs, and each is quicker to read than to compile.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def forget_compilations() -> None:
    """For several processes. Only the first would write, so the next run would go out of step.

    On GPUs it would skip the shared autotuning for which the others wait.
    """
    jax.config.update("jax_enable_compilation_cache", False)


def tidy(root: Path, most_bytes: int = _MOST_BYTES) -> None:
    """Delete damaged entries, and the least recently used beyond `most_bytes`.

    Only those written since the last time are read. Other commands may be using the folder.
    """
    stamp, entries = root / "checked", {}
    checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
    for path in root.rglob("*-cache"):
        with contextlib.suppress(FileNotFoundError):
            status = path.stat()
            if status.st_mtime_ns < checked or _is_whole(path.read_bytes()):
                entries[path] = status
            else:
                path.unlink()
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        most_bytes -= max(entries[path].st_size, _BLOCK)
        if most_bytes < 0:
            path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # On a full disk, they are read again the next time.
        newest = max((status.st_mtime_ns for status in entries.values()), default=0)
        stamp.touch()
        os.utime(stamp, ns=(newest, newest))


def _is_whole(entry: bytes) -> bool:
    try:  # Which compression JAX uses depends on what is installed, and it has no public reader.
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return bool(entry)
    try:
        return bool(decompress_executable(entry))
    except Exception:  # Each library has its own error.
        return False
