"""What each subcommand does: one call of the library, and its output."""

import argparse
import contextlib
import dataclasses
import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from ..coding.channels.operating_point import SCALES
from ..coding.codes.code import Code
from ..coding.codes.structure import describe
from ..coding.decoding.receiver import Receiver
from ..coding.files.load import load_code
from ..coding.files.patterns import load_patterns, save_patterns
from ..coding.methods.find_patterns import find_patterns
from ..coding.methods.lis import LinkedOptions
from ..coding.rates import error_rates
from ..coding.results.error_rate import ErrorRate
from ..coding.results.export import load_results, pool_results, save_failures, write_csv
from ..core.status import Objection
from ..runner import hosts
from ..runner.devices import use_all_cores
from . import cluster, tables


def run(args: argparse.Namespace) -> int:
    use_all_cores()
    _keep_compilations()
    with cluster.leaving_on_errors():
        return {
            "info": _info,
            "error-rate": _error_rate,
            "patterns": _patterns,
            "results": _results,
            "plot": _plot,
        }[args.command](args)


def _keep_compilations() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):  # Without a home, compile each time.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rarejax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", 2**28)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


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
        code = code.without(*([int(bit) for bit in bits] for bits in more))
    for warning in code.warnings:
        print(f"rarejax: warning: {code.name}: {warning}", file=sys.stderr)
    return code


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    receiver = [field.name for field in dataclasses.fields(Receiver)]
    settings = _given(args, "method", "rel_error", "max_frames", "max_seconds", *receiver)
    settings |= _given(args, "modulation", "fading")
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
    cluster.join(args)
    code, settings = _code(args), _settings(args)
    names = {"eta": "etas", "omega": "omegas", "chain_length": "lengths", "updates": "updates"}
    if lis := _given(args, *names):
        settings["lis"] = LinkedOptions(**{names[flag]: value for flag, value in lis.items()})
    if args.patterns:
        settings["patterns"] = load_patterns(args.patterns, code)
    if hosts.is_first():
        _check_writable(args.save_failures, args.code, args.out, args.patterns)
    if args.save_failures and args.method not in (None, "auto", "direct", "mixture"):
        raise ValueError(f"Failures are kept by auto, direct and mixture, not {args.method}.")
    results = _show(
        error_rates(args.seed, code, search=not args.no_search, out=args.out, **settings), args.json
    )
    if args.save_failures and hosts.is_first():
        save_failures(results, args.save_failures)
        if not any(result.failures and len(result.failures["level"]) for result in results):
            print("rarejax: warning: no failing frame was kept", file=sys.stderr)
    return 130 if results[-1].fer.flags & Objection.INTERRUPTED else 0


def _show(results: Iterable[ErrorRate], as_json: bool) -> list[ErrorRate]:
    shown, last_heading = [], ""
    for result in results:
        line = result.to_dict()
        if as_json:
            _print(line)
        else:
            heading = tables.rate_heading(line)
            print(
                *[heading] * (heading != last_heading), tables.rate_row(line), sep="\n", flush=True
            )
            last_heading = heading
        shown.append(result)
    return shown


def _check_writable(path: str | None, *inputs: str | None) -> None:
    """Before the work is done, so that it is not lost, and no input is overwritten."""
    if path is None:
        return
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: it must be a file in a folder that exists.")
    if any(other and Path(other).resolve() == target for other in inputs):
        raise ValueError(f"Writing {path} would destroy a file that this command uses.")


def _patterns(args: argparse.Namespace) -> int:
    _check_writable(args.out, args.code)
    found = find_patterns(args.seed, _code(args), codewords_only=args.codewords, **_settings(args))
    if args.out:
        save_patterns(found, args.out)
    lines = [pattern.to_dict() for pattern in found]
    for line in lines if args.json else ():
        _print(line)
    if not args.json:
        print(tables.patterns(lines))
    return 0


def _results(args: argparse.Namespace) -> int:
    _check_writable(args.csv, *args.files)
    results = pool_results(load_results(*args.files))
    if not results:
        raise ValueError(
            "There are only checkpoints so far. Run the command that wrote them again."
        )
    if args.csv:
        write_csv(results, args.csv)
    _show(results, args.json)
    return 0


def _plot(args: argparse.Namespace) -> int:
    from ..plots import plot_files

    _check_writable(args.out, *args.files)
    plot_files(args.files, args.out, rate="ber" if args.ber else "fer")
    return 0
