"""Error rates in files: loading, pooling and export."""

import csv
import dataclasses
import io
import json
import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.estimate import Estimate
from ...estimators.covered import add_parts
from ...runner.atomic import write_atomically
from ...runner.encoding import decode
from ...runner.journal import read_runs
from .error_rate import ErrorRate

FAILURES_FORMAT_VERSION = 1
_OF_ONE_RUN = ("key", "seed", "rel_error", "version", "code", "requested_method")


def load_results(*paths: str | os.PathLike) -> list[ErrorRate]:
    """The results in files written with `out`, in the order in which they were begun.

    A run that was killed before it could report has only checkpoints, and is left out until it is
    resumed.
    """
    runs = (run for path in paths for run in read_runs(path).values())
    return [ErrorRate._from_stored(decode(run["result"])) for run in runs if "result" in run]


def pool_results(results: Iterable[ErrorRate]) -> list[ErrorRate]:
    """Join the runs that have the same code, decoder, noise level and method but other seeds.

    Of several with one seed, which share their noise, only the longest counts.
    """
    groups: dict[str, dict[str, ErrorRate]] = {}
    for result in results:
        shared = {k: v for k, v in result.settings.items() if k not in _OF_ONE_RUN}
        group = groups.setdefault(json.dumps([result.method, shared], sort_keys=True), {})
        seed = str(result.settings["key"])
        group[seed] = max(group.get(seed, result), result, key=lambda run: run.fer.work)
    return [_pooled(list(group.values())) for group in groups.values()]


def _pooled(runs: list[ErrorRate]) -> ErrorRate:
    if len(runs) == 1:
        return runs[0]

    def join(parts: list[Estimate]) -> Estimate:
        if runs[0].method != "mixture+splitting":
            return Estimate.pool([part.replace(losses=()) for part in parts])
        # These are sums, not means of replicas, so each run weighs by its work.
        total = sum(part.work for part in parts)
        shares = [
            p.replace(losses=()).scaled(math.log(max(p.work, 1) / max(total, 1))) for p in parts
        ]
        return add_parts(shares, [-math.inf] * len(parts))

    return dataclasses.replace(
        runs[0],
        fer=join([run.fer for run in runs]),
        ber=join([run.ber for run in runs]),
        seconds=sum(run.seconds for run in runs),
        settings={**runs[0].settings, "seed": None, "key": None, "runs": len(runs)},
        explanation={},
    )


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " ".join(map(str, value))
    # A spreadsheet would run such text as a formula.
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def write_csv(results: Iterable[ErrorRate], path: str | os.PathLike) -> None:
    """One row for each result, with the fields of its JSON line that are not tables."""
    rows = []
    for result in results:
        line = {k: v for k, v in result.to_dict().items() if k not in ("stages", "classes", "key")}
        for name in ("fer", "ber", "log10_fer", "log10_ber"):
            line[f"{name}_low"], line[f"{name}_high"] = line.pop(f"{name}_interval")
        rows.append({name: _cell(value) for name, value in line.items()})
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue().encode("utf-8", "replace"))


def save_failures(results: Iterable[ErrorRate], path: str | os.PathLike) -> None:
    """Write the failing frames that results kept, as NumPy's .npz, to replay in another decoder.

    Row `i` of `noise` (standard normal) and of `llr` belongs to the noise level `level[i]`.
    """
    kept = [result for result in results if result.failures is not None]
    arrays = {
        name: np.concatenate([result.failures[name] for result in kept] or [np.zeros(0)])
        for name in ("noise", "llr", "level")
    }
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format_version=FAILURES_FORMAT_VERSION, **arrays)
    write_atomically(path, buffer.getvalue())
