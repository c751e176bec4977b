"""`rarejax info`."""

import argparse
from typing import Any

from .. import tables
from ..code_flags import add_code_flags, code_as_read
from ..output import check_writable, print_json

PURPOSE = "describe a code"
_MOST_DEGREES = 16  # More are given as a range. A dense matrix has hundreds.


def _briefly(fact: Any) -> Any:
    if not (isinstance(fact, dict) and len(fact) > _MOST_DEGREES):
        return fact
    mean = sum(degree * count for degree, count in fact.items()) / sum(fact.values())
    return f"{min(fact)} to {max(fact)}, and {mean:.1f} on average"


def add_flags(command: argparse.ArgumentParser) -> None:
    add_code_flags(command)
    command.add_argument(
        "--plot",
        metavar="FILE",
        nargs="?",
        const="matrix.png",
        help="draw the matrix, as PNG, PDF or SVG; default: matrix.png",
    )


def run(args: argparse.Namespace) -> int:
    from ...coding.codes.structure import describe

    check_writable(args.plot, args.code)
    code, reading = code_as_read(args)
    if args.plot is not None:
        from ...plots.matrix import plot_matrix

        plot_matrix(code, args.plot)
    facts = {**reading, **describe(code)}
    if args.json:
        print_json({"code": code.name, **facts})
    else:
        print(tables.info(code.name, {name: _briefly(fact) for name, fact in facts.items()}))
    return 0
