"""The host loop: pool compiled chunks until the estimate is precise enough."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.status import CURED_BY_SAMPLES, Objection
from .budget import Budget
from .devices import spread, workers

_FATAL = Objection.NAN | Objection.INVALID_PATH | Objection.STUCK
_MIN_REPLICAS = 16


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


def chunks(key: Key[Array, ""], estimator: Callable[[Array], Any], start: int = 0) -> Iterator[Any]:
    """An endless stream of `estimator(fold_in(key, i))` from `i = start`, computed on all workers.

    The stream is the same whatever the number of workers.
    """
    function, width = eqx.Partial(_chunk, estimator, key), workers()
    for first in itertools.count(start, width):
        yield from spread(function, [np.uint32(first + i) for i in range(width)])


def is_settled(estimate: Estimate, rel_error: float) -> bool:
    """Whether more replicas are pointless: the target is met, or no number of them would help."""
    if estimate.flags & _FATAL:
        return True
    if not (estimate.rel_error <= rel_error > 0 and estimate.replicas >= _MIN_REPLICAS):
        return False
    return not estimate.objections & CURED_BY_SAMPLES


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
    def done(total: Estimate) -> bool:
        return bool(budget.exhausted) or (
            until(total) if until else is_settled(total, budget.rel_error)
        )

    count, total = budget.journal.recall(name or "", (0, Estimate.nothing()))
    for part in () if count and done(total) else stream_from(count, total):
        budget.charge(part)
        count, total = count + 1, Estimate.pool([total, part])
        if name:
            budget.checkpoint(**{name: (count, total)})
        budget.show(total)
        if done(total):
            break
    return budget.settle(total)
