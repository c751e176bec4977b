"""Run `Auto`'s compiled steps around a model that stays on the host.

No program holds the model, so all limit states with as many inputs share one compilation.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.callbacks import OnHost
from ..core.cost import Cost
from ..core.event import AbstractEvent, Outcome
from ..runner import devices, hosts
from ..runner.budget import Budget
from ..runner.devices import AbstractTeam, Resident
from ..runner.evaluator import Evaluator, real
from .limit_states import Model

_UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_WORTH_OPTIMIZING = 4096  # Numbers in a batch. With fewer, a program's time goes into calling it.
_KEPT_PROGRAMS = 256  # Those of a dozen numbers of inputs.


@functools.cache
def _quick_options() -> dict[str, Any]:
    return devices.known_cpu_options(_UNOPTIMIZED)


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _jitted(optimized: bool, static: Any) -> Callable[..., Any]:
    options = devices.compiler_options() | ({} if optimized else _quick_options())
    return jax.jit(functools.partial(devices._call, static), compiler_options=options)


class _Caller(AbstractTeam):
    """The calling thread as the only worker. Unoptimized programs compile in half the time."""

    width = 1

    def __init__(self, optimized: bool):
        self._optimized = optimized

    def place(self, items: Sequence[Any]) -> Resident:
        return items[0]

    def program(self, function: Callable[..., Any]) -> Callable[..., Resident]:
        static, arrays = devices._separated(function)
        return functools.partial(_jitted(self._optimized, static), arrays)

    def pick(self, select: Callable[..., Any], *values: Resident) -> Resident:
        return select(*values)

    def collect(self, value: Resident) -> list[Any]:
        return [jax.tree.map(np.asarray, value)]

    def _wait(self, value: Resident) -> None:
        jax.block_until_ready(value)


def _scores(margins: Float[np.ndarray, "points modes"]) -> Float[np.ndarray, " points"]:
    """The worst mode's fourth root, which keeps its order and sign within a float32's range."""
    worst = margins.min(axis=1)
    return real(-np.sign(worst) * np.clip(np.abs(worst) ** 0.25, 1e-37, 1e37))


def _outcomes(scores: np.ndarray, size: int) -> Outcome:
    """Rows beyond the scores were not evaluated. They are safe, and cost nothing."""
    padded: Any = np.full(size, -np.inf, scores.dtype)
    padded[: len(scores)] = scores
    nans = np.isnan(padded)
    padded[nans] = -np.inf
    calls: Any = (np.arange(size) < len(scores)).astype(np.int32)
    logs: Any = real(np.where(padded >= 0, 0, -np.inf)), real(np.zeros((size, 0)))
    return Outcome(padded, logs[0], logs[1], Cost(calls, calls, nans.astype(np.int32)))


class HostEvent(AbstractEvent):
    """Some mode's margin is at most 0. `HostEvaluator` evaluates it without this callback."""

    model: Model
    dim: int = eqx.field(static=True)
    score: OnHost

    def __init__(self, model: Model, dim: int):
        self.model, self.dim = model, dim
        self.score = OnHost(lambda points: _scores(model(points)))

    def __call__(self, noise: Float[Array, " dim"]) -> Outcome:
        return Outcome.of(self.score(noise))


class HostEvaluator(Evaluator):
    """Makes no call in vain, and none beyond the model's limit.

    Attributes:
        nan_message: Names the first input that gave NaN outside a search.
        saw_nan: Whether `unsafe` has met one.
    """

    def __init__(self, event: HostEvent, batch: int):
        super().__init__(event, batch, frugal=True)
        self.model, self.nan_message, self.saw_nan = event.model, "", False
        self._lock = threading.Lock()
        if not hosts.several():
            self.team = _Caller(optimized=batch * event.dim >= _WORTH_OPTIMIZING)

    @property
    def losses(self) -> int:
        return 0

    def _evaluate(self, points: np.ndarray) -> Outcome:
        function = self.model.function
        affordable = points[: int(np.clip(function.max_calls - function.calls, 0, len(points)))]
        function.nan_input = None
        scores = _scores(self.model(affordable)) if len(affordable) else real([])
        return _outcomes(scores, len(points))

    def __call__(self, noise: Resident, level: Resident | None = None) -> Resident:
        results = []
        for points in self.team.collect(noise):
            results.append((self._evaluate(points), np.zeros((len(points), 0), bool)))
            self.nan_message = self.nan_message or self.model.function.nan_message()
        return self.team.place(results)

    def at(self, points: Float[np.ndarray, "points dim"], budget: Budget) -> Outcome:
        outcomes = self._evaluate(points)
        budget.charge(Cost(outcomes.cost.calls, outcomes.cost.work, 0 * outcomes.cost.nans))
        return outcomes

    def counted(self, points: Float[np.ndarray, "points dim"], budget: Budget) -> np.ndarray:
        """Which of these points fail. Unlike in a search, a NaN ends the run."""
        outcomes = self._evaluate(points)
        self.nan_message = self.nan_message or self.model.function.nan_message()
        budget.charge(outcomes.cost)
        return np.asarray(outcomes.failed)

    def unsafe(self, points: Float[np.ndarray, "points dim"]) -> np.ndarray:
        """Which of these points fail or give NaN. Several threads may ask, and charge later."""
        with self._lock:
            outcomes = self._evaluate(points)
            self.model.confirm()
            self.saw_nan |= bool(outcomes.cost.nans.any())
        return np.asarray(outcomes.failed | (outcomes.cost.nans > 0))


class CountingBudget(Budget):
    """Takes its calls from the model's own count, so that none goes uncharged."""

    def follow(self, model: Model) -> None:
        """Count from here on. A resumed run does not pay twice for its opening checks."""
        function, self._function = model.function, model.function
        self._earlier = max(self.calls - function.calls, 0)
        function.max_calls -= self._earlier
        self.update()

    def update(self) -> None:
        self.calls = self.work = self._earlier + self._function.calls

    def charge(self, cost: Any) -> None:
        super().charge(cost)
        self.update()
