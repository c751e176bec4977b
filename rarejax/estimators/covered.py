"""Divide an event by importance weight, so that two methods can each take a part.

Failures whose weight p / q is under a cap are *covered*: the mixture estimates them with bounded
weights, so its error bar holds. The others are the *remainder*, for a method that needs no mixture.
The two parts count every failure once, however poor the mixture is.
"""

from collections.abc import Sequence

import numpy as np

from ..core.estimate import Estimate
from ..core.logspace import log_ratio, log_sum


def add_parts(parts: Sequence[Estimate], log_doubts: Sequence[float] = ()) -> Estimate:
    """The sum of independent estimates, on the host.

    Each part may have a doubt: the size of a replica's worth of mass that it may not have seen yet,
    which joins its standard error. The degrees of freedom are Welch and Satterthwaite's.
    """
    log_values = np.array([part.log_value for part in parts])
    log_value = float(log_sum(log_values))
    fields = {
        "calls": sum(part.calls for part in parts),
        "work": sum(part.work for part in parts),
        "flags": int(np.bitwise_or.reduce([part.flags for part in parts])),
    }
    if log_value == -np.inf:
        return Estimate.nothing(log_ceiling=0.0).replace(**fields)
    errors = np.array([min(part.rel_error, 1.0) for part in parts])
    variances = (np.exp(log_ratio(log_values, log_value)) * errors) ** 2
    variance = variances.sum() + np.sum(np.exp(2 * np.minimum(np.array(log_doubts) - log_value, 5)))
    freedoms = np.array([max(part.degrees_of_freedom, 2) for part in parts])
    freedom = min(variance**2 / max(np.sum(variances**2 / freedoms), 1e-300), 1e6)
    count = max(len(part.losses) for part in parts)
    losses = tuple(
        add_parts(
            [part.losses[i] if part.losses else part for part in parts],
            [
                doubt
                + log_sum(np.array([p.losses[i].log_value for p in parts if p.losses]))
                - log_value
                for doubt in log_doubts
            ],
        )
        for i in range(count)
    )
    total = Estimate.from_error(
        np.float64(log_value), np.sqrt(variance), int(max(freedom, 3)) + 1, losses=losses, **fields
    )
    return total.replace(log_ceiling=0.0).on_host()
