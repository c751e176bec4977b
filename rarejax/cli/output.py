"""Printing results, and checking where they are to go."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from . import tables

if TYPE_CHECKING:
    from ..coding.results.comparison import Comparison
    from ..coding.results.error_rate import ErrorRate

R = TypeVar("R", "ErrorRate", "Comparison")
Text = Callable[[dict[str, Any]], str]


def print_json(line: dict[str, Any]) -> None:
    print(json.dumps(line, allow_nan=False), flush=True)


def _show(results: Iterable[R], as_json: bool, heading_of: Text, row_of: Text) -> list[R]:
    shown, last_heading = [], ""
    for result in results:
        line = result.to_dict()
        if as_json:
            print_json(line)
        else:
            heading = heading_of(line)
            print(*[heading] * (heading != last_heading), row_of(line), sep="\n", flush=True)
            last_heading = heading
        shown.append(result)
    return shown


def show_rates(results: Iterable["ErrorRate"], as_json: bool) -> list["ErrorRate"]:
    return _show(results, as_json, tables.rate_heading, tables.rate_row)


def show_comparisons(results: Iterable["Comparison"], as_json: bool) -> list["Comparison"]:
    return _show(results, as_json, tables.comparison_heading, tables.comparison_row)


def check_writable(path: str | None, *inputs: str | None) -> None:
    """Before the work is done, so that it is not lost, and no input is overwritten."""
    if path is None:
        return
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: it must be a file in a folder that exists.")
    if any(other and Path(other).resolve() == target for other in inputs):
        raise ValueError(f"Writing {path} would destroy a file that this command uses.")
