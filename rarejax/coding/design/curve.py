"""Find the points of an error-rate curve that have given rates, by the secant method.

It knows nothing of codes: a function gives it the rate at any Eb/N0, with an error.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

_RANGE_DB = -20.0, 50.0
_FIRST_STEP_DB = 1.0
# Without fading and with it: the longest step, and the distance over which a curve that does not
# halve has levelled off. One fading bit's error rate falls fourfold in 6 dB.
_LONGEST_STEP_DB, _FLAT_DB = (8.0, 20.0), (3.0, 6.0)
_HOPELESS = math.log(0.5)  # Higher rates are level too, but only because they cannot pass 1.
_INSIDE = 0.1  # A step between two points keeps this share of their distance from both.
_CLEAR = 3.0  # Standard errors by which two rates must differ to show a slope.
_MOST_POINTS = 20
_DB = 20 / math.log(10)  # For each factor e in amplitude.


class Point(NamedTuple):
    level: float  # Eb/N0 in dB.
    log_rate: float
    error: float  # Of `log_rate`.

    @property
    def is_measured(self) -> bool:
        """Otherwise it shows only on which side of it a rate lies."""
        return self.error <= 0.5


class Window(NamedTuple):
    """The logs of the rates that will do, and of the one to aim at."""

    low: float
    aim: float
    high: float

    def around(self, log_rate: float) -> "Window":
        return Window(*(min(log_rate + end, 0.0) for end in self))

    def holds(self, point: Point) -> bool:
        return point.is_measured and self.low <= point.log_rate <= self.high


def _sigmas(log_rate: float) -> float:
    """The distance at which a normal tail has this probability."""
    return -float(scipy.special.ndtri_exp(min(log_rate, -1e-3)))


@dataclasses.dataclass(frozen=True)
class Line:
    """The curve through two points, of which the first is noisier.

    On a Gaussian channel, floors and waterfalls alike are close to Q(a × amplitude - b). With
    fading the rate is close to a power of Eb/N0, which is straight on the usual axes.
    """

    noisy: Point
    quiet: Point
    fades: bool

    @property
    def _chord(self) -> float:
        return (self.noisy.log_rate - self.quiet.log_rate) / (self.quiet.level - self.noisy.level)

    def level_of(self, log_rate: float) -> float:
        if self.fades:
            return self.noisy.level + (self.noisy.log_rate - log_rate) / self._chord
        start, end, wanted = map(_sigmas, (self.noisy.log_rate, self.quiet.log_rate, log_rate))
        growth = math.expm1((self.quiet.level - self.noisy.level) / _DB)
        amplitude = 1 + growth * (wanted - start) / max(end - start, 1e-9)
        return self.noisy.level + _DB * math.log(max(amplitude, 1e-3))

    def slope_at(self, log_rate: float) -> float:
        """The fall of the log of the rate for each dB."""
        return 0.02 / (self.level_of(log_rate - 0.02) - self.level_of(log_rate))

    @property
    def slope_error(self) -> float:
        """Relative: from the two rates' errors, and from the bend of the curve between them."""
        fall = self.noisy.log_rate - self.quiet.log_rate
        bend = self.slope_at(self.quiet.log_rate) / self._chord - 1
        return math.hypot(self.noisy.error / fall, self.quiet.error / fall, bend)


class Curve:
    """The points so far, and the way to more."""

    def __init__(self, measure: Callable[[float], Point], known: Sequence[Point], fades: bool):
        self._measure, self.points, self._fades = measure, list(known), fades

    def add(self, level: float) -> Point:
        point = self._measure(round(float(np.clip(level, *_RANGE_DB)), 3))
        self.points = sorted([x for x in self.points if x.level != point.level] + [point])
        return point

    def seek(self, window: Window, first: float = 0.0, most: int = _MOST_POINTS) -> Point | None:
        """A point in the window, or None if the curve does not get there.

        It adds at `most` so many points, and begins at the level `first` if it has none.
        """
        for spare in range(most, -1, -1):
            if inside := list(filter(window.holds, self.points)):
                return min(inside, key=lambda point: abs(point.log_rate - window.aim))
            level = self.guess(window.aim) if self.points else first
            if (
                not spare
                or self._has_levelled(window.aim)
                or level in [x.level for x in self.points]
            ):
                break
            self.add(level)
        return None

    def guess(self, log_rate: float) -> float:
        """The level at which to look for this rate."""
        points = self.points
        under = next((i for i, x in enumerate(points) if x.log_rate < log_rate), len(points))
        if 0 < under < len(points):
            noisy, quiet = points[under - 1 : under + 1]
            level, margin = (
                Line(noisy, quiet, self._fades).level_of(log_rate),
                _INSIDE * (quiet.level - noisy.level),
            )
            return round(min(max(level, noisy.level + margin), quiet.level - margin), 3)
        (end, *behind), sign = (points[::-1], 1) if under else (points, -1)
        step = 2 * abs(end.level - behind[0].level) if behind else _FIRST_STEP_DB
        if behind:
            noisy, quiet = sorted([end, behind[0]])
            if noisy.log_rate - quiet.log_rate > _CLEAR * math.hypot(noisy.error, quiet.error):
                step = abs(Line(noisy, quiet, self._fades).level_of(log_rate) - end.level)
        level = end.level + sign * min(step, _LONGEST_STEP_DB[self._fades])
        return round(float(np.clip(level, *_RANGE_DB)), 3)

    def _has_levelled(self, log_rate: float) -> bool:
        """Whether the quiet end of the curve has stopped falling, above this rate."""
        if not self.points or min(point.log_rate for point in self.points) < log_rate:
            return False
        end = self.points[-1]
        behind = [x for x in self.points if x.level <= end.level - _FLAT_DB[self._fades]]
        return any(x.log_rate < min(_HOPELESS, end.log_rate + math.log(2)) for x in behind)

    def bounds(self, log_rate: float) -> tuple[float, float]:
        """The levels between which the points show that this rate lies, if the curve has it."""
        over = [x.level for x in self.points if x.log_rate - 2 * x.error > log_rate]
        under = [x.level for x in self.points if x.log_rate + 2 * x.error < log_rate]
        high = min(under, default=math.inf)
        return max((level for level in over if level < high), default=-math.inf), high
