"""`rarejax patterns`."""

import argparse

from .. import tables
from ..code_flags import add_code_flags, given_code
from ..decoder_flags import add_decoder_flags
from ..output import check_writable, print_json
from ..run_flags import add_channel_flags, add_limit_flags, rate_settings

PURPOSE = "list the codewords and trapping sets behind the floor"


def add_flags(command: argparse.ArgumentParser) -> None:
    add_code_flags(command)
    add_channel_flags(command, required=False)
    add_decoder_flags(command)
    add_limit_flags(command)
    command.add_argument("--codewords", action="store_true", help="search for codewords only")
    command.add_argument("--out", metavar="FILE", help="also save the list, for --patterns")


def run(args: argparse.Namespace) -> int:
    from ...coding import find_patterns, save_patterns

    check_writable(args.out, args.code)
    found = find_patterns(
        args.seed, given_code(args), codewords_only=args.codewords, **rate_settings(args)
    )
    if args.out:
        save_patterns(found, args.out)
    lines = [pattern.to_dict() for pattern in found]
    for line in lines if args.json else ():
        print_json(line)
    if not args.json:
        print(tables.patterns(lines))
    return 0
