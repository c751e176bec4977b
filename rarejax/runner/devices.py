"""Run one compiled function on every device of every process at once."""

import abc
import collections
import concurrent.futures
import contextlib
import functools
import importlib.util
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core import trees
from ..core.batching import plain_xla, rejoin, separate
from . import hosts

F = TypeVar("F", bound=Callable[..., Any])

# A worker's kernels are too short to share between threads: with XLA's defaults, two cores run a
# decoder more slowly than one.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# A run has about a dozen programs, of 4 MB and 70 memory maps each. Without a limit, a loop over
# codes would use up a process's maps after some 80 sizes, and abort.
_KEPT_PROGRAMS = 96
_noiseless: set[Callable[..., Any]] = set()
_lookup = threading.Lock()  # Or two workers might each compile a program of their own.


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _expects_accelerator() -> bool:
    """Told without starting a backend, after which its threads could no longer be set."""
    if platforms := jax.config.values["jax_platforms"]:
        return platforms.split(",")[0] != "cpu"
    return any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))


def use_all_cores() -> None:
    """Make each CPU core a JAX device with one thread, which is how rarejax runs fastest.

    Call it before anything else uses JAX; later it has no effect. It leaves accelerators, and a
    device count that you have chosen, alone. It sets PJRT_NPROC=1, which child processes inherit.
    """
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] == -1 and not forced:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", _cores())
            if not _expects_accelerator():  # Its client would get one host thread too.
                os.environ.setdefault("PJRT_NPROC", "1")


def _cpu_backend() -> bool:
    return jax.default_backend() == "cpu"


def on_cpu() -> bool:
    """Whether to choose the algorithms and batch sizes that suit a CPU.

    RAREJAX_FORCE_ACCELERATOR_PATH=1 chooses an accelerator's on any backend, to test them. Set it
    before the first call: what is already compiled stays as it is.
    """
    return _cpu_backend() and os.environ.get("RAREJAX_FORCE_ACCELERATOR_PATH") != "1"


def workers() -> int:
    """How many chunks run at once: one for each device, or for each core of a lone CPU device."""
    return _cores() if _cpu_backend() and jax.device_count() == 1 else jax.device_count()


@functools.cache
def compiler_options() -> dict[str, Any]:
    return known_cpu_options(_CPU_OPTIONS)


def known_cpu_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA knows. It documents none, and each only saves time."""
    known = {}
    for name, value in options.items() if _cpu_backend() and not plain_xla() else ():
        try:
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def draws_no_noise(function: F) -> F:
    """Marks a program for XLA's older emitters, which compile a decoder in half the time.

    They can take for ever where a cipher fuses into a select, so other programs do not get them.
    """
    _noiseless.add(function)
    return function


@functools.cache
def _older_emitters() -> dict[str, Any]:
    return known_cpu_options(_OLDER_EMITTERS)


def _shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), tree)


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _traced_shapes(static: Any, *inputs: jax.ShapeDtypeStruct) -> list[Any]:
    """A place for the shapes of a program's result, which its first trace fills."""
    return []


def _call(static: Any, arrays: list[Any], *inputs: Any) -> Any:
    rest, structure, _ = static
    result = rejoin(rest, jax.tree.unflatten(structure, arrays))(*inputs)
    _traced_shapes(static, *_shapes_of(jax.tree.leaves((arrays, inputs))))[:] = [_shapes_of(result)]
    return result


def result_shapes(function: Callable[..., Any], *inputs: Any) -> Any:
    """As `jax.eval_shape`, but a function that has run as a program is not traced again."""
    static, arrays = _separated(function)
    known = _traced_shapes(static, *_shapes_of(jax.tree.leaves((arrays, inputs))))
    return known[0] if known else jax.eval_shape(functools.partial(_call, static), arrays, *inputs)


def _separated(function: Callable[..., Any]) -> tuple[Any, list[Any]]:
    """As `_call` takes it. A flat list is far quicker to pass than a nest of Modules."""
    rest, arrays = separate(function)
    leaves, structure = jax.tree.flatten(arrays)
    noiseless = any(getattr(function, "func", None) is each for each in _noiseless)
    return (rest, structure, noiseless), leaves


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled(caller: Callable[..., Any], static: Any, shapes: tuple) -> Callable[..., Any]:
    """JAX keeps a program as long as its function lives, so each gets a function of its own."""

    def program(*inputs: Any) -> Any:
        return caller(static, *inputs)

    options = compiler_options() | (_older_emitters() if static[2] else {})
    return jax.jit(program, compiler_options=options)


def _on_first_use(caller: Callable[..., Any], static: Any) -> Callable[..., Any]:
    """`caller(static, *inputs)`, compiled. The program is looked up at the first call."""
    found: list[Callable[..., Any]] = []

    def run(*inputs: Any) -> Any:
        if not found:
            with _lookup:
                shapes = tuple(map(np.shape, jax.tree.leaves(inputs)))
                found.append(_compiled(caller, static, shapes))
        return found[0](*inputs)

    return run


def local_workers() -> int:
    """Those of this process."""
    return jax.local_device_count() if hosts.several() else workers()


_own = threading.local()


@functools.cache
def worker_pool(each: int = 1) -> ThreadPoolExecutor:
    """So many threads for each local worker. On an accelerator, they share that worker's device."""
    devices = itertools.cycle(jax.local_devices()[: 1 if _cpu_backend() else None])
    return ThreadPoolExecutor(
        each * local_workers(), "rarejax-job", lambda: setattr(_own, "device", next(devices))
    )


def on_own_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled, for the threads of `worker_pool`. Its results stay on their devices.

    It is a Module or an `eqx.Partial`. CPU cores share one device, and so one compilation.
    """
    static, arrays = _separated(function)
    compiled = _on_first_use(_call, static)
    placed = functools.cache(lambda _: [jax.numpy.array(leaf) for leaf in arrays])

    def run(*inputs: Any) -> Any:
        with jax.default_device(device := getattr(_own, "device", None) or jax.local_devices()[0]):
            return compiled(placed(device), *inputs)

    return run


Resident = Any  # One pytree for each worker, on that worker's device and perhaps not yet computed.


class AbstractTeam(abc.ABC):
    """Workers that all run the same compiled programs, each on values of its own.

    Programs are queued and their results stay on the devices, so a chain of them makes neither the
    host nor the other workers wait. Only `collect` does.
    """

    width: int

    @abc.abstractmethod
    def place(self, items: Sequence[Any]) -> Resident:
        """Hand out up to `width` pytrees of NumPy arrays, all of one shape."""

    @abc.abstractmethod
    def program(self, function: Callable[..., Any]) -> Callable[..., Resident]:
        """`function`, compiled, as a function of resident values.

        It is a Module or an `eqx.Partial`: new values of its arrays do not recompile.
        """

    @abc.abstractmethod
    def pick(self, select: Callable[..., Any], *values: Resident) -> Resident:
        """Regroup the arrays of resident values. `select` must compute nothing."""

    @abc.abstractmethod
    def collect(self, value: Resident) -> list[Any]:
        """Wait for a value, and bring each worker's to the host. Idle ones' may follow."""

    def stream(
        self, job: Callable[[Resident], Resident], items: Iterable[Any], patience: float = 4
    ) -> Iterator[Any]:
        """The result of `job` for each item, in order.

        After `patience` rounds the next is started before the last is collected, so that workers
        wait neither for each other nor for the host, while a short run wastes nothing.
        """
        pending: collections.deque[tuple[Resident, int]] = collections.deque()
        remaining = iter(items)

        def oldest() -> list[Any]:
            value, count = pending.popleft()
            return self.collect(value)[:count]

        try:
            for number in itertools.count():
                if not (some := list(itertools.islice(remaining, self.width))):
                    break
                pending.append((job(self.place(some)), len(some)))
                while len(pending) > (number >= patience):
                    yield from oldest()
            while pending:
                yield from oldest()
        finally:
            for value, _ in pending:  # It may call back into a function that is about to go away.
                self._wait(value)

    @abc.abstractmethod
    def _wait(self, value: Resident) -> None: ...


@functools.cache
def _thread(number: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, f"rarejax-{number}")


class _Threads(AbstractTeam):
    """One device, fed by a thread for each worker. A resident value is a list of futures."""

    def __init__(self, width: int):
        self.width = width

    def place(self, items: Sequence[Any]) -> Resident:
        return [_thread(i).submit(jax.device_put, item) for i, item in enumerate(items)]

    def program(self, function: Callable[..., Any]) -> Callable[..., Resident]:
        static, arrays = _separated(function)
        run = functools.partial(_on_first_use(_call, static), jax.device_put(arrays))
        if _cpu_backend():  # The thread is the worker. An accelerator has a queue of its own.
            return functools.partial(self.pick, lambda *inputs: jax.block_until_ready(run(*inputs)))
        return functools.partial(self.pick, run)

    def pick(self, select: Callable[..., Any], *values: Resident) -> Resident:
        def task(*futures: Future) -> Any:
            return select(*(future.result() for future in futures))

        return [_thread(i).submit(task, *own) for i, own in enumerate(zip(*values, strict=False))]

    def collect(self, value: Resident) -> list[Any]:
        return [jax.device_get(future.result()) for future in value]

    def _wait(self, value: Resident) -> None:
        concurrent.futures.wait(value)


@functools.cache
def _sharding() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.devices()), ("workers",)), PartitionSpec("workers"))


def _call_sharded(static: Any, arrays: list[Any], *stacked: Any) -> Any:
    def on_device(arrays: list[Any], own: Any) -> Any:
        result = _call(static, arrays, *trees.index(own, 0))
        return trees.index(jax.tree.map(jax.numpy.asarray, result), None)

    split, mesh = _sharding().spec, _sharding().mesh
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(arrays, stacked)


@jax.jit
def _gathered(stacked: Any) -> Any:
    """Every worker's value in every process, with one exchange for each dtype, not each leaf."""

    def on_device(own: Any) -> Any:
        leaves, structure = jax.tree.flatten(trees.index(own, 0))
        for dtype in dict.fromkeys(leaf.dtype for leaf in leaves):
            places = [i for i, leaf in enumerate(leaves) if leaf.dtype == dtype]
            flat, unflatten = ravel_pytree([leaves[i] for i in places])
            rows = jax.vmap(unflatten)(jax.lax.all_gather(flat, "workers"))
            for i, leaf in zip(places, rows, strict=True):
                leaves[i] = leaf
        return jax.tree.unflatten(structure, leaves)

    split, mesh = _sharding().spec, _sharding().mesh
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=split, out_specs=PartitionSpec(), check_vma=False
    )(stacked)


class _Devices(AbstractTeam):
    """All devices of all processes. A resident value has a leading axis that they share out."""

    def __init__(self) -> None:
        self.width = jax.device_count()

    def place(self, items: Sequence[Any]) -> Resident:
        def stacked(*leaves: np.ndarray) -> Any:
            rows = np.stack(leaves)
            return jax.make_array_from_callback(rows.shape, _sharding(), rows.__getitem__)

        return jax.tree.map(stacked, *items, *[items[-1]] * (self.width - len(items)))

    def program(self, function: Callable[..., Any]) -> Callable[..., Resident]:
        static, arrays = _separated(function)
        if not hosts.several():
            arrays = jax.device_put(arrays, NamedSharding(_sharding().mesh, PartitionSpec()))
        return functools.partial(_on_first_use(_call_sharded, static), arrays)

    def pick(self, select: Callable[..., Any], *values: Resident) -> Resident:
        return select(*values)

    def collect(self, value: Resident) -> list[Any]:
        if hosts.several():
            value, news = _gathered((value, self.place([hosts.news()])))
            hosts.hear(np.asarray(news))
        leaves, structure = jax.tree.flatten(value)
        leaves = jax.device_get(leaves)
        return [
            jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(self.width)
        ]

    def _wait(self, value: Resident) -> None:
        jax.block_until_ready(value)


def team(alone: bool = False) -> AbstractTeam:
    """All the workers, or if `alone` and there is only one process, a single one."""
    if hosts.several() or (jax.device_count() > 1 and not alone):
        return _Devices()
    return _Threads(1 if alone else workers())


def _ignoring(function: Callable[[Any], Any], item: Any, _: Any) -> Any:
    return function(item)


def call(function: Callable[[Any], Any], item: Any) -> Any:
    """`function(item)`, compiled as `spread` compiles it, on one device. Returns NumPy arrays."""
    if hosts.several():  # Devices may round differently, so all processes take one's result.
        return spread(eqx.Partial(_ignoring, function, item), [np.int32(0)])[0]
    static, arrays = _separated(function)
    return jax.device_get(_on_first_use(_call, static)(arrays, item))


def spread(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """`[function(item) for item in items]`, compiled, and shared among the workers.

    Items are pytrees of NumPy arrays, all of one shape, and so are the results.
    """
    everyone = team()
    return list(everyone.stream(everyone.program(function), items, patience=0))
