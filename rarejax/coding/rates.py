"""The error rate of a code and its decoder, in one call."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.random as jr
import numpy as np

from .. import __version__
from ..core.callbacks import original_errors
from ..core.keys import as_key
from ..core.status import Objection
from ..runner import hosts
from ..runner.budget import Budget
from ..runner.journal import Journal, ResultsFile
from ..runner.memory import Backoff
from ..runner.results import ERROR_RATE, opened, store
from .channels.operating_point import OperatingPoint, Sweep
from .codes.patterns import Pattern, checked_sets
from .decoding.receiver import Receiver, warn_of_unverified
from .failure import DecodingFailure
from .files.load import load_code
from .methods.auto import AutoSweep
from .methods.direct import by_counting
from .methods.lis import LinkedOptions, by_linking
from .methods.mixture import MixtureSweep
from .methods.smc import by_one_descent, by_smc, relative_levels
from .methods.sphere import by_sphere
from .methods.splitting import by_splitting
from .problem import Problem
from .results.error_rate import ErrorRate, Findings
from .search.pattern_finder import PatternFinder

METHODS = ("auto", "direct", "smc", "lis", "splitting", "mixture", "sphere")
_TUNINGS = ("closed-form", "gradient")
_DEFAULT_TUNING = {"auto": None, "mixture": "gradient", "sphere": "gradient"}
_DEFAULT_SECONDS = 3600.0


def error_rates(
    key: Any,
    code: Any,
    *,
    method: str = "auto",
    rel_error: float = 0.1,
    max_frames: int | None = None,
    max_seconds: float | None = None,
    lis: LinkedOptions | None = None,
    patterns: Sequence[Pattern | Sequence[int]] | None = None,
    search: bool = True,
    tune: str | None = None,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Iterator[ErrorRate]:
    """Frame and bit error rates at each of several noise levels, given as they are found.

    The settings are checked before this returns. Ctrl-C ends the sweep with the current point.

    Args:
        key: A JAX key or an integer seed.
        code: Anything that `load_code` takes.
        method: One of auto, direct, smc, lis, splitting, mixture and sphere.
        rel_error: The standard error of the frame error rate, over that rate; 0 runs to a limit.
        max_frames: Limit for each point, tuning included.
        max_seconds: Limit for each point. With neither limit, it is an hour.
        lis: Your own settings for LIS.
        patterns: Sets of bits for the mixture, besides those that the search finds.
        search: If false, the mixture holds the given patterns only.
        tune: How the mixture is finished: closed-form or gradient. By default mixture and sphere
            take gradient steps, and auto takes them where they save more work than they cost.
        out: A file for results and checkpoints. The same call resumes from it, or goes on to a
            smaller `rel_error` or a higher limit.
        progress: Whether to show a bar; by default only on a terminal.
        settings: The noise levels, as exactly one of `ebn0_db`, `esn0_db`, `sigma`, `crossover`,
            `erasure` and `channel`, which is an `AbstractChannel` or a list of them; with the first
            three, `modulation` and `fading` as in `Modulated`; `decoder`, one of sum-product,
            min-sum, map and product, a check rule, an `AbstractDecoder`, or your own as
            "./model.so" or "model.py:name" with its `decoder_options`; the options of
            `BeliefPropagation`; and `info_bits`, to count errors on that many first bits only.
    """
    levels = Sweep.taken_from(settings)
    if method not in METHODS:
        raise ValueError(f"The method is {method!r}. Choose from {', '.join(METHODS)}.")
    if lis is not None and method != "lis":
        raise ValueError(f"η, ω and chain lengths belong to the method lis, not {method}.")
    if (patterns is not None or not search) and method not in ("auto", "mixture"):
        raise ValueError(f"Patterns belong to the methods auto and mixture, not {method}.")
    if tune is not None and tune not in _TUNINGS:
        raise ValueError(f"`tune` is {tune!r}. Choose from {', '.join(_TUNINGS)}.")
    if tune is not None and method not in _DEFAULT_TUNING:
        raise ValueError(f"`tune` belongs to the methods auto, mixture and sphere, not {method}.")
    if max_frames is None and max_seconds is None and rel_error > 0:
        max_seconds = _DEFAULT_SECONDS
    limits = (rel_error, max_frames, max_seconds, progress)
    Budget(*limits)
    seed = int(key) if isinstance(key, int | np.integer) else None
    key, code, receiver = as_key(key), load_code(code), Receiver(**settings)
    if code.k == 0:
        raise ValueError("The code has no information bits: its checks have full rank.")
    points, receiver = levels.points(code), receiver.for_code(code)
    decoder, info_bits = receiver.build(code), receiver.info_bits
    events = [DecodingFailure(code, decoder, p.channel, info_bits=info_bits) for p in points]
    if out is not None and receiver.describe()["decoder"] == "custom:":
        raise ValueError(
            "Stored results must tell decoders apart. Wrap yours in a named `CustomDecoder`."
        )
    sets = checked_sets(code, patterns or ())
    finder = PatternFinder(jr.fold_in(key, 0), code, patterns=sets, search=search)
    chosen, reasons = method, {}
    if method == "auto" and decoder.traits().hard_outputs and not (sets or tune) and search:
        chosen, reasons = "smc", {"method_reason": "the decoder's hard outputs give no score"}
    tune = tune or _DEFAULT_TUNING.get(method)
    gradient = tune == "gradient"
    run: Any = {
        "auto": AutoSweep(finder, gradient if tune else None),
        "direct": by_counting,
        "smc": by_smc,
        "lis": functools.partial(by_linking, options=lis or LinkedOptions()),
        "splitting": by_splitting,
        "mixture": MixtureSweep(finder, bool(sets), search, gradient),
        "sphere": functools.partial(by_sphere, gradient=gradient),
    }[chosen]
    defining = {
        "n": code.n,
        "k": code.k,
        "rate": code.rate,
        "matrix_sha256": code.digest,
        **receiver.describe(),
        "requested_method": method,
        "key": np.asarray(jr.key_data(key)).tolist(),
        **({} if tune == _DEFAULT_TUNING.get(method) else {"tune": tune}),
    }
    extras = {"code": code.name, "rel_error": rel_error, "seed": seed, "version": __version__}
    tuning = {
        "lis": lis and {k: np.asarray(v).tolist() for k, v in dataclasses.asdict(lis).items()},
        "patterns": hashlib.sha256(repr([list(map(int, s)) for s in sets]).encode()).hexdigest(),
        "search": search,
        "x64": bool(jax.config.values["jax_enable_x64"]),
    }

    hosts.require_same([defining, tuning, [p.fields for p in points], limits[:3], __version__])
    backoff = Backoff()

    def journal_of(point: OperatingPoint, file: ResultsFile | None) -> Journal:
        return Journal(file, {**point.fields, **defining, **tuning})

    def reported(
        point: OperatingPoint,
        event: DecodingFailure,
        found: Findings,
        seconds: float,
        journal: Journal,
    ) -> ErrorRate:
        result = _result(found, seconds, {**point.fields, **defining, **extras})
        result.explanation.update(reasons)
        if not _has_a_better(journal, result):
            store(journal, ERROR_RATE, result.stored_fields())
            journal.flush()
        if found.failures is None:
            return result
        failures = {
            "noise": found.failures,
            "llr": np.asarray(jax.vmap(event.llr)(found.failures)),
            "level": np.full(len(found.failures), point.value),
        }
        return dataclasses.replace(result, patterns=found.patterns, failures=failures)

    def at(point: OperatingPoint, event: DecodingFailure, file: ResultsFile | None) -> ErrorRate:
        journal = journal_of(point, file)
        with Budget(*limits, label=point.label, journal=journal) as budget, original_errors():
            found = backoff.run(run, jr.fold_in(key, point.number), Problem(code, event), budget)
            if found.fer.status == "max_seconds" and budget.expected_seconds is not None:
                found.explanation["expected_seconds"] = round(budget.expected_seconds)
            return reported(point, event, found, budget.earlier_seconds + budget.seconds, journal)

    def together(file: ResultsFile | None) -> list[ErrorRate] | None:
        """All points from one descent, which has all their limits and a journal of its own."""
        if chosen != "smc" or (relative := relative_levels(points)) is None:
            return None
        count, problems = len(points), [Problem(code, event) for event in events]
        journal = Journal(file, {"sweep": [p.fields for p in points], **defining, **tuning})
        frames, seconds = max_frames and max_frames * count, max_seconds and max_seconds * count
        label = f"{points[0].label} to {points[-1].label}"
        with Budget(rel_error, frames, seconds, progress, label, journal) as budget:
            own_key = jr.fold_in(key, points[int(np.argmin(relative))].number)
            if (found := backoff.run(by_one_descent, own_key, problems, relative, budget)) is None:
                return None
            each = (budget.earlier_seconds + budget.seconds) / count
            return [
                reported(point, event, own, each, journal_of(point, file))
                for point, event, own in zip(points, events, found, strict=True)
            ]

    def sweep() -> Iterator[ErrorRate]:
        with opened(out) as file:
            if file is not None:
                warn_of_unverified(run.get("identity") for run in file.runs.values())
            if (results := together(file)) is not None:
                yield from results
                return
            for point, event in zip(points, events, strict=True):
                yield (result := at(point, event, file))
                if result.fer.flags & Objection.INTERRUPTED:
                    return

    return sweep()


def error_rate(key: Any, code: Any, **options: Any) -> ErrorRate:
    """`error_rates` at one noise level."""
    if isinstance(options.get("channel"), Iterator):
        options["channel"] = list(options["channel"])
    if len(Sweep.taken_from(dict(options)).values) != 1:
        raise ValueError("`error_rate` takes one noise level. For several, use `error_rates`.")
    (result,) = error_rates(key, code, **options)
    return result


def _has_a_better(journal: Journal, result: ErrorRate) -> bool:
    """A point of `smc` may be run both alone and in a sweep. The more precise stays stored."""
    if result.method != "smc" or (stored := journal.recall("result")) is None:
        return False
    shared = stored["explanation"].get("shared_descent"), result.explanation.get("shared_descent")
    precise = stored["fer"].status == "ok" and stored["fer"].rel_error < result.fer.rel_error
    return precise and shared[0] != shared[1]


def _result(found: Findings, seconds: float, settings: dict[str, Any]) -> ErrorRate:
    fer = found.fer
    ber, explanation = fer, dict(found.explanation)  # With no failures, one bound serves both.
    if fer.survivors:
        ber = fer.losses[0].replace(calls=fer.calls, work=fer.work, flags=int(fer.objections))
    if len(fer.losses) > 1:
        explanation["ber_by_iteration"] = [loss.value for loss in fer.losses[1:]]
        explanation["ber_rel_error_by_iteration"] = [loss.rel_error for loss in fer.losses[1:]]
    return ErrorRate(fer, ber, found.method, seconds, settings, explanation)
