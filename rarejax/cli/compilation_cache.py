"""Keep compiled programs from one command to the next."""

import contextlib
import os
from pathlib import Path

import jax


def keep_compilations() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):  # Without a home, compile each time.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rarejax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", 2**28)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
