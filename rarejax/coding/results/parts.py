"""A part of the failures, such as the undetected ones, from a run that drew them all."""

import math

import numpy as np

from ...core.estimate import Estimate

_LEVEL = 0.95
_COUNTS_FOR_A_BOUND = -math.log(1 - _LEVEL)  # The rule of three.


def as_own(whole: Estimate, part: Estimate) -> Estimate:
    """A loss that is 0 or 1 on each failure, with the cost and the objections of its run."""
    return part.replace(
        calls=whole.calls,
        work=whole.work,
        flags=int(whole.objections),
        binary=whole.binary,
        log_ceiling=min(whole.log_ceiling, 0.0),
    )


def unseen_share(whole: Estimate) -> float:
    """The share of the failures that a kind could hold without being met, at the 95 % level.

    A weighted run meets some kinds far less often than their share. Only the margin of its own
    interval says how much it may have missed, and only if nothing is held against it.
    """
    if whole.binary:
        return min(_COUNTS_FOR_A_BOUND / whole.survivors, 1.0)
    margin = math.expm1(min(whole.log_interval(_LEVEL)[1] - whole.log_value, 1.0))
    return 1 + margin if whole.objections else min(margin, 1.0)


def minor_part(whole: Estimate, part: Estimate | None) -> Estimate:
    """A part at which the run did not aim, or a bound on it. None stands for one not recorded.

    A weighted run may lack the heavy draws of such a part. So its error allows for one more
    failure of the run's typical weight.
    """
    if not whole.survivors:
        return whole.replace(losses=())
    if part is None:
        return _below(whole, whole.log_interval(_LEVEL)[1])
    if whole.binary:
        return as_own(whole, part)
    log_unseen = whole.log_value + math.log(unseen_share(whole))
    if not part.survivors:
        return _below(whole, log_unseen)
    others = math.expm1(min(whole.log_value - part.log_value, 100.0))
    error = math.hypot(min(part.rel_error, 1.0), others * min(whole.rel_error, 1.0) ** 2)
    low, high = part.log_interval(_LEVEL)
    ceiling = min(np.logaddexp(high, log_unseen), max(whole.log_interval(_LEVEL)[1], high))
    replicas = int(max(part.degrees_of_freedom, 3)) + 1
    widened = as_own(whole, Estimate.from_error(np.float64(part.log_value), error, replicas))
    return widened.replace(log_ceiling=ceiling, log_floor=low).on_host()


def _below(whole: Estimate, log_bound: float) -> Estimate:
    """The estimate of which nothing is known but this 95 % bound."""
    nothing = Estimate.nothing(calls=whole.calls, work=whole.work)
    return nothing.replace(replicas=1, log_ceiling=log_bound - math.log(_LEVEL))
