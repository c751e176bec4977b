"""Error rates in files: loading, pooling and export."""

import dataclasses
import io
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...core.status import STOPPED_EARLY
from ...runner import results as stored
from ...runner.atomic import write_atomically
from .error_rate import ErrorRate
from .fields import check_fields
from .identity import search_settings, warn_of_outdated

FAILURES_FORMAT_VERSION = 1


def load_results(*paths: str | os.PathLike) -> list[ErrorRate]:
    """The error rates in files written with `out`, in the order in which they were begun.

    A run that was killed before it could report has only checkpoints, and is left out until it is
    resumed. So are results of other kinds.
    """
    results = stored.load(paths, stored.ERROR_RATE, _checked)
    warn_of_outdated(result.settings for result in results)
    return results


def _checked(fields: dict[str, Any], identity: dict[str, Any]) -> ErrorRate:
    """Release 0.2 kept the settings of the search in the run's identity alone."""
    result = ErrorRate._from_stored(fields)
    result.settings.update(search_settings(identity))
    check_fields(result.to_dict())
    return result


def _has_its_pilot(result: ErrorRate) -> bool:
    """Release 0.2 did not say, but its runs that stopped in the pilot have found no failure."""
    if result.explanation.get("unfinished_pilot"):
        return False
    stopped = result.fer.flags & STOPPED_EARLY
    return result.method == "direct" or bool(result.fer.survivors) or not stopped


def pool_results(results: Iterable[ErrorRate]) -> list[ErrorRate]:
    """Join the runs that have the same code, decoder, noise level and method but other seeds.

    Of several with one seed, which share their noise, only the longest counts. A run that stopped
    in its pilot adds nothing.
    """
    return stored.pool(results, lambda run: run.fer.work, _pooled, _has_its_pilot)


def _pooled(runs: list[ErrorRate]) -> ErrorRate:
    by_work = runs[0].method == "mixture+splitting" or any(
        "listed_share" in run.explanation for run in runs
    )
    undetected = [run.undetected_loss for run in runs if run.undetected_loss is not None]
    told = len(undetected) == len(runs)
    return dataclasses.replace(
        runs[0],
        undetected_loss=stored.pooled_estimate(undetected, by_work) if told else None,
        fer=stored.pooled_estimate((run.fer for run in runs), by_work),
        ber=stored.pooled_estimate((run.ber for run in runs), by_work),
        seconds=sum(run.seconds for run in runs),
        settings=stored.pooled_settings(runs),
        explanation={k: v for k, v in runs[0].explanation.items() if k.endswith("_reason")},
    )


def write_csv(results: Iterable[ErrorRate], path: str | os.PathLike) -> None:
    """One row for each result, with the fields of its JSON line that are not tables."""
    lines = (result.to_dict() for result in results)
    stored.write_rows(lines, path, omit=("stages", "classes", "key"))


def save_failures(results: Iterable[ErrorRate], path: str | os.PathLike) -> None:
    """Write the failing frames that results kept, as NumPy's .npz, to replay in another decoder.

    Row `i` of `noise` (standard normal), of `llr` and of the sent `word` belongs to the noise
    level `level[i]`.
    """
    kept = [result for result in results if result.failures is not None]
    arrays = {
        name: np.concatenate([result.failures[name] for result in kept] or [np.zeros(0)])
        for name in ("noise", "llr", "word", "level")
    }
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format_version=FAILURES_FORMAT_VERSION, **arrays)
    write_atomically(path, buffer.getvalue())
