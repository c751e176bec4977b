"""`rarejax train`."""

import argparse
import sys
from typing import Any

from ..code_flags import add_code_flags, given_code
from ..decoder_flags import add_decoder_flags
from ..output import check_writable, print_json, show_rates
from ..run_flags import add_channel_flags, rate_settings
from ..values import given, whole

PURPOSE = "train the weights of a min-sum decoder against its error floor"
_ROW = "{:>5} {:>6}  {:>9}  {:>13}  {:>15}  {}"


def add_flags(command: argparse.ArgumentParser) -> None:
    command.epilog = "Give one noise level, in the floor. Here the default decoder is min-sum."
    add_code_flags(command)
    add_channel_flags(command, required=True)
    add_decoder_flags(command)
    add = command.add_argument_group("training").add_argument
    add("--out", metavar="FILE", required=True, help="for the weights; checkpoints go to FILE.run")
    add("--max-seconds", type=float, metavar="S", help="for all; the last quarter is for measuring")
    add("--rounds", type=whole, metavar="N", help="default: 12 if time is not limited")
    add("--steps", type=whole, metavar="N", help="of gradient descent in a round; default: 128")
    add(
        "--sharing",
        choices=("block", "iteration"),
        help="a weight for each iteration and block row or column, or for each iteration only; "
        "default: block, if the code is quasi-cyclic",
    )
    add(
        "--waterfall",
        type=float,
        metavar="X",
        help="the noise level at which to keep it; default: where a few percent of frames fail",
    )
    add("--rel-error", type=float, help="of the rates before and after; default: 0.1")
    add("--seed", type=whole, default=0, help="default: 0")


def _print_round(line: dict[str, Any]) -> None:
    if line["round"] == 0:
        print(_ROW.format("round", "steps", "rough FER", "waterfall FER", "over best scale", ""))
    rates = (f"{line[name]:.2e}" for name in ("rough_fer", "waterfall_fer"))
    ratio, note = f"{line['waterfall_ratio']:.2f}", "kept" if line["kept"] else ""
    print(_ROW.format(line["round"], line["steps"], *rates, ratio, note).rstrip(), flush=True)


def run(args: argparse.Namespace) -> int:
    from ...coding import train
    from ...coding.request import refuse_several_limits

    for path in (args.out, f"{args.out}.run"):
        check_writable(path, args.code, args.weights)
    refuse_several_limits(args.iterations, "Training")
    options = rate_settings(args) | given(args, "rounds", "steps", "sharing", "waterfall")
    show = print_json if args.json else _print_round
    result = train(args.seed, given_code(args), out=args.out, on_round=show, **options)
    if not (result.interrupted or any(line["kept"] for line in result.history[1:])):
        print(
            "rarejax: warning: no round improved on the start; run again to go on", file=sys.stderr
        )
    for stage, rate in (("before", result.before), ("after", result.after)):
        if rate is not None and args.json:
            print_json({"stage": stage, **rate.to_dict()})
        elif rate is not None:
            print(f"\n{stage.capitalize()} training:")
            show_rates([rate], as_json=False)
    return 130 if result.interrupted else 0
