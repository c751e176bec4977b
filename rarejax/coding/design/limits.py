"""A line for each iteration limit, from shared frames while the rates are near enough."""

from collections.abc import Iterator

from ...core.estimate import Estimate
from ..channels.operating_point import OperatingPoint
from ..joint import named_losses
from ..request import Request
from ..results.error_rate import ErrorRate
from ..sweep import Runs, keep_result
from .shared import LEAST_SHARE, SharedRun


def _near(union: Estimate) -> dict[int, Estimate]:
    """The rates of the sides that are near the highest, by their places."""
    rates = [side.failed for side in named_losses(union.losses)[0]]
    highest = max(rate.log_value for rate in rates)
    return {i: x for i, x in enumerate(rates) if x.scaled(-highest).value >= LEAST_SHARE}


def _worst_error(union: Estimate) -> float:
    return max(rate.rel_error for rate in _near(union).values())


def _shared_lines(
    runs: Runs, request: Request, point: OperatingPoint, limits: list[int]
) -> dict[int, ErrorRate]:
    """The lines that one run of these limits gives."""
    requests = [request.limited(limit) for limit in limits]
    if len(limits) == 1:
        return {limits[0]: runs.at(requests[0], point)}
    run = SharedRun(runs, requests, point, nested=request.shares_a_decoder)
    with run.budget() as budget:
        found = run.find(budget, _worst_error)
        rates = run.rates(found, budget)
        places = list(_near(found.fer) if found.fer.survivors else range(len(limits)))
        for i in places:
            rates[i].explanation["shared_limits"] = [limits[j] for j in places]
            identity = requests[i].identity(point.fields) | {"shared_limits": limits}
            keep_result(runs.journal(identity), rates[i])
    return {limits[i]: rates[i] for i in places}


def rates_by_limit(runs: Runs, request: Request) -> Iterator[ErrorRate]:
    """At each point, the lines in the order of their limits."""
    for point in request.points:
        waiting, lines = request.iteration_limits, dict[int, ErrorRate]()
        while waiting and not runs.stopped:
            lines |= _shared_lines(runs, request, point, waiting)
            waiting = [limit for limit in waiting if limit not in lines]
            while lines and (runs.stopped or not waiting or min(lines) < waiting[0]):
                yield lines.pop(min(lines))
