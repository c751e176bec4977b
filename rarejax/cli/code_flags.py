"""The flags that name a code, and say how to read it."""

import argparse
import sys
from typing import TYPE_CHECKING

from .values import levels, whole

if TYPE_CHECKING:
    from ..coding.codes.code import Code


def add_code_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "code",
        metavar="CODE",
        help="a matrix file, or nr:512:1024, wifi:1944:1/2, hamming:7, spc:8^5, tanner:155",
    )
    add = command.add_argument_group("reading the code").add_argument
    add("--lifting", type=whole, metavar="Z", help="block size, for a table of shifts without one")
    add(
        "--transpose", action=argparse.BooleanOptionalAction, help="the file has a row for each bit"
    )
    add("--circulant-order", action="store_true", help="DVB-S2 in blocks of 360, as in hardware")
    add("--puncture", type=levels, nargs="+", metavar="BITS", help="bits not sent, like 0:31")
    add("--shorten", type=levels, nargs="+", metavar="BITS", help="bits known to be 0, not sent")
    command.add_argument("--json", action="store_true", help="print one JSON object a line")


def given_code(args: argparse.Namespace) -> "Code":
    from ..coding.files.load import load_code

    code = load_code(
        args.code,
        lifting=args.lifting,
        transpose=args.transpose,
        circulant_order=args.circulant_order,
    )
    if args.puncture or args.shorten:
        more = [
            [bit for part in parts or () for bit in part] for parts in (args.puncture, args.shorten)
        ]
        if not all(bit.is_integer() for bits in more for bit in bits):
            raise ValueError("Bits to puncture or shorten must be whole numbers.")
        code = code.without(*([int(bit) for bit in bits] for bits in more))
    for warning in code.warnings:
        print(f"rarejax: warning: {code.name}: {warning}", file=sys.stderr)
    return code
