"""The Eb/N0 at which the frame error rate meets a target.

Cheap, rough points find the place and the slope of the curve. One full run there gives the rate,
and the slope turns that rate and its error into decibels. The rough points are short counts, and
below those the mass of a briefly tuned mixture. Where that mass is not the rate, as in a waterfall,
the method itself makes the points.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
import scipy.special

from ...auto.fitting import with_gradient
from ...auto.method import Auto
from ...core.callbacks import original_errors
from ...core.estimate import Estimate, format_log
from ...core.status import STOPPED_EARLY
from ...runner.budget import Budget
from ...runner.counting import counts_by
from ...runner.evaluator import Evaluator
from ...runner.gather import gather
from ...runner.journal import Journal
from ..problem import Problem
from ..request import Request
from ..results.error_rate import ErrorRate
from ..sweep import Runs, keep_result
from .curve import Curve, Line, Point, Window

# Windows for the log of a rate. Two counts give a first line through the top of the curve,
_COUNTED = Window(-6.0, -4.5, -3.0), Window(-3.0, -1.5, -0.4)
_COUNTED_FRAMES, _COUNTED_FAILURES = 4096, 50
# and the rest are relative to the target. A slope needs one point near or above it and one well
# below, which also shows that the curve does not level off there.
_ABOVE, _NEAR, _BELOW = Window(-0.2, 1.0, 2.2), Window(-0.5, 0.0, 0.5), Window(-3.2, -2.0, -1.3)
_ROUGH_DRAWS = 4096  # In each step of tuning. They give a mixture's mass to about 10 %.
_ROUGH_ERROR = 0.1
_MOST_ROUGH_POINTS = 4  # For each window. More would cost as much as the method's own.
# While the method's points only look for the place, their error may be this many times the one that
# was asked for, up to a limit beyond which they would show no slope.
_LOOSER, _LOOSE_ERROR = 2.5, 0.2
_MOST_MOVES = 2  # Of the last point, while its distance from the target adds much to the error.


class _Rough(NamedTuple):
    """What the rough points found. All of it can be stored."""

    counts: list[tuple[float, ...]]  # The fields of `Point`s, as are `masses`.
    masses: list[tuple[float, ...]]  # One above the target and one below it, or none.
    level: float  # Where the method should begin.


class _Stopped(Exception):
    """A limit or an interrupt has left a point without a usable rate."""


def _point(level: float, rate: Estimate) -> Point:
    if rate.survivors:
        return Point(level, rate.log_value, min(rate.rel_error, 1.0))
    return Point(level, min(rate.log_interval()[1], 0.0) - 1.5, 1.0)  # Somewhere under its bound.


class _Search:
    def __init__(self, runs: Runs, request: Request, target: float, journal: Journal):
        self.runs, self.request, self.journal = runs, request, journal
        self.log_target, self.results = math.log(target), dict[float, ErrorRate]()

    def _key_and_problem(self, level: float) -> tuple[Any, Problem]:
        request, point = self.request, self.request.point_at(level)
        key = jr.fold_in(jr.fold_in(request.key, 2), point.number)
        return key, Problem(request.code, request.event_at(point))

    def _counted(self, budget: Budget, level: float) -> Point:
        key, problem = self._key_and_problem(level)
        stream = counts_by(key, Evaluator(problem.event, problem.shared_batch), _COUNTED_FRAMES)
        count = gather(stream, budget, lambda total: total.survivors >= _COUNTED_FAILURES)
        if budget.exhausted:
            raise _Stopped
        return _point(level, count)

    def _mass(self, budget: Budget, level: float) -> Point:
        key, problem = self._key_and_problem(level)
        finder, (find_key, tune_key) = self.runs.finder(self.request, problem.event), jr.split(key)
        settings = with_gradient(finder.settings(), False)
        draws = min(settings.tuning_draws, _ROUGH_DRAWS)
        method = Auto(problem.event, finder, dataclasses.replace(settings, tuning_draws=draws))
        fit = method.tune(tune_key, method.find(find_key, budget), budget)
        if budget.exhausted or not (fit.variance and -math.inf < fit.log_mass < 0):
            raise _Stopped
        return Point(level, fit.log_mass, max(math.sqrt(fit.variance / draws), _ROUGH_ERROR))

    def _curve(self, measure: Callable[[float], Point], known: Sequence[Point]) -> Curve:
        return Curve(measure, known, self.request.fades)

    def rough(self, budget: Budget) -> _Rough:
        request, log_target = self.request, self.log_target
        counts, masses = self._curve(lambda x: self._counted(budget, x), []), []
        noisy, level = (point.value for point in request.points)
        try:
            if request.event_at(request.points[0]).only_undetected:  # It may never be common.
                level = (noisy + level) / 2
            elif all(counts.seek(window, first=noisy) for window in _COUNTED):
                level = counts.guess(log_target)
            else:
                level = min(counts.points, key=lambda x: abs(x.log_rate - log_target)).level
            counts.points = [point for point in counts.points if point.is_measured]
            if request.chosen in ("auto", "mixture") and log_target < _COUNTED[0].low:
                masses = self._masses_around(budget, counts, level)
        except _Stopped:
            pass
        if masses:
            level = Line(masses[0], masses[1], request.fades).level_of(log_target)
        return _Rough(list(map(tuple, counts.points)), list(map(tuple, masses)), level)

    def _masses_around(self, budget: Budget, counts: Curve, level: float) -> list[Point]:
        """None if the mixture falls short of the line through the counts: that is a waterfall."""
        curve = self._curve(lambda x: self._mass(budget, x), counts.points)
        first = curve.add(counts.guess(self.log_target + _ABOVE.aim) if counts.points else level)
        if counts.points and first.log_rate < self.log_target + 2 * _BELOW.low:
            return []
        above = curve.seek(_ABOVE.around(self.log_target), most=_MOST_ROUGH_POINTS)
        if above is None:
            return []
        top = min(above.log_rate, self.log_target + _ABOVE.aim / 2)
        below = curve.seek(_BELOW.around(top), most=_MOST_ROUGH_POINTS)
        return [above, below] if below and below.level > above.level else []

    def measured(self, level: float, rel_error: float) -> Point:
        """By the request's method. A second call at one level goes on from the first."""
        request = self.request.aiming_at(rel_error)
        self.results[level] = result = self.runs.at(request, request.point_at(level), keep=True)
        point = _point(level, result.fer)
        if self.runs.stopped or (result.fer.flags & STOPPED_EARLY and not point.is_measured):
            raise _Stopped
        if result.fer.flags & STOPPED_EARLY:
            return point
        # The run may have gone further since. A resumed search must see what it saw before.
        if self.journal.recall(name := f"point {level} {rel_error}") is None:
            self.journal.record(**{name: tuple(point)})
            self.journal.flush()
        return Point(*self.journal.recall(name))

    def solved(self, rough: _Rough) -> ErrorRate:
        """The method's own points: loose ones until the place and slope are known, then one."""
        rel_error, log_target, fades = (
            self.request.limits.rel_error,
            self.log_target,
            self.request.fades,
        )
        loose = _ROUGH_ERROR if rough.masses else min(_LOOSER * rel_error, _LOOSE_ERROR)
        loose = max(rel_error, loose) or _LOOSE_ERROR
        curve = self._curve(lambda x: self.measured(x, loose), [Point(*x) for x in rough.counts])
        try:
            near: Point | None = curve.add(rough.level)
            if near and rough.masses and _NEAR.around(log_target).holds(near):
                line = Line(Point(*rough.masses[0]), Point(*rough.masses[1]), fades)
                # The part of the rate that the mixture lacks may have another slope.
                slope_error = math.hypot(line.slope_error, (near.log_rate - log_target) / 2)
                near = self._precise(near, line, slope_error)
                return self._moved(near, near, line.slope_at(log_target), slope_error)
            if (near := curve.seek(_NEAR.around(log_target))) is None:
                return self._unsolved(curve, "not_reached")
            below = curve.seek(_BELOW.around(near.log_rate))
            if below is None or below.level <= near.level:
                return self._unsolved(curve, "too_flat")
            near = self._precise(near, line := Line(near, below, fades), line.slope_error)
        except _Stopped:
            return self._unsolved(curve, None)
        if below.level <= near.level or below.log_rate >= near.log_rate:
            return self._unsolved(curve, "too_flat")
        line = Line(near, below, fades)
        return self._moved(near, below, line.slope_at(log_target), line.slope_error)

    def _precise(self, near: Point, line: Line, slope_error: float) -> Point:
        """A point with the error asked for, so near the target that the slope adds little to it."""
        rel_error = self.request.limits.rel_error
        for move in range(_MOST_MOVES):
            gap = near.log_rate - self.log_target
            if (close := abs(gap) * slope_error <= (rel_error or math.inf) / 2) and move:
                break
            level = near.level + gap / line.slope_at(self.log_target)
            near = self.measured(near.level if close else round(level, 3), rel_error)
        return near

    def _moved(self, near: Point, below: Point, slope: float, slope_error: float) -> ErrorRate:
        """The result at `near`, moved along the curve to the target."""
        result, gap = self.results[near.level], near.log_rate - self.log_target
        level, error = near.level + gap / slope, math.hypot(near.error, gap * slope_error)
        freedom = max(float(result.fer.degrees_of_freedom), 3)
        level_error = error / slope * math.hypot(1, slope_error)
        reach = scipy.special.stdtrit(freedom, 0.975) * level_error
        flags = result.fer.objections | self.results.get(below.level, result).fer.objections
        fer = Estimate.from_error(np.float64(self.log_target), error, int(freedom) + 1)
        undetected = result.undetected_loss and result.undetected_loss.scaled(-gap)
        return dataclasses.replace(
            result,
            fer=fer.replace(flags=int(flags), log_ceiling=0.0).on_host(),
            ber=result.ber.scaled(-gap),
            undetected_loss=undetected,
            settings=self.request.settings(self.request.point_at(level)),
            explanation=result.explanation
            | {
                "ebn0_db_interval": [level - reach, level + reach],
                "ebn0_db_error": level_error,
                "decades_per_db": slope / math.log(10),
                "decades_per_db_rel_error": slope_error,
                "measured_ebn0_db": near.level,
                "measured_fer": result.fer.value,
            },
        )

    def _unsolved(self, curve: Curve, status: str | None) -> ErrorRate:
        """The nearest result, with no Eb/N0. With no `status`, the last result's says why."""
        points = [_point(level, result.fer) for level, result in self.results.items()]
        near = (
            min(points, key=lambda x: abs(x.log_rate - self.log_target)) if status else points[-1]
        )
        result, rate = self.results[near.level], format_log(near.log_rate, 1)
        levels = [point.level for point in curve.points + points]
        span = f"Between {min(levels):g} and {max(levels):g} dB"
        warning = {
            "not_reached": f"{span}, the rate nearest the target was {rate}, at {near.level:g} dB.",
            "too_flat": f"The rate is {rate} at {near.level:g} dB, but it does not go on falling, "
            f"as far as {max(levels):g} dB. So no Eb/N0 can be given.",
            None: "The search for the target's Eb/N0 ended early. This is its last point.",
        }[status]
        status = status or ("interrupted" if self.runs.stopped else result.status)
        explanation = {
            "ebn0_db_interval": list(curve.bounds(self.log_target)),
            "measured_ebn0_db": near.level,
            "measured_fer": result.fer.value,
            "status": status,
            "warnings": [f"{status}: {warning}"],
        }
        settings = self.request.settings(self.request.point_at(near.level))
        return dataclasses.replace(
            result,
            settings=settings | {"ebn0_db": None, "esn0_db": None},
            explanation=result.explanation | explanation,
        )


def rate_at_target(runs: Runs, request: Request, target: float) -> ErrorRate:
    """The line for the target, with the cost of all its points. Those are stored as well."""
    if runs.stopped:
        raise runs.write_error or KeyboardInterrupt
    journal = runs.journal(request.identity({"target_fer": target}), keep=True)
    search = _Search(runs, request, target, journal)
    with Budget(1.0, *request.limits[1:], f"FER {target:g}", journal) as budget, original_errors():
        rough = _Rough._make(budget.remembered("rough", lambda: tuple(search.rough(budget))))
        seconds = budget.earlier_seconds + budget.seconds
    if runs.stopped:
        raise runs.write_error or KeyboardInterrupt
    result, points = search.solved(rough), search.results.values()
    cost = {
        "calls": budget.calls + sum(point.fer.calls for point in points),
        "work": budget.work + sum(point.fer.work for point in points),
    }
    result = dataclasses.replace(
        result,
        fer=result.fer.replace(**cost),
        seconds=seconds + sum(point.seconds for point in points),
        settings=result.settings | {"target_fer": target},
    )
    if result.ebn0_db is not None:
        keep_result(journal, result)
    return result
