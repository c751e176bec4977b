"""Error-rate curves."""

import dataclasses
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..coding.decoding.receiver import Receiver
from ..coding.results.curves import read_curves
from ..coding.results.error_rate import ErrorRate
from .figures import as_text, axes_or_new, save
from .logical import holds_logical_rates, logical_rates, read_logical_rates

_SHOWN = (
    *(field.name for field in dataclasses.fields(Receiver)[1:]),
    "crc",
    "outer_t",
    "event",
    "decoder_sha256",
    "channel",
    "channel_name",
    "modulation",
    "requested_method",
)
_PROBABILITIES = ("crossover", "erasure", "raw_ber", "probability")
_DECIBELS = {"ebn0_db": "Eb/N0 (dB)", "esn0_db": "Es/N0 (dB)"}
_LEAST_ON_LOG_AXIS = -250  # Below about this exponent, the axis's margins leave a float's range.
_LONGEST_SETTING = 20  # In a legend, which has no room for a whole digest.


def _is_rival(line: dict[str, Any], other: dict[str, Any]) -> bool:
    same_level = line.get("raw_ber") == other.get("raw_ber")
    return same_level and line.get("channel_sha256") != other.get("channel_sha256")


def _curves(lines: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """Points by the label of their curve, which names the settings in which the curves differ."""
    ours = [line for line in lines if "source" not in line]
    names = [name for name in _SHOWN if len({str(line.get(name)) for line in ours}) > 1]
    curves: dict[str, list[dict[str, Any]]] = {}
    digests: dict[str, list[str]] = {}
    for line in lines:
        if "source" in line:
            label = f"AFF3CT {line['source']}"
        else:
            named = re.fullmatch(r"[a-z]+:[0-9].*", line["code"])  # Like wifi:648:5/6, not a path.
            code = line["code"] if named else Path(line["code"]).name or "code"
            known = digests.setdefault(code, [])
            known += [line["matrix_sha256"]] * (line["matrix_sha256"] not in known)
            code += "'" * known.index(line["matrix_sha256"])
            settings = (
                f"{name.replace('_', ' ')} {str(line[name])[:_LONGEST_SETTING]}"
                for name in names
                if line.get(name) is not None
            )
            label = ", ".join([code, line["decoder"], *settings])
        # Other channels of the same name and raw error rate cannot be on the same curve.
        while any(_is_rival(line, other) for other in curves.get(label, ())):
            label += "'"
        curves.setdefault(label, []).append(line)
    return curves


def _probability_label(lines: list[dict[str, Any]]) -> str:
    labels = (
        "raw bit error rate" if "raw_ber" in line else "crossover or erasure probability"
        for line in lines
    )
    return ", or ".join(dict.fromkeys(labels))


def _level_names(lines: list[dict[str, Any]]) -> tuple[str, ...]:
    """The fields that put every point on one axis."""
    for names in (*((name,) for name in _DECIBELS), _PROBABILITIES):
        if lines and all(any(line.get(name) is not None for name in names) for line in lines):
            return names
    raise ValueError(
        "Give at least one result, and do not mix Gaussian channels with others, "
        "or curves that have only Eb/N0 with those that have only Es/N0."
    )


def levels_of(lines: list[dict[str, Any]]) -> tuple[list[float], str]:
    """Each point's noise level, on one axis, and that axis's label."""
    names = _level_names(lines)
    levels = [next(line[name] for name in names if line.get(name) is not None) for line in lines]
    return levels, _DECIBELS.get(names[0]) or _probability_label(lines)


def _exponents(point: dict[str, Any], rate: str) -> list[float]:
    """log10 of a rate and of the ends of its interval. A rate of 0 gives -inf."""
    values = [point[rate], *point.get(f"{rate}_interval", [0, 0])]
    logs = [point.get(f"log10_{rate}"), *point.get(f"log10_{rate}_interval", [None, None])]
    return [
        math.log10(value) if value > 0 else -math.inf if log is None else log
        for value, log in zip(values, logs, strict=True)
    ]


def error_rates(
    results: Iterable[ErrorRate | dict[str, Any]], ax: Axes | None = None, *, rate: str = "fer"
) -> Axes:
    """Curves with their 95 % bands. A triangle is an upper bound; a hollow point is not "ok"."""
    if rate not in ("fer", "ber"):
        raise ValueError(f"`rate` is {rate!r}. It must be 'fer' or 'ber'.")
    lines = [r.to_dict() if isinstance(r, ErrorRate) else r for r in results]
    levels, ax = _level_names(lines), axes_or_new(ax)
    as_logs = any(-math.inf < e < _LEAST_ON_LOG_AXIS for p in lines for e in _exponents(p, rate))
    for label, points in _curves(lines).items():
        x = np.array([next(p[name] for name in levels if p.get(name) is not None) for p in points])
        points, x = [points[i] for i in np.argsort(x)], np.sort(x)
        exponents = np.array([_exponents(point, rate) for point in points]).T
        y, low, high = exponents if as_logs else 10**exponents
        seen = np.isfinite(exponents[0])
        if "source" in points[0]:
            ax.plot(x[seen], y[seen], "x--", linewidth=0.8, label=as_text(label))
            continue
        doubtful = seen & np.array([point["status"] != "ok" for point in points])
        colour = ax.plot(x[seen], y[seen], "o-", markersize=4, label=as_text(label))[0].get_color()
        ax.fill_between(x[seen], low[seen], high[seen], color=colour, alpha=0.25, linewidth=0)
        ax.plot(x[doubtful], y[doubtful], "o", color=colour, markerfacecolor="white")
        ax.plot(x[~seen], high[~seen], "v", color=colour)
    if as_logs:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"$10^{{{exponent:g}}}$"))
    else:
        ax.set_yscale("log")
    ax.set_xlabel(levels_of(lines)[1])
    ax.set_ylabel("frame error rate" if rate == "fer" else "bit error rate")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def plot_files(
    files: Iterable[str | os.PathLike],
    out: str | os.PathLike,
    *,
    rate: str = "fer",
    x: str | None = None,
) -> None:
    """Draw the curves in results files, JSON lines or AFF3CT's output, and save the figure.

    If they hold logical error rates or sinter's counts, it draws those, against `x`.
    """
    paths = list(files)
    if rate == "fer" and any(map(holds_logical_rates, paths)):
        save(out, lambda figure: logical_rates(read_logical_rates(paths), figure.subplots(), x=x))
    elif x is not None:
        raise ValueError("Only logical error rates have a choice of axis, and they have no BER.")
    else:
        save(out, lambda figure: error_rates(read_curves(paths), figure.subplots(), rate=rate))
