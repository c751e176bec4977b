"""The flags that choose a decoder."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from .values import given, whole, whole_or_list

_HEADER = Path(__file__).parents[1] / "include" / "rarejax_decoder.h"


def add_decoder_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("decoder").add_argument
    add(
        "--decoder",
        metavar="NAME",
        help="sum-product (the default for a matrix), min-sum, map, product; sc or scl for a polar "
        "code; algebraic for a BCH code; or your own, as model.py:function "
        f"or as ./model.so with the interface in {str(_HEADER).replace('%', '%%')}",
    )
    add("--list", dest="list_size", type=whole, metavar="L", help="paths of scl; default: 8")
    add("--decoder-options", metavar="TEXT", help="passed to your own decoder")
    add(
        "--iterations",
        type=whole_or_list,
        metavar="N",
        help="default: 50; error-rate takes a list, like 5,10,20",
    )
    add("--llr-clip", type=float, metavar="C", help="limit on messages to checks; default: 20")
    add(
        "--check-clip", type=float, metavar="C", help="limit on messages from checks; default: none"
    )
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
        type=whole,
        nargs="+",
        metavar="B",
        help="fixed-point min-sum: widths of channel values, messages and (optional) posteriors",
    )
    add("--step", type=float, help="the LLR of one fixed-point unit; default: 0.5")
    add("--weights", metavar="FILE", help="scales and offsets of a trained min-sum decoder")
    add("--ties", choices=("coin", "error"), help="how a posterior of 0 is decided; default: coin")
    add(
        "--info-bits",
        type=lambda text: text if ":" in text else whole(text),
        metavar="K",
        help="count errors only on the first K bits, or with last:K on the last",
    )


def decoder_settings(args: argparse.Namespace) -> dict[str, Any]:
    from ..coding.decoding.receiver import Receiver

    settings = given(args, *(field.name for field in dataclasses.fields(Receiver)))
    return {**settings, "bits": tuple(args.bits)} if args.bits else settings
