"""A short direct simulation, which decides whether an event is rare enough to need more."""

import math
from collections.abc import Iterator

from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..runner.budget import Budget
from ..runner.counting import counts_by
from ..runner.evaluator import Evaluator
from ..runner.gather import gather_resumably, is_settled
from .settings import Settings

_CHUNKS = 16  # Looks at the count during a probe that finds nothing.
_LARGEST_CHUNK = 16  # Batches.


def choose_route(
    key: Key[Array, ""], evaluator: Evaluator, settings: Settings, budget: Budget
) -> str:
    """ "probe" if its own count will do, "count" to count afresh, or "cover" for a rare event.

    A count that chose its own method would be biased upwards, so it is kept only if it is final.
    """

    def work(count: Estimate) -> float:
        return count.work + settings.call_overhead * count.calls

    def needed(count: Estimate) -> float:
        """The failures that this much work must have met for counting to be cheap."""
        error = max(budget.rel_error, settings.finest_choice)
        return work(count) / (settings.counting_work * error**2)

    def enough(count: Estimate) -> bool:
        promising = needed(count) / 2 < count.survivors < settings.convincing
        clear = not promising or needed(count) >= settings.convincing
        return (work(count) >= settings.probe_work and clear) or is_settled(count, budget.rel_error)

    few = (budget.max_calls or math.inf) < settings.fewest_calls
    limit = math.ceil(
        min((budget.max_calls or math.inf) * (1 if few else settings.probe_share), 2**62)
    )
    least_work = (1 + settings.call_overhead) * evaluator.batch
    batches = int(min(max(settings.probe_work / least_work / _CHUNKS, 1), _LARGEST_CHUNK))

    def stream(_: int, total: Estimate) -> Iterator[Estimate]:
        return counts_by(key, evaluator, limit, total.replicas, batches)

    probe = gather_resumably("probe", stream, budget, enough)
    if few or budget.exhausted or is_settled(probe, budget.rel_error):
        return "probe"
    return "count" if probe.survivors >= max(needed(probe), settings.convincing) else "cover"
