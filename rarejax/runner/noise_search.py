"""How far to raise a noise, and how fast to lower it again."""

import math
from collections.abc import Callable

import numpy as np

from ..core.noise_levels import AbstractNoise

# The rates between which counting hands over to the chains. Below them the count costs more than
# the levels that it saves. Above them the first failures are less like the last.
_COUNTABLE = 0.01, 0.05
_BISECTIONS = 6
SURVIVAL = 0.3  # Of the tries down. The variance for the work is flat from 0.15 to 0.4.


def countable_level(
    rate: Callable[[float], float], lowest: float, noise: AbstractNoise
) -> tuple[float, float]:
    """The least level, from `lowest` up, at which failures are common, and its rate.

    If they never are, as with a bounded failure set, it is the level with the most.
    """
    level, below = lowest, None
    rates = {level: rate(level)}
    while rates[level] < _COUNTABLE[0] and level < noise.highest:
        below, level = level, min(level * noise.stride, noise.highest)
        rates[level] = rate(level)
    for _ in range(_BISECTIONS):
        if below is None or rates[level] <= _COUNTABLE[1]:
            break
        middle = math.sqrt(below * level)
        rates[middle] = rate(middle)
        below, level = (below, middle) if rates[middle] >= _COUNTABLE[0] else (middle, level)
    if rates[level] < _COUNTABLE[0]:
        level = max(rates, key=rates.__getitem__)
    return level, rates[level]


def corrected_gap(gap: float, survival: float) -> float:
    """A gap between the logs of two levels, to which the log of the survival is proportional."""
    factor = math.log(SURVIVAL) / math.log(np.clip(survival, 1e-3, 0.99))
    return gap * float(np.clip(factor, 0.3, 2.0))
