"""`rarejax convert`."""

import argparse
import sys
from pathlib import Path

from ..code_flags import add_code_flags, given_code
from ..output import check_writable, print_json

PURPOSE = "write a code's matrix as alist, .qc or Matrix Market"
_FORMATS = ("alist", "qc", "mtx")


def add_flags(command: argparse.ArgumentParser) -> None:
    add_code_flags(command)
    command.add_argument("--out", metavar="FILE", required=True, help="the file to write")
    command.add_argument("--format", choices=_FORMATS, help="default: as the file's name ends")


def run(args: argparse.Namespace) -> int:
    from ...coding.files.writers import write_code

    format = args.format or Path(args.out).suffix.lower().lstrip(".")
    if format not in _FORMATS:
        raise ValueError(
            f"Cannot tell what to write as {args.out}: "
            "end its name in .alist, .qc or .mtx, or give --format."
        )
    check_writable(args.out, args.code)
    lost = write_code(given_code(args), args.out, format)
    if lost:
        print(
            f"rarejax: warning: {args.out} has no place for the {', '.join(lost)}", file=sys.stderr
        )
    if args.json:
        print_json({"out": args.out, "format": format, "lost": lost})
    return 0
