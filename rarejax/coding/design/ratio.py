"""The ratio of two rates, from one run on the union of their failures or from two runs.

A ratio of two probabilities is a ratio of two normalizing constants. The union is a distribution
that holds both, so one sample of it gives both with mostly the same error (Torrie and Valleau's
umbrella sampling, 1977). Only the frames on which the sides disagree add error to the ratio.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from ...core.estimate import Estimate
from ..joint import named_losses
from ..results.parts import unseen_share

# With a larger error on the rate of disagreements, under about eight carry it, and their spread
# says little. The ratio's error then also allows for those that could have gone unseen.
_FEW_DISAGREEMENTS = 0.35
_NORMAL_QUANTILE = 1.96


class Ratio(NamedTuple):
    """The second rate over the first. It is 0 or infinite if one of them is only bounded."""

    log_value: float
    rel_error: float
    log_interval: tuple[float, float]

    @staticmethod
    def around(log_value: float, rel_error: float, freedom: float) -> "Ratio":
        reach = float(scipy.special.stdtrit(max(freedom, 3), 0.975)) * rel_error
        return Ratio(log_value, rel_error, (log_value - reach, log_value + reach))


def paired_ratio(union: Estimate) -> Ratio:
    """By the delta method, over the three ways to fail: both sides, only one, or only the other.

    Each sum of two ways is a loss too, so the errors of the six losses give all the covariances.
    """
    (first, second), pair = named_losses(union.losses)

    def share(part: Estimate) -> float:
        return math.exp(part.log_value - union.log_value)

    def variance(part: Estimate) -> float:
        return (share(part) * min(part.rel_error, 1.0)) ** 2

    ways = pair.both, pair.only_first, pair.only_second
    both, only_first, only_second = map(share, ways)
    below, above = both + only_first, both + only_second
    if not (below and above):
        return separate_ratio(first.failed, second.failed)
    covariance = np.diag([variance(way) for way in ways])
    for (i, j), total in {
        (0, 1): first.failed,
        (0, 2): second.failed,
        (1, 2): pair.only_one,
    }.items():
        covariance[i, j] = covariance[j, i] = (
            variance(total) - covariance[i, i] - covariance[j, j]
        ) / 2
    gradient = np.array([1 / above - 1 / below, -1 / below, 1 / above])
    error = math.sqrt(max(gradient @ covariance @ gradient, 0))
    freedom = float(pair.only_one.degrees_of_freedom)
    if pair.only_one.rel_error > _FEW_DISAGREEMENTS:
        error, freedom = math.hypot(error, unseen_share(union) / _NORMAL_QUANTILE), math.inf
    return Ratio.around(math.log(above / below), error, freedom)


def separate_ratio(first: Estimate, second: Estimate) -> Ratio:
    """Of independent estimates. The degrees of freedom are Welch and Satterthwaite's."""
    log_value = second.log_value - first.log_value
    if not math.isfinite(error := math.hypot(first.rel_error, second.rel_error)):
        (low, high), (other_low, other_high) = first.log_interval(), second.log_interval()
        return Ratio(log_value, math.inf, (other_low - high, other_high - low))
    spread = sum(x.rel_error**4 / float(x.degrees_of_freedom) for x in (first, second))
    return Ratio.around(log_value, error, error**4 / max(spread, 1e-300))
