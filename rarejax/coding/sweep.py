"""Run a method at each point of a sweep, and store what it finds."""

import contextlib
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array

from ..core.callbacks import original_errors
from ..estimators.direct import KEPT_HITS
from ..runner import hosts
from ..runner.budget import Budget
from ..runner.devices import call
from ..runner.evaluator import real
from ..runner.journal import Journal, ResultsFile
from ..runner.memory import Backoff
from ..runner.results import ERROR_RATE, opened, store
from .channels.operating_point import OperatingPoint
from .codes.codewords import low_weight_codewords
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

# For undetected errors: rounds of the search for light codewords, and the words that it keeps. It
# is cubic in the length, so a longer code has only the codewords that the usual search meets.
_WORD_ROUNDS, _WORDS, _LONGEST_FOR_WORDS = 100, 2000, 4096


@contextlib.contextmanager
def running(out: str | os.PathLike | None) -> Iterator["Runs"]:
    """A write that fails ends the work as an interrupt does. Its error is raised at the end."""
    with opened(out) as file:
        if file is not None:
            warn_of_outdated(run.get("identity") for run in file.runs.values())
        yield (runs := Runs(file))
        if runs.write_error:
            raise runs.write_error


def _finder(request: Request, event: DecodingFailure) -> PatternFinder:
    code, sets, search = request.code, request.sets, request.method.search
    key, mixes = jr.fold_in(request.key, 0), request.chosen in ("auto", "mixture")
    if event.only_undetected and search and mixes and code.n <= _LONGEST_FOR_WORDS:
        words = low_weight_codewords(key, code, rounds=_WORD_ROUNDS, limit=_WORDS)
        sets = sets + [word.tolist() for word in words if len(word) <= 2 * len(words[0])]
    return PatternFinder(key, code, patterns=sets, search=search)


def _method(request: Request, finder: PatternFinder) -> Callable[..., Findings]:
    """A function of a key, a problem and a budget. It may learn from one point for the next."""
    method, gradient = request.method, request.method.gradient
    methods: dict[str, Callable[..., Findings]] = {
        "auto": AutoSweep(finder, gradient),
        "direct": by_counting,
        "smc": by_smc,
        "lis": functools.partial(by_linking, options=method.lis or LinkedOptions()),
        "splitting": by_splitting,
        "mixture": MixtureSweep(finder, bool(request.sets), method.search, bool(gradient)),
        "sphere": functools.partial(by_sphere, gradient=bool(gradient)),
    }
    return methods[request.chosen]


def _name(identity: dict[str, Any]) -> str:
    return json.dumps(identity, sort_keys=True)


class Runs:
    """The runs of one call. They share a results file, and those of one curve a search."""

    def __init__(self, file: ResultsFile | None):
        self._file, self._backoff, self._interrupts = file, Backoff(), hosts.interrupts()
        self._journals: dict[str, Journal] = {}
        self._finders: dict[str, PatternFinder] = {}
        self._methods: dict[str, Callable[..., Findings]] = {}
        self.write_error: OSError | None = None

    @property
    def stopped(self) -> bool:
        """Whether an interrupt or a failed write has ended the call."""
        return hosts.interrupts() > self._interrupts

    def _give_up(self, error: OSError) -> None:
        self.write_error = self.write_error or error
        hosts.interrupt()

    def journal(self, identity: dict[str, Any], keep: bool = False) -> Journal:
        """With `keep`, a later run of this call can go on from it even if there is no file."""
        journal = self._journals.get(_name(identity)) or Journal(
            self._file, identity, self._give_up
        )
        if keep:
            self._journals[_name(identity)] = journal
        return journal

    def finder(self, request: Request, event: DecodingFailure) -> PatternFinder:
        """One for this event. If it searches the graph, the curve's later runs need not."""
        name = _name(request.identity({}))
        finder = self._finders[name] = (self._finders.get(name) or _finder(request, event)).at(
            event
        )
        return finder

    def find(
        self,
        request: Request,
        point: OperatingPoint,
        event: DecodingFailure,
        budget: Budget,
        curve: dict[str, Any],
    ) -> Findings:
        """Run the request's method. `curve` is the identity of the runs that it learns from."""
        if (name := _name(curve)) not in self._methods:
            self._methods[name] = _method(
                request, self._finders.get(name) or _finder(request, event)
            )
        key, problem = jr.fold_in(request.key, point.number), Problem(request.code, event)
        with original_errors():
            return self._backoff.run(self._methods[name], key, problem, budget)

    def sweep(self, request: Request) -> Iterator[ErrorRate]:
        """Each point's result, as it is found. An interrupt ends it with the current point."""
        if (results := self._together(request)) is not None:
            yield from results
            return
        for point in request.points:
            yield self.at(request, point)
            if self.stopped:
                return

    def at(self, request: Request, point: OperatingPoint, keep: bool = False) -> ErrorRate:
        journal = self.journal(request.identity(point.fields), keep)
        event = request.event_at(point).telling_undetected(_tells_undetected(journal))
        with Budget(*request.limits, point.label, journal) as budget:
            found = self.find(request, point, event, budget, request.identity({}))
            if found.fer.status == "max_seconds" and budget.expected_seconds is not None:
                total = budget.earlier_seconds + budget.expected_seconds
                found.explanation["expected_seconds"] = round(total)
            return _reported(request, point, event, found, budget, journal)

    def _together(self, request: Request) -> list[ErrorRate] | None:
        """All points from one descent, which has all their limits and a journal of its own."""
        points = request.points
        if request.chosen != "smc" or (relative := relative_levels(points)) is None:
            return None
        journal = self.journal(request.identity({"sweep": [point.fields for point in points]}))
        tells = _tells_undetected(journal)
        events = [request.event_at(point).telling_undetected(tells) for point in points]
        count, problems = len(points), [Problem(request.code, event) for event in events]
        rel_error, frames, seconds, progress = request.limits
        frames, seconds = frames and frames * count, seconds and seconds * count
        label = f"{points[0].label} to {points[-1].label}"
        key = jr.fold_in(request.key, points[int(np.argmin(relative))].number)
        with Budget(rel_error, frames, seconds, progress, label, journal) as budget:
            found = self._backoff.run(by_one_descent, key, problems, relative, budget)
            if found is None:
                return None
            journals = [self.journal(request.identity(point.fields)) for point in points]
            return [
                _reported(request, point, event, own, budget, own_journal, count)
                for point, event, own, own_journal in zip(
                    points, events, found, journals, strict=True
                )
            ]


def _tells_undetected(journal: Journal) -> bool:
    """The totals of a run that an earlier release began have no such loss, and must go on so."""
    if journal.recall("spent") is None:
        journal.record(tells_undetected=True)
    return journal.recall("tells_undetected", False)


def _reported(
    request: Request,
    point: OperatingPoint,
    event: DecodingFailure,
    found: Findings,
    budget: Budget,
    journal: Journal,
    sharing: int = 1,
) -> ErrorRate:
    """The stored result. So many points were `sharing` the budget."""
    result = as_result(request, point, found, budget, event.tells_undetected)
    result = dataclasses.replace(result, seconds=result.seconds / sharing)
    if not _has_a_better(journal, result):
        keep_result(journal, result)
    if found.failures is None:
        return result
    noise, n = found.failures, request.code.n
    llr, word = np.zeros((0, n), np.float32), np.zeros((0, n), bool)
    if count := len(noise):  # Padded, so that any number of them compiles one program.
        padded = np.resize(noise, (count + -count % KEPT_HITS, event.dim))
        llr, word = (x[:count] for x in call(eqx.Partial(_as_received, event), real(padded)))
    failures = {"noise": noise, "llr": llr, "word": word, "level": np.full(count, point.value)}
    return dataclasses.replace(result, patterns=found.patterns, failures=failures)


def _as_received(event: DecodingFailure, noise: Array) -> tuple[Array, Array]:
    return jax.vmap(event.llr)(noise), jax.vmap(event.word)(noise)


def keep_result(journal: Journal, result: ErrorRate) -> None:
    store(journal, ERROR_RATE, result.stored_fields())
    journal.flush()


def _has_a_better(journal: Journal, result: ErrorRate) -> bool:
    """A point of `smc` may be run both alone and in a sweep. The more precise stays stored."""
    if result.method != "smc" or (stored := journal.recall("result")) is None:
        return False
    shared = stored["explanation"].get("shared_descent"), result.explanation.get("shared_descent")
    precise = stored["fer"].status == "ok" and stored["fer"].rel_error < result.fer.rel_error
    return precise and shared[0] != shared[1]


def as_result(
    request: Request, point: OperatingPoint, found: Findings, budget: Budget, tells_undetected: bool
) -> ErrorRate:
    """The losses are the bit error rate, any iterations' rates, and last the undetected errors."""
    fer, undetected = found.fer, None
    if tells_undetected and fer.losses:
        undetected = fer.losses[-1].replace(calls=fer.calls, work=fer.work)
        fer = fer.replace(losses=fer.losses[:-1])
    ber, explanation = fer, found.explanation | request.reasons
    if fer.survivors:  # Otherwise one bound serves both.
        ber = fer.losses[0].replace(calls=fer.calls, work=fer.work, flags=int(fer.objections))
    if len(fer.losses) > 1:
        explanation["ber_by_iteration"] = [loss.value for loss in fer.losses[1:]]
        explanation["ber_rel_error_by_iteration"] = [loss.rel_error for loss in fer.losses[1:]]
    if budget.cut_short and found.method != "direct":
        explanation["unfinished_pilot"] = True
    seconds, settings = budget.earlier_seconds + budget.seconds, request.settings(point)
    return ErrorRate(
        fer, ber, found.method, seconds, settings, explanation, undetected_loss=undetected
    )
