"""The flags that name a code, and say how to read it."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from .values import bit_range, given, whole

if TYPE_CHECKING:
    from ..coding.codes.code import Code


def add_code_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "code",
        metavar="CODE",
        help="a matrix file, or nr:512:1024, wifi:1944:1/2, polar:256:128, bch:255:223, "
        "hamming:7, spc:8^5, tanner:155",
    )
    add = command.add_argument_group("reading the code").add_argument
    add("--lifting", type=whole, metavar="Z", help="block size, for a table of shifts without one")
    add(
        "--transpose", action=argparse.BooleanOptionalAction, help="the file has a row for each bit"
    )
    add("--shift-scaling", metavar="RULE", help="how shifts scale to Z: mod, or like floor:96")
    add("--length", type=whole, metavar="N", help="bits, for a DVB table of addresses")
    add(
        "--labels",
        choices=("none", "rows", "columns", "both"),
        help="which of a table's rows and columns are numbered",
    )
    add("--circulant-order", action="store_true", help="DVB-S2 in blocks of 360, as in hardware")
    add("--puncture", type=bit_range, nargs="+", metavar="BITS", help="bits not sent, like 0:31")
    add("--shorten", type=bit_range, nargs="+", metavar="BITS", help="bits known to be 0, not sent")
    add = command.add_argument_group("polar codes").add_argument
    add(
        "--crc",
        metavar="NAME",
        help="crc6, crc11, crc16, crc24a, crc24b, crc24c, crc32, or a polynomial with its leading "
        "term, like 0xe21 or x^6+x^5+1; default: none",
    )
    add("--frozen", metavar="FILE", help="the frozen bits: a list, a mask, or AFF3CT's order")
    add(
        "--design-ebn0",
        dest="design_ebn0_db",
        type=float,
        metavar="DB",
        help="choose them by the Gaussian approximation there; default: 5G's, up to 1024 bits",
    )
    add(
        "--systematic",
        action=argparse.BooleanOptionalAction,
        help="the message is bits of the codeword, as in AFF3CT; default: as in 5G, it is not",
    )
    command.add_argument("--json", action="store_true", help="print one JSON object a line")


def given_code(args: argparse.Namespace) -> "Code":
    return code_as_read(args)[0]


def code_as_read(args: argparse.Namespace) -> tuple["Code", dict[str, Any]]:
    """With the format, the orientation and what was skipped, if it came from a file."""
    from ..coding.files.load import POLAR_OPTIONS, code_and_reading, load_code
    from ..coding.files.parsed import Hints

    hints = Hints(args.lifting, args.transpose, args.shift_scaling, args.length, args.labels)
    code, reading = code_and_reading(args.code, hints)
    code = load_code(code, circulant_order=args.circulant_order, **given(args, *POLAR_OPTIONS))
    if args.puncture or args.shorten:
        unsent = (args.puncture or (), args.shorten or ())
        code = code.without(*([bit for part in parts for bit in part] for parts in unsent))
    for warning in code.warnings:
        print(f"rarejax: warning: {code.name}: {warning}", file=sys.stderr)
    return code, reading
