"""The error rate of a code and its decoder, in one call."""

import itertools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..core.tracing import host_driver
from .channels.operating_point import Sweep
from .codes.patterns import Pattern
from .design.limits import rates_by_limit
from .design.target import rate_at_target
from .methods.lis import LinkedOptions
from .request import Limits, Method, Request, refuse_several_limits
from .results.error_rate import ErrorRate
from .sweep import running


@host_driver()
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
            `BeliefPropagation`; and `info_bits`, `send`, `real_symbols`, `outer_t` and `event` as
            in `DecodingFailure`. With no `send`, your own decoder is tested for symmetry, and gets
            random words if it fails. A list of `iterations` gives a result for each limit. In
            place of the noise levels, `target_fer` asks for the Eb/N0 at which the rate has that
            value, or each of those values.
    """
    limits = {"rel_error": rel_error, "max_frames": max_frames, "max_seconds": max_seconds}
    options = {"method": method, "lis": lis, "patterns": patterns, "search": search, "tune": tune}
    return _run(
        requested(key, code, out=out, progress=progress, **limits, **options, **settings), out
    )


def requested(key: Any, code: Any, *, out: str | os.PathLike | None, **settings: Any) -> Request:
    """The keywords of `error_rates`, checked."""
    limits = Limits(*(settings.pop(name, None) for name in Limits._fields))
    names = {"method": "auto", "lis": None, "patterns": None, "search": True, "tune": None}
    method = Method(*(settings.pop(name, usual) for name, usual in names.items()))
    request = Request(key, code, method, limits, settings)
    if out is not None and request.receiver.describe()["decoder"] == "custom:":
        raise ValueError(
            "Stored results must tell decoders apart. Wrap yours in a named `CustomDecoder`."
        )
    return request


def _run(request: Request, out: str | os.PathLike | None) -> Iterator[ErrorRate]:
    with running(out) as runs:
        if not request.targets:
            yield from (
                rates_by_limit(runs, request) if request.iteration_limits else runs.sweep(request)
            )
        curves = [request.limited(limit) for limit in request.iteration_limits] or [request]
        for target, curve in itertools.product(request.targets, curves):
            yield rate_at_target(runs, curve, target)
            if runs.stopped:
                return


def one_line_only(options: dict[str, Any], name: str, plural: str) -> None:
    """Refuse the options of a call that gives one result, if they ask for several."""
    if isinstance(options.get("channel"), Iterator):
        options["channel"] = list(options["channel"])
    if (targets := options.get("target_fer")) is not None:
        count, what = np.size(targets), "target"
    else:
        count, what = len(Sweep.taken_from(dict(options)).values), "noise level"
    if count != 1:
        raise ValueError(f"`{name}` takes one {what}. For several, use `{plural}`.")


@host_driver()
def error_rate(key: Any, code: Any, **options: Any) -> ErrorRate:
    """`error_rates` at one noise level, or at one target."""
    one_line_only(options, "error_rate", "error_rates")
    refuse_several_limits(options.get("iterations"), "`error_rate`")
    (result,) = error_rates(key, code, **options)
    return result
