"""The patterns behind a floor, in one call."""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from ...auto.method import Auto
from ...core.callbacks import original_errors
from ...core.keys import as_key, host_generator
from ...core.logspace import log_sum
from ...core.tracing import host_driver
from ...proposals.components import Components
from ...runner import hosts
from ...runner.budget import Budget
from ...runner.evaluator import Evaluator
from ...runner.journal import Journal
from ...runner.results import opened
from ..channels.operating_point import OperatingPoint, Sweep
from ..codes.code import Code
from ..codes.codewords import low_weight_codewords
from ..codes.patterns import Pattern
from ..decoding.base import AbstractDecoder
from ..decoding.receiver import Receiver
from ..failure import DecodingFailure
from ..files.load import load_code
from ..files.patterns import save_patterns
from ..problem import Problem
from ..request import criterion, failures_at, floor_sigma, refuse_several_limits
from ..search.pattern_finder import PatternFinder
from .mixture import tuned_patterns
from .shares import MeasuredPattern, measured_patterns

_LISTED_WORDS = 100


def _event(
    code: Code, level: Sweep, receiver: Receiver, send: str | None, counts: dict[str, Any]
) -> tuple[DecodingFailure, OperatingPoint]:
    if not level.values:
        sigma = floor_sigma(code, level.modulation, level.fading)
        level = dataclasses.replace(level, scale="sigma", values=[sigma])
    built, points = (receiver.build(code), receiver.info_bits), level.points(code)
    return failures_at(code, *built, points, send, **counts)[0][0], points[0]


def failing_frames(
    key: Any, code: Code, patterns: Sequence[Pattern], **settings: Any
) -> tuple[AbstractDecoder, list[np.ndarray | None]]:
    """The decoder of `find_patterns`, and a frame of the zero word that fails near each pattern."""
    level, _ = Sweep.taken_from(settings, required=False), settings.pop("send", None)
    counts, rng = criterion(settings), host_generator(key)
    event, _ = _event(code, level, Receiver(**settings), "zero", counts)
    evaluator = Evaluator(event, Problem(code, event).shared_batch)
    frames: list[np.ndarray | None] = [None] * len(patterns)
    for i, pattern in enumerate(patterns):
        if pattern.distance is not None:
            noise, bits = rng.standard_normal((evaluator.batch, code.n)), list(pattern.bits)
            noise[:, bits] -= pattern.distance / math.sqrt(
                len(np.setdiff1d(bits, code.punctured)) or 1
            )
            outcomes = evaluator.at(noise, Budget(1.0))
            if len(failed := np.flatnonzero(outcomes.failed)):
                errors = np.exp(outcomes.log_losses[failed, 0]) * event.counted
                typical = failed[np.argmin(np.abs(errors - len(bits)))]
                frames[i] = np.asarray(event.llr(jnp.asarray(noise[typical], float)))
    return event.decoder, frames


def _with_shares(
    key: Array, finder: PatternFinder, problem: Problem, rel_error: float, budget: Budget
) -> list[MeasuredPattern]:
    method, draw_key = Auto(problem.event, finder), jr.fold_in(key, 2**16)

    def tuned() -> tuple[Components, Any]:
        return tuned_patterns(key, method, budget), finder.memory()

    parts, memory = budget.remembered("mixture", tuned)
    finder.restore(memory)
    if len(parts) and (
        measured := measured_patterns(
            draw_key, problem, finder, parts, lambda x: x.failed[None], rel_error, budget
        )
    ):
        return measured[0]
    rough = np.exp(parts.log_masses - log_sum(parts.log_masses)) if len(parts) else np.zeros(0)
    return [MeasuredPattern(**vars(pattern)) for pattern in finder.patterns(parts, rough)]


@host_driver()
def find_patterns(
    key: Any,
    code: Any,
    *,
    codewords_only: bool = False,
    rel_error: float = 0.03,
    max_frames: int | None = None,
    max_seconds: float | None = None,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> list[Pattern]:
    """The sets of bits on which a decoder fails, largest share first, and the lightest codewords.

    Shares are of the failures that the patterns cover; `error_rate` measures the rest. Each has a
    `share_error`, unless a limit left no room to measure it.

    Args:
        codewords_only: Run no decoder. The search then takes all of `max_seconds`.
        rel_error: That of the covered rate, which is about twice the error of a large share.
        out: A file for the list. Checkpoints go beside it, with ".run" added to its name, and the
            same call resumes from them.
        settings: Those of `error_rate`. The noise level may be left out.
    """
    refuse_several_limits(settings.get("iterations"), "The search for patterns")
    level, send = Sweep.taken_from(settings, required=False), settings.pop("send", None)
    if settings.pop("real_symbols", False):
        raise ValueError("Patterns are found on independent bits. Leave out `real_symbols`.")
    if len(level.values) > 1:
        raise ValueError("Patterns are found at one noise level. Give one, or none.")
    limits, counts = (rel_error, max_frames, max_seconds, progress), criterion(settings)
    budget, code, receiver = Budget(*limits), load_code(code), Receiver(**settings)
    if code.k == 0:
        raise ValueError("The code has no information bits: its checks have full rank.")
    graph_key, word_key, key = jr.split(as_key(key), 3)
    found: list[Pattern] = []
    if not codewords_only:
        receiver = receiver.for_code(code)
        event, point = _event(code, level, receiver, send, counts)
        identity = {"matrix_sha256": code.digest, "rate": code.rate, **point.fields, **counts}
        identity |= {"dim": event.dim, "key": np.asarray(jr.key_data(key)).tolist()}
        identity |= receiver.describe() if out else {}
        with (
            opened(out and f"{os.fspath(out)}.run") as file,
            Budget(*limits, "patterns", Journal(file, identity)) as budget,
            original_errors(),
        ):
            finder = PatternFinder(graph_key, code, event)
            found += _with_shares(key, finder, Problem(code, event), rel_error, budget)
    if not budget.interrupted:
        known = {pattern.bits for pattern in found}
        words = _light_words(word_key, code, codewords_only, budget)
        found += [MeasuredPattern(bits, 0) for bits in words if bits not in known]
    if out is not None and hosts.is_first():
        save_patterns(found, out)
    return found


def _light_words(key: Array, code: Code, alone: bool, budget: Budget) -> list[tuple[int, ...]]:
    timed = budget.max_seconds is not None
    words = low_weight_codewords(
        key,
        code,
        rounds=None if alone and timed else 200 if code.n <= 1100 else 10,
        max_seconds=budget.seconds_left if timed else None,
        limit=1000 if alone else _LISTED_WORDS,
    )
    return [tuple(word.tolist()) for word in words]
