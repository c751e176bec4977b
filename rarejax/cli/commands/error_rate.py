"""`rarejax error-rate`."""

import argparse
import sys

from ..code_flags import add_code_flags, given_code
from ..decoder_flags import add_decoder_flags
from ..output import check_writable, show_rates
from ..run_flags import (
    add_channel_flags,
    add_criterion_flags,
    add_limit_flags,
    add_word_flags,
    rate_settings,
)
from ..values import given, whole

PURPOSE = "estimate frame and bit error rates"


def add_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--method",
        choices=("auto", "direct", "smc", "lis", "splitting", "mixture", "sphere"),
        help="default: auto",
    )
    add_code_flags(command)
    add_channel_flags(command, required=True, target=True)
    add_word_flags(command, symbols=True)
    add_decoder_flags(command)
    add_criterion_flags(command)
    add_limit_flags(command)
    command.add_argument(
        "--rel-error", type=float, help="standard error over value; 0: run to a limit; default: 0.1"
    )
    command.add_argument("--out", metavar="FILE", help="store results there, and resume from them")
    command.add_argument("--save-failures", metavar="FILE", help="save failing frames, as .npz")

    add = command.add_argument_group("auto and mixture").add_argument
    add("--patterns", metavar="FILE", help="sets of bits to add to those that the search finds")
    add("--tune", choices=("closed-form", "gradient"), help="how the mixture is finished")
    add("--no-search", action="store_true", help="use only the sets in --patterns")
    add = command.add_argument_group("lis: a pilot chooses what is left out").add_argument
    add("--eta", type=float, nargs="+", help="stages, rising to 1")
    add("--omega", type=float, nargs="+", help="step sizes")
    add("--chain-length", type=whole, nargs="+", metavar="K", help="transitions at each stage")
    add("--updates", type=whole, metavar="N", help="updates in a transition; default: 6")
    add = command.add_argument_group("several hosts: run the same command on each").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where the others reach process 0")
    add("--processes", type=whole, metavar="N", help="how many there are")
    add("--process-id", type=whole, metavar="I", help="this one's number; 0 prints and writes")
    add("--bind", metavar="HOST:PORT", help="where process 0 listens; default: the coordinator")


def run(args: argparse.Namespace) -> int:
    from ...coding import LinkedOptions, error_rates, load_patterns, save_failures
    from ...core.status import Objection
    from ...runner import hosts
    from .. import cluster

    cluster.join(args)
    code, settings = given_code(args), rate_settings(args) | given(args, "tune")
    names = {"eta": "etas", "omega": "omegas", "chain_length": "lengths", "updates": "updates"}
    if lis := given(args, *names):
        settings["lis"] = LinkedOptions(**{names[flag]: value for flag, value in lis.items()})
    if args.patterns:
        settings["patterns"] = load_patterns(args.patterns, code)
    if hosts.is_first():
        check_writable(args.save_failures, args.code, args.out, args.patterns)
    if args.save_failures and args.method not in (None, "auto", "direct", "smc", "mixture"):
        raise ValueError(f"Failures are kept by auto, direct, smc and mixture, not {args.method}.")
    if args.save_failures and isinstance(args.iterations, list):
        raise ValueError("Failures are kept for one iteration limit at a time, not for a list.")
    results = show_rates(
        error_rates(args.seed, code, search=not args.no_search, out=args.out, **settings), args.json
    )
    if args.save_failures and hosts.is_first():
        save_failures(results, args.save_failures)
        if not any(result.failures and len(result.failures["level"]) for result in results):
            print("rarejax: warning: no failing frame was kept", file=sys.stderr)
    last = results[-1]
    return 130 if last.fer.flags & Objection.INTERRUPTED or last.status == "interrupted" else 0
