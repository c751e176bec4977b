"""`rarejax bench`."""

import argparse
import math
from typing import Any, NamedTuple

from ..output import print_json
from ..values import whole

PURPOSE = "check the decoder against a known rate, and time it"

_STANDARD_ERRORS = 3.9  # A sound installation fails the check once in 10,000 seeds.


class _Reference(NamedTuple):
    """A count by a separate sum-product decoder, in double precision and with its own noise."""

    settings: dict[str, Any]
    fer: float
    rel_error: float


_REFERENCES = {
    "tanner:155": _Reference({"ebn0_db": 2.0, "iterations": 50, "llr_clip": 20}, 0.13175, 0.0074),
    "neal:2000": _Reference({"sigma": 0.8, "iterations": 25, "llr_clip": 20}, 2.400e-3, 0.061),
}


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("code", nargs="?", choices=_REFERENCES, default="tanner:155", help="default: tanner:155")
    add("--seconds", type=float, default=3.0, help="how long to time it; default: 3")
    add("--seed", type=whole, default=0, help="default: 0")
    add("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    import jax

    from ... import __version__
    from ...coding import error_rate, load_code
    from ...core.status import Objection
    from ...runner.devices import workers

    if not 0 < args.seconds < math.inf:
        raise ValueError(f"--seconds is {args.seconds}. It must be a number above 0.")
    code, known = load_code(args.code), _REFERENCES[args.code]

    def count(**limit: float) -> Any:
        result = error_rate(
            args.seed, code, method="direct", rel_error=0, **known.settings, **limit
        )
        if result.fer.flags & Objection.INTERRUPTED:
            raise KeyboardInterrupt
        return result

    # Enough frames for half the reference's precision. This count also compiles the decoder.
    rel_error = 2 * known.rel_error
    check = count(max_frames=round((1 - known.fer) / known.fer / rel_error**2))
    timed = count(max_seconds=args.seconds)
    gap = (check.fer.value / known.fer - 1) / math.hypot(rel_error, known.rel_error)
    line = {
        "code": args.code,
        **known.settings,
        "platform": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "workers": workers(),
        "passed": abs(gap) <= _STANDARD_ERRORS and not check.fer.flags & Objection.NAN,
        "fer": check.fer.value,
        "frames": check.fer.calls,
        "reference_fer": known.fer,
        "reference_rel_error": known.rel_error,
        "standard_errors": gap,
        "check_seconds": round(check.seconds, 3),
        "frames_per_second": timed.fer.calls / timed.seconds,
        "info_bits_per_second": timed.fer.calls * code.k / timed.seconds,
        "edge_updates_per_second": timed.fer.work * code.edges / timed.seconds,
        "mean_iterations": timed.fer.work / timed.fer.calls,
        "version": __version__,
        "jax_version": jax.__version__,
        "format_version": 1,
    }
    if args.json:
        print_json(line)
    else:
        print(_REPORT.format(**line, verdict="passed" if line["passed"] else "FAILED"))
    return 0 if line["passed"] else 1


_REPORT = """\
device      {workers} x {device}, rarejax {version}, JAX {jax_version}
decoder     {code}, sum-product, {mean_iterations:.1f} of {iterations} iterations on average
check       {verdict}: FER {fer:.4g} in {frames} frames, {standard_errors:+.1f} standard errors \
from {reference_fer:.4g}
first run   {check_seconds:.1f} s, compilation included
throughput  {frames_per_second:,.0f} frames/s, {info_bits_per_second:.3g} information bits/s, \
{edge_updates_per_second:.3g} edge updates/s"""
