"""The error rate of a code and its decoder, in one call."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

from .channels.operating_point import Sweep
from .codes.patterns import Pattern
from .methods.lis import LinkedOptions
from .request import Limits, Method, Request
from .results.error_rate import ErrorRate
from .sweep import run_sweep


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
            min-sum, map, product, sc, scl with its `list_size`, and algebraic, a check rule, an
            `AbstractDecoder`, or your own as "./model.so" or "model.py:name" with its
            `decoder_options`; a polar code's `crc` and other options of `load_code`; those of
            `BeliefPropagation`; and `info_bits`, `send` and `real_symbols` as in `DecodingFailure`.
            With no `send`, your own decoder is tested for symmetry, and gets random words if it
            fails.
    """
    limits = Limits(rel_error, max_frames, max_seconds, progress)
    request = Request(key, code, Method(method, lis, patterns, search, tune), limits, settings)
    if out is not None and request.receiver.describe()["decoder"] == "custom:":
        raise ValueError(
            "Stored results must tell decoders apart. Wrap yours in a named `CustomDecoder`."
        )
    return run_sweep(request, out)


def error_rate(key: Any, code: Any, **options: Any) -> ErrorRate:
    """`error_rates` at one noise level."""
    if isinstance(options.get("channel"), Iterator):
        options["channel"] = list(options["channel"])
    if len(Sweep.taken_from(dict(options)).values) != 1:
        raise ValueError("`error_rate` takes one noise level. For several, use `error_rates`.")
    (result,) = error_rates(key, code, **options)
    return result
