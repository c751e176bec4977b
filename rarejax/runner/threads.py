"""Long jobs side by side, each on a worker's own thread, with no waiting between them."""

import collections
import concurrent.futures
import contextlib
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import jax

from . import hosts
from .devices import local_workers, team, worker_pool

_AHEAD = 2  # Jobs queued for each worker, so that none idles while a longer one is awaited.


def side_by_side(
    job: Callable[[Any], Any],
    items: Iterable[Any],
    stop: Callable[[], None] = lambda: None,
    each: int = 1,
) -> Generator[Any, None, None]:
    """`job(item)` for each item, in order, on the workers of this process.

    When the stream is closed or a job fails, `stop` is called, and must make running jobs end.
    `each` is the number of jobs that share a worker.
    """
    remaining, pending = iter(items), collections.deque[concurrent.futures.Future]()
    try:
        while True:
            for item in itertools.islice(remaining, _AHEAD * each * local_workers() - len(pending)):
                pending.append(worker_pool(each).submit(job, item))
            if not pending:
                return
            yield pending[0].result()
            pending.popleft()
    finally:
        stop()
        for future in pending:
            future.cancel()
        concurrent.futures.wait(pending)


def on_all_hosts(
    job: Callable[[Any], Any],
    items: Iterable[Any],
    blank: Any,
    stop: Callable[[], None],
    each: int = 1,
) -> Generator[Any, None, None]:
    """The same on the workers of all processes. Results are arrays in the shape of `blank`."""
    if not hosts.several():
        yield from side_by_side(job, items, stop, each)
        return
    everyone, remaining = team(), iter(items)
    own = [i for i, device in enumerate(jax.devices()) if device in jax.local_devices()]
    while some := list(itertools.islice(remaining, everyone.width)):
        places = [i for i in own if i < len(some)]
        results = dict(zip(places, side_by_side(job, [some[i] for i in places]), strict=True))
        placed = everyone.place([results.get(i, blank) for i in range(len(some))])
        yield from everyone.collect(placed)[: len(some)]


@contextlib.contextmanager
def meanwhile(task: Callable[[], None]) -> Iterator[None]:
    """Run an optional task, such as compiling, beside the body.

    Several processes skip it, since they must all start their programs in one order.
    """
    thread = threading.Thread(target=(lambda: None) if hosts.several() else task)
    thread.start()
    try:
        yield
    finally:
        thread.join()
