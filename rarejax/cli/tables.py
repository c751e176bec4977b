"""Results as text for people."""

import collections
import math
import sys
from collections.abc import Sequence
from typing import Any

_RATE_ROW = "{:>8} {:>7}  {:>9} {:>7}  {:<20} {:>9} {:>7}  {:>8} {:>7}  {:<9} {}"


def _rate(value: float | None, digits: int = 3) -> str:
    return f"{value:.{digits}e}" if value else "0"


def _from_log(value: float, log10: float | None, digits: int = 3) -> str:
    """A rate, which may be too small for a float."""
    if log10 is None or value >= sys.float_info.min:
        return _rate(value, digits)
    mantissa, carry = f"{10 ** (log10 % 1):.{digits}e}".split("e")
    return f"{mantissa}e{math.floor(log10) + int(carry)}"


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    name, size = next(((name, size) for name, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{seconds / size:,.0f} {name}"


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{100 * value:.1f} %" if value < 1 else f"{value:.0%}"


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def info(name: str, facts: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return "; ".join(value) or "nothing"
        if isinstance(value, dict):
            return ", ".join(f"{degree} (x{count})" for degree, count in value.items())
        return (
            "none" if value is None else f"{value:.4f}" if isinstance(value, float) else str(value)
        )

    rows = {"code": name, **{k: v for k, v in facts.items() if k != "warnings"}}
    return "\n".join(f"{key.replace('_', ' '):<15} {text(value)}" for key, value in rows.items())


def rate_heading(line: dict[str, Any]) -> str:
    names = ("iterations", "llr_clip", "check_clip", "schedule", "bits", "step", "info_bits")
    if isinstance(line.get("info_bits"), list):
        line = {**line, "info_bits": f"{len(line['info_bits'])} listed"}
    settings = [
        f"{name.replace('_', ' ')} {line[name]}" for name in names if line.get(name) is not None
    ]
    for name, label in (
        ("list_size", "list "),
        ("crc", ""),
        ("construction", "frozen bits: "),
        ("corrects", "t = "),
    ):
        settings += [f"{label}{line[name]}"] if name in line else []
    settings += ["systematic"] * bool(line.get("systematic"))
    if line.get("weights") is not None:
        settings.append(f"weights {str(line['weights'])[:12]}")
    if line["decoder"] == "min-sum":
        settings += [f"scale {line['scale']:g}", f"offset {line['offset']:g}"]
    if line["early_stop"] is False:
        settings.append("no early stop")
    settings += [line[name] for name in ("modulation", "channel_name") if name in line]
    if line.get("send") == "random":
        settings.append("real symbols" if line.get("real_symbols") else "random words")
    if line["channel"] == "rayleigh":
        settings.append("Rayleigh fading")
    level = ("Eb/N0", "sigma") if line["sigma"] else (line["channel"], "p")
    level = ("channel", "raw BER") if "raw_ber" in line else level
    columns = ("FER", "+-", "95 % interval", "BER", "+-", "frames", "seconds", "method", "status")
    size = f"({line.get('bits_sent') or line['n']},{line['k']})"
    title = f"{line['code']} {size}: " + ", ".join([line["decoder"], *settings])
    return "\n".join([title, *line.get("notes", []), _RATE_ROW.format(*level, *columns)])


def rate_row(line: dict[str, Any]) -> str:
    ends = zip(line["fer_interval"], line["log10_fer_interval"], strict=True)
    low, high = (_from_log(*end, digits=2) for end in ends)
    level = line["sigma"] or line.get("crossover") or line.get("erasure") or line["raw_ber"]
    rows = [
        _RATE_ROW.format(
            line.get("channel_sha256", "")[:8] or _number(line["ebn0_db"], ".2f"),
            f"{level:.4g}",
            _from_log(line["fer"], line["log10_fer"]),
            _percent(line["fer_rel_error"]),
            f"below {high}" if line["log10_fer"] is None else f"{low} to {high}",
            _from_log(line["ber"], line["log10_ber"]),
            _percent(line["ber_rel_error"]),
            f"{line['frames']:.2e}" if line["frames"] >= 10**7 else line["frames"],
            f"{line['seconds']:.1f}",
            line["method"],
            line["status"],
        )
    ]
    notes = [*_stages(line.get("stages", [])), *_classes(line), *line["warnings"]]
    if line.get("expected_seconds") is not None:
        notes.append(f"expected to need about {_duration(line['expected_seconds'])} in all")
    return "\n".join(rows + [" " * 18 + note for note in notes])


def _stages(stages: list[dict[str, Any]]) -> list[str]:
    row = "{:>8} {:>6} {:>6} {:>9} {:>10} {:>8} {:>10} {:>6}"
    head = ("stage", "omega", "steps", "ratio", "acceptance", "overlap", "not nested", "alive")
    return [row.format(*head)] * bool(stages) + [
        row.format(
            _number(stage["eta"], ".4g"),
            f"{stage['omega']:.3f}",
            stage["steps"],
            f"{stage['ratio']:.3g}",
            *(_percent(stage[name]) for name in ("acceptance", "overlap", "not_nested")),
            stage["alive"],
        )
        for stage in stages
    ]


def _classes(line: dict[str, Any]) -> list[str]:
    shares = [
        f"({row['a']},{row['b']}) x{row['count']} {row['share']:.0%}"
        for row in line.get("classes", [])[:5]
        if row["share"] >= 0.01
    ]
    if line.get("remainder_share") is not None:
        shares.append(f"remainder {line['remainder_share']:.0%}")
    bound = "at least " * (line["method"] == "mixture")
    rates = zip(
        line.get("ber_by_iteration", []), line.get("ber_rel_error_by_iteration", []), strict=True
    )
    return ["shares: " + ", ".join(shares)] * bool(shares) + [
        f"BER after iteration {i}: {bound}{_rate(rate)} +- {_percent(error)}"
        for i, (rate, error) in enumerate(rates, 1)
    ]


def patterns(lines: Sequence[dict[str, Any]], shown: int = 20) -> str:
    if not lines:
        return "No pattern was found."
    classes = collections.defaultdict(list)
    for line in lines:
        classes[tuple(line["class"])].append(line)

    def cells(members: list[dict[str, Any]]) -> str:
        a, b = members[0]["class"]
        distance = min((m["distance"] for m in members if m["distance"] is not None), default=None)
        share = None if members[0]["share"] is None else sum(m["share"] for m in members)
        return f"{f'({a},{b})':>9} {_number(distance, '.2f'):>9} {_percent(share):>8}"

    head = f"{'(a,b)':>9} {'distance':>9} {'share':>8}"
    rows = [f"{head}  count", *(f"{cells(m)}  {len(m)}" for m in list(classes.values())[:shown])]
    rows += ["", f"{head}  bits, counted from 0"]
    rows += [f"{cells([line])}  {' '.join(map(str, line['bits']))}" for line in lines[:shown]]
    if len(lines) > shown:
        rows.append(f"and {len(lines) - shown} more, which --json or --out lists")
    return "\n".join(rows)
