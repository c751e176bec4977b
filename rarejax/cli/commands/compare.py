"""`rarejax compare`."""

import argparse
import shlex
from typing import Any

from ..code_flags import add_code_flags, given_code
from ..decoder_flags import add_decoder_flags
from ..flags import Parser, UsageError
from ..output import show_comparisons
from ..run_flags import (
    add_channel_flags,
    add_criterion_flags,
    add_limit_flags,
    add_word_flags,
    rate_settings,
)

PURPOSE = "find which of two decoders or codes is better, and by how much"


def _add_design_flags(command: argparse.ArgumentParser, first: bool) -> None:
    add_channel_flags(command, required=first, target=first)
    add_word_flags(command, symbols=True)
    add_decoder_flags(command)
    add_criterion_flags(command)


def add_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--versus",
        required=True,
        metavar='"FLAGS"',
        help="what differs in the second design: flags of the decoder or channel, or another CODE. "
        "--without FLAG... leaves out flags of the first",
    )
    command.add_argument("--method", choices=("auto", "direct", "smc"), help="default: auto")
    add_code_flags(command)
    _add_design_flags(command, first=True)
    add_limit_flags(command)
    command.add_argument(
        "--rel-error", type=float, help="of the ratio; 0: run to a limit; default: 0.05"
    )
    command.add_argument("--out", metavar="FILE", help="store results there, and resume from them")


def _versus(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword `versus`. Another CODE is read with the first's flags too."""
    from ...coding.files.load import POLAR_OPTIONS

    parser = Parser(prog="rarejax compare", add_help=False)
    add_code_flags(parser)
    parser._positionals._group_actions[0].nargs = argparse.OPTIONAL
    parser._positionals._group_actions[0].required = False
    usual = vars(parser.parse_args([]))
    _add_design_flags(parser, first=False)
    parser.add_argument("--without", nargs="+", default=[])
    try:
        own = parser.parse_args(shlex.split(args.versus))
    except (UsageError, ValueError) as error:
        raise ValueError(f"in --versus: {error}") from None
    names = {flag[2:]: action.dest for flag, action in parser._option_string_actions.items()}
    if unknown := [flag for flag in own.without if flag not in names]:
        raise ValueError(f"in --versus: --without {unknown[0]} names no flag of a design.")
    without = [names[flag] for flag in own.without]
    versus = dict.fromkeys(name for name in without if name not in usual) | rate_settings(own)
    reading = {name: x for name, x in usual.items() if name in without}
    reading |= {name: x for name in usual if (x := getattr(own, name)) != usual[name]}
    if reading:
        if own.code and not own.code.startswith("polar:"):
            reading = dict.fromkeys(POLAR_OPTIONS) | reading
        versus["code"] = given_code(argparse.Namespace(**(vars(args) | reading)))
    return versus


def run(args: argparse.Namespace) -> int:
    from ...coding import comparisons

    code, settings = given_code(args), rate_settings(args)
    found = comparisons(args.seed, code, versus=_versus(args), out=args.out, **settings)
    return 130 if show_comparisons(found, args.json)[-1].interrupted else 0
