"""The command's flags."""

import argparse
import math
import re
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from .. import __version__

_MAX_POINTS = 1000


class UsageError(Exception):
    """A mistake in the flags."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -2:4:1 is a value.

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def _levels(text: str) -> list[float]:
    """A number, or FIRST:LAST:STEP with both ends included."""
    try:
        parts = [Decimal(part) for part in text.split(":")]
        if len(parts) > 3 or not all(part.is_finite() and abs(part) < 10**6 for part in parts):
            raise InvalidOperation
    except InvalidOperation:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor FIRST:LAST:STEP"
        ) from None
    if len(parts) == 1:
        return [float(parts[0])]
    first, last, step = (*parts, Decimal(1))[:3]
    if step == 0 or (last - first) / step < 0:
        raise argparse.ArgumentTypeError(
            f"{text!r}: steps of {step} never lead from {first} to {last}"
        )
    count = int((last - first) / step) + 1
    if count > _MAX_POINTS:
        raise argparse.ArgumentTypeError(f"{text!r} has {count} points; the limit is {_MAX_POINTS}")
    return [float(first + i * step) for i in range(count)]


def _whole(text: str) -> int:
    """An integer, which may be written as 1e6."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not number.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text) if text.isdecimal() else int(number)


def _code(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "code",
        metavar="CODE",
        help="a matrix file, or hamming:7, spc:20, spc:8^5, tanner:155, margulis:2640, neal:2000",
    )
    add = command.add_argument_group("reading the code").add_argument
    add("--lifting", type=_whole, metavar="Z", help="block size, for a table of shifts without one")
    add(
        "--transpose", action=argparse.BooleanOptionalAction, help="the file has a row for each bit"
    )
    add("--puncture", type=_levels, nargs="+", metavar="BITS", help="bits not sent, like 0:31")
    add("--shorten", type=_levels, nargs="+", metavar="BITS", help="bits known to be 0, not sent")
    command.add_argument("--json", action="store_true", help="print one JSON object a line")


def _channel(command: argparse.ArgumentParser, required: bool) -> None:
    group = command.add_argument_group("noise levels: numbers, or FIRST:LAST:STEP")
    choice = group.add_mutually_exclusive_group(required=required)
    for flag, name, meaning in (
        ("--ebn0", "ebn0_db", "Eb/N0 in dB, on a Gaussian channel"),
        ("--esn0", "esn0_db", "Es/N0 in dB, for one symbol"),
        ("--sigma", "sigma", "the noise's standard deviation"),
        ("--crossover", "crossover", "probability of a flip, on a binary symmetric channel"),
        ("--erasure", "erasure", "probability of an erasure, on a binary erasure channel"),
    ):
        choice.add_argument(flag, dest=name, type=_levels, nargs="+", metavar="X", help=meaning)
    add = command.add_argument_group("with Gaussian noise").add_argument
    add(
        "--modulation",
        choices=("bpsk", "qpsk", "16qam", "64qam", "256qam"),
        help="Gray labels, exact LLRs, ideal interleaver and scrambler; default: bpsk",
    )
    add("--fading", choices=("rayleigh",), help="independent, and known to the receiver")


def _receiver(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("decoder").add_argument
    add(
        "--decoder",
        choices=("sum-product", "min-sum", "map", "product"),
        help="default: sum-product",
    )
    add("--iterations", type=_whole, metavar="N", help="default: 50")
    add("--llr-clip", type=float, metavar="C", help="limit on messages to checks; default: 20")
    add(
        "--no-early-stop",
        dest="early_stop",
        action="store_const",
        const=False,
        help="go on after a valid codeword",
    )
    add("--schedule", choices=("flooding", "layered"), help="default: flooding")
    add("--scale", type=float, help="min-sum multiplies its replies by this; default: 1")
    add("--offset", type=float, help="and then subtracts this; default: 0")
    add(
        "--bits",
        type=_whole,
        nargs="+",
        metavar="B",
        help="fixed-point min-sum: widths of channel values, messages and (optional) posteriors",
    )
    add("--step", type=float, help="the LLR of one fixed-point unit; default: 0.5")
    add("--info-bits", type=_whole, metavar="K", help="count errors on the first K bits only")


def _limits(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("when to stop, at each noise level").add_argument
    add("--max-frames", type=_whole, metavar="N", help="frames, tuning included")
    add("--max-seconds", type=float, metavar="S", help="default: 3600 if frames are not limited")
    command.add_argument("--seed", type=_whole, default=0, help="default: 0")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="rarejax", description="Error rates that are too rare to simulate.")
    top.add_argument("--version", action="version", version=f"rarejax {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")

    _code(command("info", "describe a code"))

    rate = command("error-rate", "estimate frame and bit error rates")
    rate.add_argument(
        "--method",
        choices=("auto", "direct", "lis", "splitting", "mixture", "sphere"),
        help="default: auto",
    )
    patterns = command("patterns", "list the codewords and trapping sets behind the floor")
    for each in (rate, patterns):
        _code(each)
        _channel(each, required=each is rate)
        _receiver(each)
        _limits(each)
    rate.add_argument(
        "--rel-error", type=float, help="standard error over value; 0: run to a limit; default: 0.1"
    )
    rate.add_argument("--out", metavar="FILE", help="store results there, and resume from them")
    rate.add_argument("--save-failures", metavar="FILE", help="save failing frames, as .npz")

    add = rate.add_argument_group("auto and mixture").add_argument
    add("--patterns", metavar="FILE", help="sets of bits to add to those that the search finds")
    add("--no-search", action="store_true", help="use only the sets in --patterns")
    add = rate.add_argument_group("lis: a pilot chooses what is left out").add_argument
    add("--eta", type=float, nargs="+", help="stages, rising to 1")
    add("--omega", type=float, nargs="+", help="step sizes")
    add("--chain-length", type=_whole, nargs="+", metavar="K", help="transitions at each stage")
    add("--updates", type=_whole, metavar="N", help="updates in a transition; default: 6")
    add = rate.add_argument_group("several hosts: run the same command on each").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where the others reach process 0")
    add("--processes", type=_whole, metavar="N", help="how many there are")
    add("--process-id", type=_whole, metavar="I", help="this one's number; 0 prints and writes")
    add("--bind", metavar="HOST:PORT", help="where process 0 listens; default: the coordinator")

    patterns.add_argument("--codewords", action="store_true", help="search for codewords only")
    patterns.add_argument("--out", metavar="FILE", help="also save the list, for --patterns")

    results = command("results", "list stored results, pooling those that differ only in seed")
    results.add_argument("files", metavar="FILE", nargs="+", help="written by error-rate --out")
    results.add_argument("--csv", metavar="FILE", help="also export them")
    results.add_argument("--json", action="store_true", help="print one JSON object a line")

    plot = command("plot", "draw error-rate curves")
    plot.add_argument(
        "files", metavar="FILE", nargs="+", help="from error-rate --out or --json, or from AFF3CT"
    )
    plot.add_argument(
        "--out", metavar="FILE", default="curve.png", help="PNG, PDF or SVG; default: curve.png"
    )
    plot.add_argument("--ber", action="store_true", help="draw bit, not frame, error rates")
    return top
