"""Logical error rates as text for people."""

import math
from typing import Any

from ..core.estimate import format_log
from .output import print_json

_SHOWN = 5  # Locations and channels. The JSON line has more.
_LEAST_SHARE = 0.01


def _rate(log10: float | None) -> str:
    return "0" if log10 is None else format_log(log10 * math.log(10), 2)


def _shares(rows: list[dict[str, Any]], name: str) -> list[str]:
    return [f"{row['share']:6.1%}  {row[name]}" for row in rows[:_SHOWN]]


def _text(line: dict[str, Any]) -> str:
    low, high = map(_rate, line["log10_interval"])
    error = "" if line["rel_error"] is None else f" +- {100 * line['rel_error']:.1f} %"
    rate = f"{_rate(line['log10_rate'])}{error}, 95 % interval {low} to {high}"
    rows = {"rate": [rate if line["log10_rate"] is not None else "no failure was seen"]}
    if line.get("rate_per_round"):
        ends = " to ".join(f"{end:.2e}" for end in line["per_round_interval"])
        rows["for each round"] = [f"{line['rate_per_round']:.2e}, 95 % interval {ends}"]
    if line["postselected"] or line["discard_rate"]:
        kept = f", so {_rate(line['log10_kept'])} are kept" * (line["discard_rate"] > 0.99)
        rows["discarded"] = [f"{100 * line['discard_rate']:.3g} %{kept}"]
    work = f"{line['method']}, {line['calls']:,} shots, {line['seconds']:.1f} s"
    rows["status"] = [f"{line['status']} ({work})", *line["warnings"]]
    if counts := [row for row in line.get("fault_counts", []) if row["share"] >= _LEAST_SHARE]:
        rows["faults a failure"] = [", ".join(f"{x['faults']}: {x['share']:.0%}" for x in counts)]
    if (lightest := line.get("lightest_failure")) is not None:
        distance = line["graphlike_distance"]
        size = f"{len(lightest)} of the faults" + f"; the graphlike distance is {distance}" * bool(
            distance
        )
        rows["lightest failure"] = [size, *(fault["location"] for fault in lightest)]
        rows["channels"] = _shares(line["channels"], "channel")
        rows["locations"] = _shares(line["locations"], "location")
    sizes = ", ".join(f"{name} {line[name]:,}" for name in ("detectors", "observables", "faults"))
    title = f"{line['file'] or 'circuit'} ({sizes}): {line['decoder']}"
    body = (
        f"  {'' if i else name:<17} {x}" for name, own in rows.items() for i, x in enumerate(own)
    )
    return "\n".join([title, *body])


def show(line: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(line)
    else:
        print(_text(line), flush=True)
