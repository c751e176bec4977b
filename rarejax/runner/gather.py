"""The host loop: pool compiled chunks until the estimate is precise enough."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.status import CURED_BY_SAMPLES, Objection
from ..core.tracing import host_driver
from .budget import Budget
from .devices import team

State = TypeVar("State")

_FATAL = Objection.NAN | Objection.INVALID_PATH | Objection.STUCK
_MIN_REPLICAS = 16
_FORECAST_AFTER = 10.0  # Seconds of steady work. A shorter look says little about the pace.
_EARLY_ERROR = 0.5  # A larger one is mostly allowance for few replicas, and falls faster.


def _chunk(estimator: Callable[..., Estimate], key: Array, index: Array) -> Estimate:
    return estimator(jr.fold_in(key, index))


class WithKey(eqx.Module):
    """`function(key, *args, **kwargs)` as a function of the key alone.

    Arrays among the arguments are traced, so new values of them do not recompile.
    """

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __init__(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any):
        self.function, self.args, self.kwargs = function, args, kwargs

    def __call__(self, key: Key[Array, ""]) -> Any:
        return self.function(key, *self.args, **self.kwargs)


@checked
def chunks(key: Key[Array, ""], estimator: Callable[[Array], Any], start: int = 0) -> Iterator[Any]:
    """An endless stream of `estimator(fold_in(key, i))` from `i = start`, computed on all workers.

    The stream is the same whatever the number of workers.
    """
    workers = team()
    program = workers.program(eqx.Partial(_chunk, estimator, key))
    return workers.stream(program, map(np.uint32, itertools.count(start)), patience=math.inf)


def is_settled(estimate: Estimate, rel_error: float) -> bool:
    """Whether more replicas are pointless: the target is met, or no number of them would help."""
    if estimate.flags & _FATAL:
        return True
    if not (estimate.rel_error <= rel_error > 0 and estimate.replicas >= _MIN_REPLICAS):
        return False
    return not estimate.objections & CURED_BY_SAMPLES


@host_driver()
def gather(
    stream: Iterable[Estimate],
    budget: Budget,
    until: Callable[[Estimate], bool] | None = None,
) -> Estimate:
    """Pool independent estimates until `until` holds, the stream ends or the budget does.

    By default `until` is `is_settled` at the budget's relative error. Each estimate's cost is
    charged to the budget. The first is always taken, unless the stream itself gives up.
    """
    return _gather(lambda *_: stream, budget, until, None)


def gather_resumably(
    name: str,
    stream_from: Callable[[int, Estimate], Iterable[Estimate]],
    budget: Budget,
    until: Callable[[Estimate], bool] | None = None,
) -> Estimate:
    """`gather`, with checkpoints under this name in the budget's journal.

    `stream_from(count, total)` continues a stream whose first `count` parts came to `total`.
    """
    return _gather(stream_from, budget, until, name)


def _gather(
    stream_from: Callable[[int, Estimate], Iterable[Estimate]],
    budget: Budget,
    until: Callable[[Estimate], bool] | None,
    name: str | None,
) -> Estimate:
    def done(state: tuple[int, Estimate]) -> bool:
        count, total = state
        if count == 0 or budget.exhausted:
            return count > 0
        return until(total) if until else is_settled(total, budget.rel_error)

    def steps(state: tuple[int, Estimate]) -> Iterator[tuple[int, Estimate]]:
        count, total = state
        for part in stream_from(count, total):
            budget.charge(part)
            count, total = count + 1, Estimate.pool([total, part])
            yield count, total

    first = 0, Estimate.nothing()
    _, total = run_until(done, first, steps, lambda s: s[1], budget, name, until is None)
    return budget.settle(total)


def run_until(
    done: Callable[[State], bool],
    first: State,
    steps: Callable[[State], Iterator[State]],
    estimate: Callable[[State], Estimate],
    budget: Budget,
    name: str | None = None,
    final: bool = True,
) -> State:
    """The stop loop of every method: step, keep a checkpoint, show progress, and ask if done.

    It begins from the checkpoint of this `name`, or else from `first`. `steps(state)` yields the
    states that follow, charges the budget for them, and may give up. A `final` loop aims at the
    budget's error, so the time that it needs can be forecast.
    """
    state, start = budget.journal.recall(name or "", first), None
    for state in () if done(state) else steps(state):  # noqa: B020
        if name:
            budget.checkpoint(**{name: state})
        budget.show(total := estimate(state))
        if done(state):
            break
        start = start or (budget.seconds, total.work)  # Compilation is behind us.
        if final and budget.rel_error:
            _forecast(budget, total, budget.seconds - start[0], total.work - start[1])
    return state


def _forecast(budget: Budget, total: Estimate, seconds: float, work: float) -> None:
    """Errors fall as the square root of the work, which goes on at its recent pace."""
    if seconds > _FORECAST_AFTER and work > 0:
        # With no event yet, the next sample is taken to bring the first.
        error = min(total.rel_error, _EARLY_ERROR) if total.survivors else 1
        budget.expect(seconds / work * total.work * max((error / budget.rel_error) ** 2 - 1, 0))
