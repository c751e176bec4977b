"""`rarejax results`."""

import argparse

from ..output import check_writable, show_rates

PURPOSE = "list stored results, pooling those that differ only in seed"


def add_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("files", metavar="FILE", nargs="+", help="written by error-rate --out")
    command.add_argument("--csv", metavar="FILE", help="also export them")
    command.add_argument("--json", action="store_true", help="print one JSON object a line")


def run(args: argparse.Namespace) -> int:
    from ...coding import load_results, pool_results, write_csv

    check_writable(args.csv, *args.files)
    results = pool_results(load_results(*args.files))
    if not results:
        raise ValueError(
            "There are only checkpoints so far. Run the command that wrote them again."
        )
    if args.csv:
        write_csv(results, args.csv)
    show_rates(results, args.json)
    return 0
