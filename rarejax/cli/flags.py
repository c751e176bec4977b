"""The command's parser."""

import argparse
import importlib
import pkgutil
import re
import sys
from typing import Any, NoReturn

from .. import __version__
from . import commands


class UsageError(Exception):
    """A mistake in the flags."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -2:4:1 is a value.

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:  # type: ignore[override]
        """The value of --versus may be one flag, which argparse would take for its own."""
        words = list(sys.argv[1:] if args is None else args)
        if "--versus" in words[:-1]:
            at = words.index("--versus")
            words[at : at + 2] = [f"--versus={words[at + 1]}"]
        return super().parse_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def parser() -> argparse.ArgumentParser:
    top = Parser(prog="rarejax", description="Error rates that are too rare to simulate.")
    top.add_argument("--version", action="version", version=f"rarejax {__version__}")
    choices = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        command = choices.add_parser(
            name.replace("_", "-"),
            help=module.PURPOSE,
            description=module.PURPOSE.capitalize() + ".",
        )
        module.add_flags(command)
        command.set_defaults(run=module.run)
    return top
