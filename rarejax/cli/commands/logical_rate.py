"""`rarejax logical-rate`."""

import argparse
import itertools

from ..output import check_writable
from ..values import bit_range, given, whole

PURPOSE = "estimate logical error rates of quantum codes"


def _rounds(text: str) -> float | str:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _detectors(text: str) -> str | list[int]:
    if text in ("all", "coords"):
        return text
    parts = (bit_range(part.removeprefix("D")) for part in text.replace(",", " ").split())
    return list(itertools.chain.from_iterable(parts))


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", metavar="FILE", nargs="+", help="a stim circuit or a detector error model")
    add(
        "--decoder",
        metavar="NAME",
        help="pymatching (the default), pymatching-correlated, chromobius, bposd, none, another of "
        "sinter's names, or a sinter.Decoder as file.py:name",
    )
    add(
        "--postselect",
        type=_detectors,
        metavar="LIST",
        help="discard a shot if one of these detectors fires: all, numbers such as 0,4,8:15, or "
        "coords for those whose fourth coordinate is not 0",
    )
    add(
        "--rounds",
        type=_rounds,
        metavar="N",
        help="also give the rate for each round; a key such as r reads N from d=5,r=15.stim",
    )
    add("--json", action="store_true", help="print one JSON object a line")
    add("--out", metavar="FILE", help="store results there, and resume from them")
    add("--seed", type=whole, default=0, help="default: 0")
    add = command.add_argument_group("when to stop, for each file").add_argument
    add(
        "--rel-error", type=float, help="standard error over value; 0: run to a limit; default: 0.1"
    )
    add("--max-shots", "--max-frames", type=whole, metavar="N", help="the pilot's included")
    add("--max-seconds", type=float, metavar="S", help="default: 3600 if shots are not limited")


def run(args: argparse.Namespace) -> int:
    from ...core.status import Objection
    from ...quantum.circuits import read
    from ...quantum.rates import checked_rounds, logical_rate_report, metadata_in
    from ..logical_tables import show

    check_writable(args.out, *args.files)
    for file in args.files[1:]:  # A slip in the last must not wait for the others' work.
        checked_rounds(args.rounds, metadata_in(file))
        read(file)
    names = ("decoder", "postselect", "rounds", "rel_error", "max_shots", "max_seconds", "out")
    for file in args.files:
        result = logical_rate_report(args.seed, file, **given(args, *names))
        show(result.to_dict(), args.json)
        if result.rate.flags & Objection.INTERRUPTED:
            return 130
    return 0
