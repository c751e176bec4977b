"""The flags that set the channel and the limits of a run."""

import argparse
from typing import Any

from .decoder_flags import decoder_settings
from .values import given, levels, whole


def add_channel_flags(
    command: argparse.ArgumentParser, required: bool, target: bool = False
) -> None:
    group = command.add_argument_group("noise levels: numbers, or FIRST:LAST:STEP")
    choice = group.add_mutually_exclusive_group(required=required)
    for flag, name, meaning in (
        ("--ebn0", "ebn0_db", "Eb/N0 in dB, on a Gaussian channel"),
        ("--esn0", "esn0_db", "Es/N0 in dB, for one symbol"),
        ("--sigma", "sigma", "the noise's standard deviation"),
        ("--crossover", "crossover", "probability of a flip, on a binary symmetric channel"),
        ("--erasure", "erasure", "probability of an erasure, on a binary erasure channel"),
    ):
        choice.add_argument(flag, dest=name, type=levels, nargs="+", metavar="X", help=meaning)
    if target:
        choice.add_argument(
            "--target-fer", type=float, nargs="+", metavar="P", help="find the Eb/N0 of this rate"
        )
    add = command.add_argument_group("with Gaussian noise").add_argument
    add(
        "--modulation",
        choices=("bpsk", "qpsk", "16qam", "64qam", "256qam"),
        help="Gray labels and exact LLRs, on independent bits; default: bpsk",
    )
    add("--fading", choices=("rayleigh",), help="independent, and known to the receiver")


def add_word_flags(command: argparse.ArgumentParser, symbols: bool) -> None:
    add = command.add_argument_group("what is sent").add_argument
    add(
        "--send",
        choices=("zero", "random"),
        help="the codewords; default: zero, unless your own decoder fails a test of symmetry",
    )
    if symbols:
        add(
            "--real-symbols",
            action="store_const",
            const=True,
            help="whole symbols of random words, with one fade for each, not independent bits",
        )


def add_criterion_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("what counts as a failure").add_argument
    add("--outer-t", type=whole, metavar="T", help="an outer code corrects T of the counted bits")
    add(
        "--event",
        choices=("failure", "undetected"),
        help="undetected: only frames that end on another codeword; default: failure",
    )


def add_limit_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("when to stop, at each noise level").add_argument
    add("--max-frames", type=whole, metavar="N", help="frames, tuning included")
    add("--max-seconds", type=float, metavar="S", help="default: 3600 if frames are not limited")
    command.add_argument("--seed", type=whole, default=0, help="default: 0")


def rate_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `error_rates` for the channel, the decoder and the limits."""
    from ..coding.channels.operating_point import SCALES

    settings = given(
        args, "method", "rel_error", "max_frames", "max_seconds", "modulation", "fading"
    )
    settings |= given(args, "send", "real_symbols", "outer_t", "event", "target_fer")
    for scale, parts in given(args, *SCALES).items():
        settings[scale] = [value for part in parts for value in part]
    return settings | decoder_settings(args)
