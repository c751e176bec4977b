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
        batch = problem.frames_for(2e9, 32, 2**15)
        batches = 4 if batch * problem.frame_cost < 3e8 and batch < 2**14 else 1
        event = problem.counted_event
        return counts(key, event, batch * batches, math.ceil(limit), total.replicas, batches)

    return gather_resumably(name, stream, budget, until)


def by_counting(
    key: Key[Array, ""], problem: Problem, budget: Budget, name: str = "count"
) -> Findings:
    fer = counted(key, problem, budget, name)
    return Findings("direct", fer, failures=first_failures(key, fer, problem.code.n))
