"""`rarejax plot`."""

import argparse

from ..output import check_writable

PURPOSE = "draw error-rate curves"


def add_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="from --out or --json, from AFF3CT, or sinter's CSV",
    )
    command.add_argument(
        "--out", metavar="FILE", default="curve.png", help="PNG, PDF or SVG; default: curve.png"
    )
    command.add_argument("--ber", action="store_true", help="draw bit, not frame, error rates")
    command.add_argument(
        "--x", metavar="KEY", help="for logical rates: d, p or another key in the files' names"
    )


def run(args: argparse.Namespace) -> int:
    from ...plots import plot_files

    check_writable(args.out, *args.files)
    plot_files(args.files, args.out, rate="ber" if args.ber else "fer", x=args.x)
    return 0
