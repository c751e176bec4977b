"""`rarejax results`."""

import argparse
import sys

from ..output import check_writable, show_comparisons, show_rates

PURPOSE = "list stored results, pooling those that differ only in seed"


def add_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("files", metavar="FILE", nargs="+", help="written by --out")
    command.add_argument("--csv", metavar="FILE", help="also export them")
    command.add_argument("--kind", help="list only these: error-rate, comparison or logical-rate")
    command.add_argument("--json", action="store_true", help="print one JSON object a line")


def _error_rates(args: argparse.Namespace) -> None:
    from ...coding import load_results, pool_results, write_csv

    results = pool_results(load_results(*args.files))
    if args.csv:
        write_csv(results, args.csv)
    show_rates(results, args.json)


def _comparisons(args: argparse.Namespace) -> None:
    from ...coding.results.comparison import load_comparisons, write_comparisons

    results = load_comparisons(*args.files)
    if args.csv:
        write_comparisons(results, args.csv)
    show_comparisons(results, args.json)


def _logical_rates(args: argparse.Namespace) -> None:
    from ...quantum.results import load_results, pool_results, write_csv
    from ..logical_tables import show

    results = pool_results(load_results(*args.files))
    if args.csv:
        write_csv(results, args.csv)
    for result in results:
        show(result.to_dict(), args.json)


def run(args: argparse.Namespace) -> int:
    from ...coding.results.comparison import KIND as COMPARISON
    from ...quantum.results import KIND
    from ...runner.results import ERROR_RATE, kinds_in

    listers = {ERROR_RATE: _error_rates, COMPARISON: _comparisons, KIND: _logical_rates}
    check_writable(args.csv, *args.files)
    if not (kinds := kinds_in(args.files)):
        raise ValueError(
            "There are only checkpoints so far. Run the command that wrote them again."
        )
    if args.kind and args.kind not in kinds:
        raise ValueError(f"There is no result of the kind {args.kind!r}, only of {kinds}.")
    kinds = [args.kind] if args.kind else kinds
    if unknown := [kind for kind in kinds if kind not in listers]:
        message = f"This version cannot list results of the kinds {unknown}; upgrade rarejax."
        if unknown == kinds:
            raise ValueError(message)
        print(f"rarejax: {message}", file=sys.stderr)
    if args.csv and len(listers.keys() & kinds) > 1:
        raise ValueError(
            f"One CSV cannot hold results of the kinds {kinds}. Choose one with --kind."
        )
    for kind in kinds:
        if kind in listers:
            listers[kind](args)
    return 0
