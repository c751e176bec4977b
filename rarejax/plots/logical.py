"""Logical error rates against distance or noise, with sinter's counts laid over them."""

import dataclasses
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..quantum.libraries import library
from ..quantum.results import FORMAT_VERSION, KIND, LogicalRate, load_results, pool_results
from ..runner.journal import FORMAT
from ..runner.results import kinds_in
from .figures import as_text, axes_or_new

_SHORT = {"distance": "d", "noise": "p"}
_AXES = {"d": "distance", "p": "noise"}
_ROUNDS = ("r", "rounds")  # They usually follow the distance, and then make no curve of their own.


@dataclasses.dataclass(frozen=True)
class _Point:
    labels: dict[str, Any]  # The metadata, and the decoder.
    rate: float
    interval: tuple[float, float]
    ok: bool
    counted: bool


def _labels(metadata: Any, decoder: str) -> dict[str, Any]:
    items: Any = metadata.items() if isinstance(metadata, dict) else ()
    return {**{_SHORT.get(name, name): value for name, value in items}, "decoder": decoder}


def _point(result: Any) -> _Point:
    if hasattr(result, "json_metadata"):
        kept, ends = result.shots - result.discards, (0.0, 1.0)
        if kept:
            ends = scipy.stats.binomtest(result.errors, kept).proportion_ci()
        labels = _labels(result.json_metadata, result.decoder)
        return _Point(labels, result.errors / max(kept, 1), ends, True, True)
    line = result.to_dict() if isinstance(result, LogicalRate) else result
    labels = {"d": line["graphlike_distance"], "p": line["noise"]}
    labels |= _labels(line["metadata"], line["decoder"])
    labels |= {"post-selected": True} if line["postselected"] else {}
    return _Point(labels, line["rate"], line["interval"], line["status"] == "ok", False)


def _axis(points: list[_Point], x: str | None) -> str:
    def values(name: str) -> set[float]:
        found = [point.labels.get(name) for point in points]
        return set(found) if all(isinstance(each, int | float) for each in found) else set()  # type: ignore[arg-type]

    name = _SHORT.get(x, x) if x else max(_AXES, key=lambda name: len(values(name)))
    if not values(name):
        raise ValueError(
            f"Not every result has a number for {repr(x) if x else 'd or for p'}. Put it in each "
            "file's name, as in d=5,p=0.001.stim, and in the json_metadata of sinter's counts."
        )
    return name


def _curves(points: list[_Point], x: str) -> dict[str, list[_Point]]:
    """By their label, which names what differs among our estimates or among the counts."""
    names: dict[str, None] = {"decoder": None}
    for counted in (False, True):
        own = [point.labels for point in points if point.counted == counted]
        for name in dict.fromkeys(name for labels in own for name in labels):
            pairs = {(labels[x], str(labels.get(name))) for labels in own}
            follows = name in _ROUNDS and ("d" in names or len(pairs) == len(dict(pairs)))
            if name != x and len({text for _, text in pairs}) > 1 and not follows:
                names[name] = None
    curves: dict[str, list[_Point]] = {}
    for point in sorted(points, key=lambda point: point.labels[x]):
        words = [f"{n}={point.labels[n]}" for n in list(names)[1:] if n in point.labels]
        label = ", ".join([point.labels["decoder"], *words])
        # Another circuit or decoder at the same place cannot be on the same curve.
        while any(
            (other.counted, other.labels[x]) == (point.counted, point.labels[x])
            for other in curves.get(label, ())
        ):
            label += "'"
        curves.setdefault(label, []).append(point)
    return curves


def logical_rates(results: Iterable[Any], ax: Axes | None = None, *, x: str | None = None) -> Axes:
    """Estimates as curves with 95 % bands, and counts as crosses with bars. The two never merge.

    A hollow point is not "ok", and a triangle is the upper bound of a count with no errors.

    Args:
        results: Each a `LogicalRate`, its JSON line, or a `sinter.TaskStats`.
        x: The key of the metadata on the horizontal axis; by default d or p, whichever has more
            values. Without them, an estimate has its graphlike distance and usual probability.
    """
    if not (points := [_point(result) for result in results]):
        raise ValueError("Give at least one result.")
    x, ax = _axis(points, x), axes_or_new(ax)
    for number, (label, curve) in enumerate(_curves(points, x).items()):
        for counted in (False, True):
            if not (own := [point for point in curve if point.counted == counted]):
                continue
            at, y, low, high, ok = np.array(
                [(p.labels[x], p.rate, *p.interval, p.ok) for p in own]
            ).T
            colour, seen = f"C{number % 10}", y > 0
            if counted:
                bars, name = [(y - low)[seen], (high - y)[seen]], as_text(f"{label}, counted")
                ax.errorbar(
                    at[seen], y[seen], bars, fmt="x", color=colour, ms=10, capsize=5, label=name
                )
                ax.plot(at[~seen], high[~seen], "v", color=colour)
                continue
            ax.plot(at[seen], y[seen], "o-", color=colour, markersize=4, label=as_text(label))
            ax.fill_between(at[seen], low[seen], high[seen], color=colour, alpha=0.25, linewidth=0)
            ax.plot(at[seen & (ok == 0)], y[seen & (ok == 0)], "o", color=colour, mfc="white")
    ax.set(yscale="log", xlabel=as_text(_AXES.get(x, x)), ylabel="logical error rate for each shot")
    if x == "p":
        ax.set_xscale("log")
    elif all(isinstance(point.labels[x], int) for point in points):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def _kind(path: str | os.PathLike) -> str | None:
    with open(path, "rb") as file:
        head = file.readline(200).decode("utf-8", "replace")
    if FORMAT in head[:40]:
        return "stored" if KIND in kinds_in([path]) else None
    if head.replace(" ", "").startswith("shots,errors,discards"):
        return "counts"
    return "lines" if head.startswith(f'{{"kind": "{KIND}"') else None


def holds_logical_rates(path: str | os.PathLike) -> bool:
    return _kind(path) is not None


def read_logical_rates(paths: Sequence[str | os.PathLike]) -> list[Any]:
    """From results files, JSON lines and sinter's CSV. Runs that differ only in seed are pooled."""
    kinds = {path: _kind(path) for path in paths}
    results: list[Any] = pool_results(load_results(*(p for p in kinds if kinds[p] == "stored")))
    for path, kind in kinds.items():
        if kind is None:
            raise ValueError(f"{path} holds no logical error rates, and the other files do.")
        try:
            if kind == "lines":
                rows = Path(path).read_text("utf-8").splitlines()
                lines = [json.loads(row) for row in rows if row.strip()]
                if any(x["format_version"] > FORMAT_VERSION or x["kind"] != KIND for x in lines):
                    raise ValueError("it is of another kind or a later version")
                results += lines
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} has a line that is no logical error rate: {error}") from None
    if counts := [path for path in kinds if kinds[path] == "counts"]:
        read = library("sinter").read_stats_from_csv_files
        try:
            results += read(*counts)
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"sinter cannot read {', '.join(map(str, counts))}: {error}") from None
    return results
