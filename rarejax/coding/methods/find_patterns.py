"""The patterns behind a floor, in one call."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np

from ...auto.method import Auto
from ...core.callbacks import original_errors
from ...core.keys import as_key, host_generator
from ...core.logspace import log_sum
from ...core.tracing import host_driver
from ...runner.budget import Budget
from ...runner.evaluator import Evaluator
from ..channels.modulation import BITS_PER_SYMBOL
from ..channels.operating_point import Sweep
from ..codes.code import Code
from ..codes.codewords import low_weight_codewords
from ..codes.patterns import Pattern
from ..decoding.base import AbstractDecoder
from ..decoding.receiver import Receiver
from ..failure import DecodingFailure
from ..files.load import load_code
from ..problem import Problem
from ..request import failures_at
from ..search.pattern_finder import PatternFinder
from .mixture import tuned_patterns

_LISTED_WORDS = 100
_FADING_MARGIN = 0.6  # On σ: another 4.4 dB, since fading lowers capacity and flattens the curve.


def floor_sigma(code: Code, modulation: str = "bpsk", fading: str | None = None) -> float:
    """A noise level that is usually in the floor: 4.4 dB inside capacity, and 6 dB if short."""
    axes = min(BITS_PER_SYMBOL[modulation], 2)
    rate = min(code.rate, 1) * BITS_PER_SYMBOL[modulation] / axes
    margin = (0.6 if code.n >= 500 else 0.5) * (_FADING_MARGIN if fading else 1)
    return margin / math.sqrt(axes * (2 ** (2 * rate) - 1))


def _event(code: Code, level: Sweep, receiver: Receiver, send: str | None) -> DecodingFailure:
    if not level.values:
        sigma = floor_sigma(code, level.modulation, level.fading)
        level = dataclasses.replace(level, scale="sigma", values=[sigma])
    return failures_at(code, receiver, level.points(code), send)[0][0]


def failing_frames(
    key: Any, code: Code, patterns: Sequence[Pattern], **settings: Any
) -> tuple[AbstractDecoder, list[np.ndarray | None]]:
    """The decoder of `find_patterns`, and a frame of the zero word that fails near each pattern."""
    level, _ = Sweep.taken_from(settings, required=False), settings.pop("send", None)
    event, rng = _event(code, level, Receiver(**settings), "zero"), host_generator(key)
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


@host_driver()
def find_patterns(
    key: Any,
    code: Any,
    *,
    codewords_only: bool = False,
    max_frames: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> list[Pattern]:
    """The sets of bits on which a decoder fails, largest share first, and the lightest codewords.

    Shares are of the failures that the patterns cover; `error_rate` measures the rest. `settings`
    are those of `error_rate`, and the noise level may be left out. With `codewords_only` no decoder
    is run, and the search takes all of `max_seconds`.
    """
    level, send = Sweep.taken_from(settings, required=False), settings.pop("send", None)
    if settings.pop("real_symbols", False):
        raise ValueError("Patterns are found on independent bits. Leave out `real_symbols`.")
    if len(level.values) > 1:
        raise ValueError("Patterns are found at one noise level. Give one, or none.")
    budget = Budget(1.0, max_frames, max_seconds, progress, "patterns")
    code, receiver = load_code(code), Receiver(**settings)
    if code.k == 0:
        raise ValueError("The code has no information bits: its checks have full rank.")
    graph_key, word_key, key = jr.split(as_key(key), 3)
    found: list[Pattern] = []
    if not codewords_only:
        event = _event(code, level, receiver, send)
        finder = PatternFinder(graph_key, code, event)
        with budget, original_errors():
            parts = tuned_patterns(key, Auto(event, finder), budget)
        shares = np.exp(parts.log_masses - log_sum(parts.log_masses)) if len(parts) else np.zeros(0)
        found = finder.patterns(parts, shares)
    if budget.interrupted:
        return found
    limit, timed = 1000 if codewords_only else _LISTED_WORDS, max_seconds is not None
    words = low_weight_codewords(
        word_key,
        code,
        rounds=None if codewords_only and timed else 200 if code.n <= 1100 else 10,
        max_seconds=budget.seconds_left if timed else None,
        limit=limit,
    )
    known = {pattern.bits for pattern in found}
    return found + [
        Pattern(bits, 0) for word in words if (bits := tuple(word.tolist())) not in known
    ]
