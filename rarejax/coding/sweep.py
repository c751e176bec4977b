"""Run a method at each point of a sweep, and store what it finds."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator

import jax
import jax.random as jr
import numpy as np

from ..core.callbacks import original_errors
from ..core.status import Objection
from ..runner import hosts
from ..runner.budget import Budget
from ..runner.journal import Journal, ResultsFile
from ..runner.memory import Backoff
from ..runner.results import ERROR_RATE, opened, store
from .channels.operating_point import OperatingPoint
from .failure import DecodingFailure
from .methods.auto import AutoSweep
from .methods.direct import by_counting
from .methods.lis import LinkedOptions, by_linking
from .methods.mixture import MixtureSweep
from .methods.smc import by_one_descent, by_smc, relative_levels
from .methods.sphere import by_sphere
from .methods.splitting import by_splitting
from .problem import Problem
from .request import Request
from .results.error_rate import ErrorRate, Findings
from .results.identity import warn_of_outdated
from .search.pattern_finder import PatternFinder


def run_sweep(request: Request, out: str | os.PathLike | None) -> Iterator[ErrorRate]:
    """Each point's result, as it is found.

    An interrupt ends the sweep with the current point. So does a write that fails, whose error is
    raised once that point has been given.
    """
    with opened(out) as file:
        if file is not None:
            warn_of_outdated(run.get("identity") for run in file.runs.values())
        sweep = _Sweep(request, file)
        if (results := sweep.together()) is not None:
            yield from results
        else:
            for point, event in zip(request.points, request.events, strict=True):
                yield (result := sweep.at(point, event))
                if result.fer.flags & Objection.INTERRUPTED or sweep.write_error:
                    break
        if sweep.write_error:
            raise sweep.write_error


def _method(request: Request) -> Callable[..., Findings]:
    """A function of a key, a problem and a budget. It may learn from one point for the next."""
    method, sets, gradient = request.method, request.sets, request.method.gradient
    key = jr.fold_in(request.key, 0)
    finder = PatternFinder(key, request.code, patterns=sets, search=method.search)
    methods: dict[str, Callable[..., Findings]] = {
        "auto": AutoSweep(finder, gradient),
        "direct": by_counting,
        "smc": by_smc,
        "lis": functools.partial(by_linking, options=method.lis or LinkedOptions()),
        "splitting": by_splitting,
        "mixture": MixtureSweep(finder, bool(sets), method.search, bool(gradient)),
        "sphere": functools.partial(by_sphere, gradient=bool(gradient)),
    }
    return methods[request.chosen]


class _Sweep:
    def __init__(self, request: Request, file: ResultsFile | None):
        self._request, self._file = request, file
        self._method, self._backoff = _method(request), Backoff()
        self.write_error: OSError | None = None

    def _give_up(self, error: OSError) -> None:
        self.write_error = self.write_error or error
        hosts.interrupt()

    def _journal(self, level: dict) -> Journal:
        return Journal(self._file, self._request.identity(level), self._give_up)

    def at(self, point: OperatingPoint, event: DecodingFailure) -> ErrorRate:
        request, journal = self._request, self._journal(point.fields)
        key, problem = jr.fold_in(request.key, point.number), Problem(request.code, event)
        with Budget(*request.limits, point.label, journal) as budget, original_errors():
            found = self._backoff.run(self._method, key, problem, budget)
            if found.fer.status == "max_seconds" and budget.expected_seconds is not None:
                total = budget.earlier_seconds + budget.expected_seconds
                found.explanation["expected_seconds"] = round(total)
            return self._reported(point, event, found, budget, journal)

    def together(self) -> list[ErrorRate] | None:
        """All points from one descent, which has all their limits and a journal of its own."""
        request, points, events = self._request, self._request.points, self._request.events
        if request.chosen != "smc" or (relative := relative_levels(points)) is None:
            return None
        count, problems = len(points), [Problem(request.code, event) for event in events]
        journal = self._journal({"sweep": [point.fields for point in points]})
        rel_error, frames, seconds, progress = request.limits
        frames, seconds = frames and frames * count, seconds and seconds * count
        label = f"{points[0].label} to {points[-1].label}"
        key = jr.fold_in(request.key, points[int(np.argmin(relative))].number)
        with Budget(rel_error, frames, seconds, progress, label, journal) as budget:
            found = self._backoff.run(by_one_descent, key, problems, relative, budget)
            if found is None:
                return None
            return [
                self._reported(point, event, own, budget, self._journal(point.fields), count)
                for point, event, own in zip(points, events, found, strict=True)
            ]

    def _reported(
        self,
        point: OperatingPoint,
        event: DecodingFailure,
        found: Findings,
        budget: Budget,
        journal: Journal,
        sharing: int = 1,
    ) -> ErrorRate:
        """The stored result. So many points were `sharing` the budget."""
        seconds = (budget.earlier_seconds + budget.seconds) / sharing
        result = _result(found, seconds, self._request.settings(point))
        result.explanation.update(self._request.reasons)
        if budget.cut_short and found.method != "direct":
            result.explanation["unfinished_pilot"] = True
        if not _has_a_better(journal, result):
            store(journal, ERROR_RATE, result.stored_fields())
            journal.flush()
        if found.failures is None:
            return result
        failures = {
            "noise": found.failures,
            "llr": np.asarray(jax.vmap(event.llr)(found.failures)),
            "word": np.asarray(jax.vmap(event.word)(found.failures)),
            "level": np.full(len(found.failures), point.value),
        }
        return dataclasses.replace(result, patterns=found.patterns, failures=failures)


def _has_a_better(journal: Journal, result: ErrorRate) -> bool:
    """A point of `smc` may be run both alone and in a sweep. The more precise stays stored."""
    if result.method != "smc" or (stored := journal.recall("result")) is None:
        return False
    shared = stored["explanation"].get("shared_descent"), result.explanation.get("shared_descent")
    precise = stored["fer"].status == "ok" and stored["fer"].rel_error < result.fer.rel_error
    return precise and shared[0] != shared[1]


def _result(found: Findings, seconds: float, settings: dict) -> ErrorRate:
    fer = found.fer
    ber, explanation = fer, dict(found.explanation)  # With no failures, one bound serves both.
    if fer.survivors:
        ber = fer.losses[0].replace(calls=fer.calls, work=fer.work, flags=int(fer.objections))
    if len(fer.losses) > 1:
        explanation["ber_by_iteration"] = [loss.value for loss in fer.losses[1:]]
        explanation["ber_rel_error_by_iteration"] = [loss.rel_error for loss in fer.losses[1:]]
    return ErrorRate(fer, ber, found.method, seconds, settings, explanation)
