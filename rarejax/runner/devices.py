"""Run one compiled function on every device of every process at once."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core import trees
from ..core.batching import rejoin, separate
from . import hosts

# A worker's kernels are too short to share between threads: with XLA's defaults, two cores run a
# decoder more slowly than one.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def use_all_cores() -> None:
    """Make each CPU core a JAX device with one thread, which is how rarejax runs fastest.

    Call it before anything else uses JAX; later it has no effect. It leaves accelerators, and a
    device count that you have chosen, alone.
    """
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] == -1 and not forced:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", _cores())
            os.environ.setdefault("PJRT_NPROC", "1")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def workers() -> int:
    """How many chunks run at once: one for each device, or for each core of a lone CPU device."""
    return _cores() if on_cpu() and jax.device_count() == 1 else jax.device_count()


@functools.cache
def compiler_options() -> dict[str, Any]:
    """The options above that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if on_cpu() else ():
        try:
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def _call(static: Any, shared: Any, own: Any) -> Any:
    return rejoin(static, shared)(own)


def _sharding() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.devices()), ("workers",)), PartitionSpec("workers"))


def _gathered(tree: Any) -> Any:
    """`all_gather`, with one exchange for each dtype and not for each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    for dtype in dict.fromkeys(leaf.dtype for leaf in leaves):
        places = [i for i, leaf in enumerate(leaves) if leaf.dtype == dtype]
        flat, unflatten = ravel_pytree([leaves[i] for i in places])
        rows = jax.vmap(unflatten)(jax.lax.all_gather(flat, "workers"))
        for i, leaf in zip(places, rows, strict=True):
            leaves[i] = leaf
    return jax.tree.unflatten(structure, leaves)


def _call_sharded(static: Any, shared: Any, stacked: Any) -> Any:
    """Every process gets every worker's result, and the news that it was sent."""

    def on_device(shared: Any, own: Any) -> Any:
        item, news = trees.index(own, 0)
        result = jax.tree.map(jax.numpy.asarray, (_call(static, shared, item), news))
        if hosts.several():
            return _gathered(result)
        return trees.index(result, None)

    whole, split = PartitionSpec(), _sharding().spec
    return jax.shard_map(
        on_device,
        mesh=_sharding().mesh,
        in_specs=(whole, split),
        out_specs=whole if hosts.several() else split,
        check_vma=False,
    )(shared, stacked)


def _stacked(*leaves: np.ndarray) -> Any:
    rows = np.stack(leaves)
    if hosts.several():
        return jax.make_array_from_callback(rows.shape, _sharding(), rows.__getitem__)
    return rows


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=0, compiler_options=compiler_options())


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores())


def _ignoring(function: Callable[[Any], Any], item: Any, _: Any) -> Any:
    return function(item)


def call(function: Callable[[Any], Any], item: Any) -> Any:
    """`function(item)`, compiled as `spread` compiles it, on one device. Returns NumPy arrays."""
    if hosts.several():  # Devices may round differently, so all processes take one's result.
        return spread(eqx.Partial(_ignoring, function, item), [np.int32(0)])[0]
    return jax.device_get(_compiled(_call)(*separate(function), item))


def _launch(function: Callable[[Any], Any], items: list[Any]) -> Callable[[], list[tuple]]:
    """Start the work, and return the function that waits for each result and its round's news."""
    static, shared = separate(function)
    width = jax.device_count()
    if width == 1:
        run = functools.partial(_compiled(_call), static, shared)
        futures = [
            _threads().submit(lambda item: jax.device_get(run(item)), item) for item in items
        ]
        return lambda: [(future.result(), None) for future in futures]
    rounds = []
    for start in range(0, len(items), width):
        some = [(item, hosts.news()) for item in items[start : start + width]]
        stacked = jax.tree.map(_stacked, *some, *some[-1:] * (width - len(some)))
        rounds.append(_compiled(_call_sharded)(static, shared, stacked))
    return lambda: [
        (trees.index(results, i), news)
        for results, news in jax.device_get(rounds)
        for i in range(width)
    ][: len(items)]


def _received(finished: list[tuple]) -> list[Any]:
    if finished and hosts.several():
        hosts.hear(finished[-1][1])
    return [result for result, _ in finished]


def spread(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """`[function(item) for item in items]`, compiled, and shared among the workers.

    `function` is a Module or an `eqx.Partial`: new values of its arrays do not recompile. Items are
    pytrees of NumPy arrays, all of one shape, and so are the results.
    """
    return _received(_launch(function, items)())


def spread_ahead(function: Callable[[Any], Any], rounds: Iterable[list[Any]]) -> Iterator[Any]:
    """The results of `spread` for each round, with the next round already under way.

    Workers then wait neither for each other nor for the host. A short run wastes nothing, since
    only the rounds after the first few are started early.
    """
    pending: list[Callable[[], list[Any]]] = []
    try:
        for number, items in enumerate(rounds):
            pending.append(_launch(function, items))
            while len(pending) > (number >= 4):
                yield from _received(pending.pop(0)())
        while pending:
            yield from _received(pending.pop()())
    finally:
        for wait in pending:  # It may call back into a function that is about to go away.
            wait()
