"""`--method direct`: plain Monte Carlo simulation."""

import math
from collections.abc import Callable, Iterator

from jaxtyping import Array, Key

from ...core.estimate import Estimate
from ...runner.budget import Budget
from ...runner.counting import counts, first_failures
from ...runner.gather import gather_resumably
from ..problem import Problem
from ..results.error_rate import Findings


def chunk_shape(problem: Problem) -> tuple[int, int]:
    """The frames in a batch, and the batches in a chunk. Short ones are run several at once."""
    batch = problem.frames_for(2e9, 32, 2**15)
    return batch, 4 if batch * problem.frame_cost < 3e8 and batch < 2**14 else 1


def counted(
    key: Key[Array, ""],
    problem: Problem,
    budget: Budget,
    name: str,
    until: Callable[[Estimate], bool] | None = None,
    share: float = 1.0,
) -> Estimate:
    """Direct simulation, with at most this share of the frames that are left."""

    def stream(_: int, total: Estimate) -> Iterator[Estimate]:
        limit = min((total.replicas + budget.calls_left) * share, 2**62)
        event, (batch, batches) = problem.counted_event, chunk_shape(problem)
        return counts(key, event, batch * batches, math.ceil(limit), total.replicas, batches)

    return gather_resumably(name, stream, budget, until)


def by_counting(
    key: Key[Array, ""], problem: Problem, budget: Budget, name: str = "count"
) -> Findings:
    fer = counted(key, problem, budget, name)
    return Findings("direct", fer, failures=first_failures(key, fer, problem.event.dim))
