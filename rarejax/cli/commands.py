"""What each subcommand does: one call of the library, and its output."""

import argparse
import dataclasses
import json
import sys
from typing import Any

from ..coding.chains import LinkedOptions
from ..coding.code import Code
from ..coding.load import load_code
from ..coding.patterns import load_patterns
from ..coding.rates import error_rates
from ..coding.settings import SCALES, Receiver
from ..coding.structure import describe
from ..runner.devices import use_all_cores
from . import tables


def run(args: argparse.Namespace) -> int:
    use_all_cores()
    return {"info": _info, "error-rate": _error_rate}[args.command](args)


def _print(line: dict[str, Any]) -> None:
    print(json.dumps(line, allow_nan=False), flush=True)


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def _code(args: argparse.Namespace) -> Code:
    code = load_code(args.code, lifting=args.lifting, transpose=args.transpose)
    if args.puncture or args.shorten:
        more = [
            [bit for part in parts or () for bit in part] for parts in (args.puncture, args.shorten)
        ]
        if not all(bit.is_integer() for bits in more for bit in bits):
            raise ValueError("Bits to puncture or shorten must be whole numbers.")
        code = Code(
            code.matrix,
            name=code.name,
            punctured=[*code.punctured.tolist(), *map(int, more[0])],
            shortened=[*code.shortened.tolist(), *map(int, more[1])],
            warnings=code.warnings,
        )
    for warning in code.warnings:
        print(f"rarejax: warning: {code.name}: {warning}", file=sys.stderr)
    return code


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    receiver = [field.name for field in dataclasses.fields(Receiver)]
    settings = _given(args, "method", "rel_error", "max_frames", "max_seconds", *receiver)
    if args.bits:
        settings["bits"] = tuple(args.bits)
    for scale, parts in _given(args, *SCALES).items():
        settings[scale] = [value for part in parts for value in part]
    return settings


def _info(args: argparse.Namespace) -> int:
    code = _code(args)
    facts = describe(code)
    if args.json:
        _print({"code": code.name, **facts})
    else:
        print(tables.info(code.name, facts))
    return 0


def _error_rate(args: argparse.Namespace) -> int:
    code, settings = _code(args), _settings(args)
    names = {"eta": "etas", "omega": "omegas", "chain_length": "lengths", "updates": "updates"}
    if lis := _given(args, *names):
        settings["lis"] = LinkedOptions(**{names[flag]: value for flag, value in lis.items()})
    if args.patterns:
        settings["patterns"] = load_patterns(args.patterns, code)
    results = []
    for result in error_rates(args.seed, code, search=not args.no_search, **settings):
        line = result.to_dict()
        if args.json:
            _print(line)
        else:
            heading = [] if results else [tables.rate_heading(line)]
            print(*heading, tables.rate_row(line), sep="\n", flush=True)
        results.append(result)
    return 130 if any("interrupted" in w for w in results[-1].fer.warnings) else 0
