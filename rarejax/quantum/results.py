"""A logical error rate with its settings, and such results in files."""

import dataclasses
import json
import math
import os
from collections.abc import Iterable
from typing import Any

from ..core.estimate import Estimate
from ..runner import results as stored
from .methods import Reasons, objecting

KIND = "logical-rate"
FORMAT_VERSION = 1
_TABLES = ("fault_counts", "lightest_failure", "locations", "channels", "key")  # Left out of a CSV.
_STORED = ("rate", "kept", "method", "seconds", "settings", "labels", "explanation")


def for_each_round(rate: float, rounds: float, observables: int) -> float:
    """The rate of one round, if each observable flips independently in each. This is sinter's
    conversion, in a form that keeps its digits at any small rate.

    >>> round(for_each_round(1e-20, 10, 12) / 1e-21, 12)
    1.0
    """
    flip = -math.expm1(math.log1p(-rate) / observables) if rate < 1 else 1.0
    if rounds == 1 or flip >= 0.5:  # One round may be enough to make it a coin.
        return rate
    flip = -math.expm1(math.log1p(-2 * flip) / rounds) / 2
    return -math.expm1(observables * math.log1p(-flip))


@dataclasses.dataclass(frozen=True)
class LogicalRate:
    """A logical error rate, with what produced it and why shots fail.

    Attributes:
        rate: The chance that a kept shot has any wrong observable. Its `calls` count the shots
            that were tested, or the walks of the g-method.
        kept: The chance that a shot is kept, or None if none is discarded.
        settings: What defines the estimate. Runs that differ only in seed can be pooled.
        labels: The file, the rounds and the metadata, which change no estimate.
        explanation: `fault_counts`, `lightest_failure`, `locations` and `channels`.
    """

    rate: Estimate
    kept: Estimate | None
    method: str
    seconds: float
    settings: dict[str, Any]
    labels: dict[str, Any]
    explanation: dict[str, Any]

    def stored_fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED}

    def to_dict(self) -> dict[str, Any]:
        """The line that `rarejax logical-rate --json` prints. An infinite number becomes None."""
        line = {"kind": KIND, **self.labels, **self.settings, "method": self.method}
        line |= stored.probability_fields(self.rate, "rate")
        if rounds := self.labels["rounds"]:
            value, *ends = (
                for_each_round(x, rounds, line["observables"])
                for x in (line["rate"], *line["interval"])
            )
            line |= {"rate_per_round": value, "per_round_interval": ends}
        logs = [0.0] * 3 if self.kept is None else [self.kept.log_value, *self.kept.log_interval()]
        discarded, *ends = (abs(math.expm1(min(log, 0))) for log in logs)
        line |= {
            "discard_rate": discarded,
            "discard_interval": ends[::-1],
            "log10_kept": logs[0] / math.log(10),
            "calls": self.rate.calls,
            "seconds": round(self.seconds, 3),
            "status": self.rate.status,
            "warnings": list(self.rate.warnings),
            **self.explanation,
            "format_version": FORMAT_VERSION,
        }
        return stored.finite(line)


def load_results(*paths: str | os.PathLike) -> list[LogicalRate]:
    """The logical error rates in files written with `out`, in the order of their beginning."""
    return stored.load(paths, KIND, lambda fields, _: LogicalRate(*(fields[x] for x in _STORED)))


def pool_results(results: Iterable[LogicalRate]) -> list[LogicalRate]:
    """Join the runs that have the same faults, decoder and post-selection but other seeds."""
    return stored.pool(
        results, lambda run: run.rate.work, _pooled, lambda run: run.rate.replicas > 0
    )


def write_csv(results: Iterable[LogicalRate], path: str | os.PathLike) -> None:
    """It has no column of errors, so sinter cannot take a row for a count."""
    lines = (run.to_dict() | {"metadata": json.dumps(run.labels["metadata"])} for run in results)
    stored.write_rows(lines, path, omit=_TABLES)


def _pooled(runs: list[LogicalRate]) -> LogicalRate:
    rates, longest = [run.rate for run in runs], max(runs, key=lambda run: run.rate.work)
    if any(isinstance(rate.details, Reasons) for rate in rates):  # Sums or ratios of estimates.
        rate = objecting(stored.pooled_estimate(rates, by_work=True), rates)
    else:
        rate = stored.pooled_estimate(rates)
    kept = [run.kept for run in runs if run.kept is not None]
    return dataclasses.replace(
        longest,
        rate=rate,
        kept=stored.pooled_estimate(kept, by_work=not kept[0].binary) if kept else None,
        seconds=sum(run.seconds for run in runs),
        settings=stored.pooled_settings(runs),
    )
