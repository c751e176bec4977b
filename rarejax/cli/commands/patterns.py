"""`rarejax patterns`."""

import argparse
import collections
from typing import Any

from .. import tables
from ..code_flags import add_code_flags, given_code
from ..decoder_flags import add_decoder_flags
from ..output import check_writable, print_json
from ..run_flags import (
    add_channel_flags,
    add_criterion_flags,
    add_limit_flags,
    add_word_flags,
    rate_settings,
)

PURPOSE = "list the codewords and trapping sets behind the floor"

_DRAWN = 3  # Classes, side by side.


def add_flags(command: argparse.ArgumentParser) -> None:
    add_code_flags(command)
    add_channel_flags(command, required=False)
    add_word_flags(command, symbols=False)
    add_decoder_flags(command)
    add_criterion_flags(command)
    add_limit_flags(command)
    command.add_argument("--rel-error", type=float, help="of the covered rate; default: 0.03")
    command.add_argument(
        "--circulants",
        action="store_true",
        help="of a quasi-cyclic code: list and draw the shares of its blocks, not the patterns",
    )
    command.add_argument("--codewords", action="store_true", help="search for codewords only")
    command.add_argument(
        "--out", metavar="FILE", help="save the list, for --patterns; resume from FILE.run"
    )
    command.add_argument(
        "--plot", metavar="FILE", help="draw the leading sets, and frames that fail on them"
    )


def run(args: argparse.Namespace) -> int:
    from ...coding import circulant_shares, find_patterns
    from ...coding.design.circulant_shares import circulants_of, require_circulants
    from ...coding.methods.shares import class_shares

    check_writable(args.out, args.code)
    if args.plot:
        from ...plots.figures import image_format

        image_format(args.plot)
        check_writable(args.plot, args.code, args.out)
    code, settings = given_code(args), rate_settings(args)
    if args.circulants and args.codewords:
        raise ValueError("Shares of circulants need a decoder. Leave out --codewords.")
    if args.circulants:
        require_circulants(code)
    found = find_patterns(args.seed, code, codewords_only=args.codewords, out=args.out, **settings)
    if args.circulants:
        _circulants(args, code.name, circulant_shares(code, found))
        return 0
    lines = [pattern.to_dict() for pattern in found]
    for line in lines if args.json else ():
        print_json(line)
    if not args.json:
        print(tables.patterns(lines, class_shares(found)))
        if not args.codewords and circulants_of(code):
            print("\nThe code is quasi-cyclic. --circulants gives the share of each of its blocks.")
    if args.plot:
        _plot(args, code, found, settings)
    return 0


def _circulants(args: argparse.Namespace, name: str, shares: Any) -> None:
    if args.json:
        print_json(shares.to_dict())
    else:
        print(tables.circulants(shares.to_dict()))
    if args.plot:
        from ...plots import base_matrix
        from ...plots.figures import as_text, save

        def draw(figure: Any) -> None:
            base_matrix(shares, figure.subplots()).set_title(as_text(name), loc="left")

        save(args.plot, draw)


def _plot(args: argparse.Namespace, code: Any, found: list, settings: dict[str, Any]) -> None:
    from ...coding.methods.find_patterns import failing_frames
    from ...plots.patterns import plot_patterns

    if not found:
        raise ValueError(f"No pattern was found, so there is nothing to draw in {args.plot}.")
    classes = collections.defaultdict(list)
    for pattern in found:
        classes[pattern.shape].append(pattern)
    ranked = sorted(classes.values(), key=lambda sets: -sum(each.share or 0 for each in sets))
    leaders, decoder = [sets[0] for sets in ranked[:_DRAWN]], None
    frames: list = []
    if not args.codewords:
        limits = ("max_frames", "max_seconds", "rel_error")
        receiver = {name: value for name, value in settings.items() if name not in limits}
        decoder, frames = failing_frames(args.seed, code, leaders, **receiver)
    plot_patterns(code, leaders, args.plot, decoder, frames if hasattr(decoder, "history") else [])
