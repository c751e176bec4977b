"""Results of any kind in files: storing, loading, pooling and export.

A kind names what was estimated, such as an error rate. An application gives its results a kind and
says which fields they have. Results of several kinds may share a file.
"""

import contextlib
import csv
import io
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from ..core.estimate import Estimate
from ..estimators.covered import add_parts
from . import hosts
from .atomic import write_atomically
from .encoding import decode
from .journal import Journal, ResultsFile, Run, read_runs

ERROR_RATE = "error-rate"  # Also the kind of a result that states none, as in release 0.2.
# Settings that may differ between runs that estimate the same thing. `code` is only a name.
_OF_ONE_RUN = ("key", "seed", "rel_error", "version", "code", "requested_method", "bits_sent")
# Where a spreadsheet would run text as a formula. In some countries a semicolon starts a cell.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@])")
_UNSTATED = {"send": "zero"}  # Release 0.2 did so without storing it.


class Result(Protocol):
    """What tells a result from others of its kind. Its settings are JSON, and hold its `key`."""

    @property
    def method(self) -> str: ...

    @property
    def settings(self) -> dict[str, Any]: ...


R = TypeVar("R", bound=Result)


@contextlib.contextmanager
def opened(out: str | os.PathLike | None) -> Iterator[ResultsFile | None]:
    """The file for a `Journal`. There is none without `out`, or in any process but the first."""
    if out is None or not hosts.is_first():
        yield None
    else:
        with contextlib.closing(ResultsFile(out)) as file:
            yield file


def store(journal: Journal, kind: str, fields: dict[str, Any]) -> None:
    """Record the result of the journal's run, for `load` to give back."""
    journal.record(kind=kind, result=fields)


def _finished(paths: Iterable[str | os.PathLike]) -> Iterator[tuple[str, str, Run]]:
    """The kind, the place of the result, and the run."""
    for path in paths:
        for run in read_runs(path).values():
            if "result" in run:
                yield str(run.get("kind", ERROR_RATE)), f"{path}: line {run.lines['result']}", run


def kinds_in(paths: Iterable[str | os.PathLike]) -> list[str]:
    """The kinds of the results in these files, each once."""
    return list(dict.fromkeys(kind for kind, _, _ in _finished(paths)))


def load(
    paths: Iterable[str | os.PathLike],
    kind: str,
    build: Callable[[dict[str, Any], dict[str, Any]], Any] = lambda fields, identity: fields,
) -> list[Any]:
    """Each result of this kind, in the order in which the runs were begun.

    Other kinds are not decoded, so they may hold types that this version does not know.

    Args:
        build: Makes a result of its fields and its run's identity; by default it gives the fields.
            An error in it is reported with the file and the line.
    """
    results = []
    for own, place, run in _finished(paths):
        try:
            if own == kind:
                results.append(build(decode(run["result"]), run.get("identity") or {}))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, ValueError) else f"the result is damaged ({error!r})"
            raise ValueError(f"{place}: {cause}") from None
    return results


def pool(
    results: Iterable[R],
    work: Callable[[R], int],
    join: Callable[[list[R]], R],
    finished: Callable[[R], bool] = lambda result: True,
) -> list[R]:
    """One result for each group of runs that differ only in seed. `join` gets two or more.

    Of several with one seed, which share their noise, only that with the most `work` counts. A run
    whose pilot was not `finished` joins nothing, and is given only if its group has no other.
    """
    groups: dict[str, dict[str, R]] = {}
    for result in results:
        shared = {k: v for k, v in (_UNSTATED | result.settings).items() if k not in _OF_ONE_RUN}
        group = groups.setdefault(json.dumps([result.method, shared], sort_keys=True), {})
        seed = str(result.settings["key"])
        group[seed] = max(group.get(seed, result), result, key=lambda r: (finished(r), work(r)))
    runs = (
        list(filter(finished, group.values())) or [max(group.values(), key=work)]
        for group in groups.values()
    )
    return [join(some) if len(some) > 1 else some[0] for some in runs]


def pooled_settings(runs: Sequence[Result]) -> dict[str, Any]:
    """The settings of a result that joins these runs."""
    return {**runs[0].settings, "seed": None, "key": None, "runs": len(runs)}


def pooled_estimate(estimates: Iterable[Estimate], by_work: bool = False) -> Estimate:
    """One estimate from independent runs, without their losses.

    Args:
        by_work: Weigh each run by its work. That is for sums of parts, which have no replicas.
    """
    parts = [estimate.replace(losses=()) for estimate in estimates]
    if not by_work:
        return Estimate.pool(parts)
    total = max(sum(part.work for part in parts), 1)
    shares = [part.scaled(math.log(max(part.work, 1) / total)) for part in parts]
    return add_parts(shares, [-math.inf] * len(parts))


def probability_fields(estimate: Estimate, name: str, prefix: str = "") -> dict[str, Any]:
    """The JSON fields of a probability: `name`, `rel_error`, `interval`, and logs to base 10.

    Args:
        prefix: Goes before `rel_error` and `interval`, in a line with several probabilities.
    """
    low, high = estimate.interval()
    log_low, log_high = (float(end) / math.log(10) for end in estimate.log_interval())
    return {
        name: estimate.value,
        f"{prefix}rel_error": estimate.rel_error,
        f"{prefix}interval": [low, min(high, 1.0)],
        f"log10_{name}": estimate.log_value / math.log(10),
        f"log10_{prefix}interval": [log_low, min(log_high, 0.0)],
    }


def finite(value: Any) -> Any:
    """A line for JSON, with None for each number that is infinite or NaN."""
    if isinstance(value, dict):
        return {name: finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " ".join(map(str, value))
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


def write_rows(
    lines: Iterable[dict[str, Any]], path: str | os.PathLike, omit: Sequence[str] = ()
) -> None:
    """Write JSON lines as CSV, less the fields in `omit`. An interval becomes `low` and `high`."""
    rows = []
    for line in lines:
        row = {name: value for name, value in line.items() if name not in omit}
        intervals = [name for name in row if name.split("_")[-1] == "interval"]
        for name in sorted(intervals, key=lambda name: name.startswith("log10_")):
            stem = name.removesuffix("interval")
            row[f"{stem}low"], row[f"{stem}high"] = row.pop(name) or (None, None)
        rows.append({name: _cell(value) for name, value in row.items()})
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue().encode("utf-8", "replace"))
