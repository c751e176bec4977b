"""The command's cache recovers from writes that were cut off, and keeps to its size."""

import os
import subprocess
import sys

from rarejax.cli import compilation_cache

PROGRAM = """
import jax
from rarejax.cli.compilation_cache import keep_compilations
keep_compilations()
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
jax.jit(lambda x: x + 1)(1), jax.jit(lambda x: x * 2)(1), jax.jit(lambda x: x - 3)(1)
print(events.count("/jax/compilation_cache/cache_hits"))
"""


def test_entries_that_were_cut_off_are_written_again(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}

    def hits():
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM],
            env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
            capture_output=True,
            check=True,
        )
        return int(done.stdout)

    assert hits() == 0
    compilation_cache.tidy(tmp_path / "rarejax")
    entries = sorted(tmp_path.rglob("*-cache"))
    whole = [path.stat().st_size for path in entries]
    os.truncate(entries[0], 0)
    os.truncate(entries[1], whole[1] - 1)
    assert hits() == 1
    assert all(compilation_cache._is_whole(path.read_bytes()) for path in entries)


def test_the_least_recently_used_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(compilation_cache, "_is_whole", bool)
    for name, used in (("a-cache", 3), ("b-cache", 1), ("c-cache", 2), ("other", 0)):
        (tmp_path / name).write_bytes(bytes(5000))
        os.utime(tmp_path / name, (used, 1))
    compilation_cache.tidy(tmp_path, most_bytes=12_000)
    assert {path.name for path in tmp_path.iterdir()} == {"a-cache", "c-cache", "other", "checked"}
