"""`rarejax info`."""

import argparse

from .. import tables
from ..code_flags import add_code_flags, given_code
from ..output import print_json

PURPOSE = "describe a code"


def add_flags(command: argparse.ArgumentParser) -> None:
    add_code_flags(command)


def run(args: argparse.Namespace) -> int:
    from ...coding.codes.structure import describe

    code = given_code(args)
    facts = describe(code)
    if args.json:
        print_json({"code": code.name, **facts})
    else:
        print(tables.info(code.name, facts))
    return 0
