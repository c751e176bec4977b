"""Results as text for people."""

import collections
import math
import sys
from collections.abc import Sequence
from typing import Any

_RATE_ROW = "{:>8} {:>7}  {:>9} {:>7}  {:<20} {:>9} {:>7}  {:>10} {:>7}  {:>8} {:>7}  {:<9} {}"
_COMPARISON_ROW = "{:>8}  {:>9} {:>7}  {:>9} {:>7}  {:>9} {:>7}  {:<22} {:>8} {:>7}  {}"
_LIMIT_COLUMN = "{:>10} "
_INDENT = " " * 18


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


def _title(line: dict[str, Any]) -> str:
    """The code, the decoder and the channel."""
    names = ("iterations", "llr_clip", "check_clip", "schedule", "bits", "step", "info_bits")
    names += ("outer_t", "decoder_options")  # type: ignore[assignment]
    if limits := line.get("iteration_limits"):
        line = {**line, "iterations": ",".join(map(str, limits))}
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
    size = f"({line.get('bits_sent') or line['n']},{line['k']})"
    return f"{line['code']} {size}: " + ", ".join([line["decoder"], *settings])


def rate_heading(line: dict[str, Any]) -> str:
    level = ("Eb/N0", "sigma") if line["sigma"] else (line["channel"], "p")
    level = ("channel", "raw BER") if "raw_ber" in line else level
    rates = ("FER", "+-", "95 % interval", "BER", "+-", "undetected", "+-")
    head = _RATE_ROW.format(*level, *rates, "frames", "seconds", "method", "status")
    head = _LIMIT_COLUMN.format("iterations") * ("iteration_limits" in line) + head
    return "\n".join([_title(line), *line.get("notes", []), head])


def _rate_or_bound(line: dict[str, Any], name: str) -> tuple[str, str]:
    """The cells of a rate and its error. With an error of 100 %, only its bound says anything."""
    if line[f"log10_{name}"] is not None and (line[f"{name}_rel_error"] or 0) < 1:
        return _from_log(line[name], line[f"log10_{name}"], 2), _percent(line[f"{name}_rel_error"])
    high = line[f"{name}_interval"][1], line[f"log10_{name}_interval"][1]
    return f"<{_from_log(*high, digits=1)}", "-"


def _frames(line: dict[str, Any]) -> tuple[str, str]:
    frames = line["frames"]
    return f"{frames:.2e}" if frames >= 10**7 else str(frames), f"{line['seconds']:.1f}"


def _between(ends: Sequence[float | None], form: str) -> str:
    low, high = (None if end is None else format(end, form) for end in ends)
    if low is None or high is None:
        return f"above {low}" if low else f"below {high}" if high else "unknown"
    return f"{low} to {high}"


def _target(line: dict[str, Any], name: str = "FER") -> list[str]:
    if line.get("target_fer") is None or line["ebn0_db"] is None:
        return []
    return [
        f"{name} {line['target_fer']:g} at {line['ebn0_db']:.3f} dB, 95 % interval "
        f"{_between(line['ebn0_db_interval'], '.3f')}; {line['decades_per_db']:.2g} decades per dB"
    ]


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
            *_rate_or_bound(line, "undetected_fer"),
            *_frames(line),
            line["method"],
            line["status"],
        )
    ]
    if "iteration_limits" in line:
        rows[0] = _LIMIT_COLUMN.format(line["iterations"]) + rows[0]
    notes = [*_target(line), *_stages(line.get("stages", [])), *_classes(line), *line["warnings"]]
    if line.get("expected_seconds") is not None:
        notes.append(f"expected to need about {_duration(line['expected_seconds'])} in all")
    return "\n".join(rows + [_INDENT + note for note in notes])


def comparison_heading(line: dict[str, Any]) -> str:
    first, second = line["first"], line["second"]
    level = "Eb/N0" if line["sigma"] else "raw BER" if "raw_ber" in line else "p"
    rates = ("first", "+-", "second", "+-", "ratio", "+-", "95 % interval")
    return "\n".join(
        [
            f"first:  {_title(first)}",
            f"second: {_title(second)}",
            *dict.fromkeys(first["notes"] + second["notes"]),
            _COMPARISON_ROW.format(level, *rates, "frames", "seconds", "status"),
        ]
    )


def _level(line: dict[str, Any]) -> str:
    if line["sigma"]:
        return _number(line["ebn0_db"], ".2f")
    return f"{line.get('crossover') or line.get('erasure') or line['raw_ber']:.4g}"


def _only(line: dict[str, Any], side: str) -> str:
    """The rate at which this side fails alone, and on what."""
    rate, error = _rate_or_bound(line, name := f"only_{side}_fer")
    causes = [
        f"({row['a']},{row['b']}) {row['share']:.0%} +- {row['share_error']:.0%}"
        for row in line.get(f"only_{side}_classes", [])[:3]
    ]
    examples = [
        f"({a},{b})" for a, b in (x["class"] for x in line.get(f"only_{side}_patterns", []))
    ]
    on = (
        f", on {', '.join(causes)}"
        if causes
        else f", as on {' '.join(examples[:5])}" * bool(examples)
    )
    return f"only the {side} fails: {rate}" + f" +- {error}{on}" * (
        line[f"log10_{name}"] is not None
    )


def comparison_row(line: dict[str, Any]) -> str:
    first, second = line["first"], line["second"]
    row = _COMPARISON_ROW.format(
        _level(first),
        *_rate_or_bound(first, "fer"),
        *_rate_or_bound(second, "fer"),
        _number(line["ratio"], "#.4g"),
        _percent(line["ratio_rel_error"]),
        _between(line["ratio_interval"], ".4g") if line["ratio_interval"] else "-",
        *_frames(line),
        line["status"],
    )
    notes = [*_target(first, "first: FER"), *_target(second, "second: FER")]
    if line.get("gap_db") is not None:
        interval = _between(line["gap_db_interval"], "+.3f")
        notes.append(f"the second needs {line['gap_db']:+.3f} dB, 95 % interval {interval}")
    elif "target_fer" not in line and _level(first) != _level(second):
        notes.append(f"the second is at {_level(second)}")
    if reason := line.get("unpaired_reason"):
        notes.append(f"separate runs, since {reason}")
    notes += [_only(line, side) for side in ("first", "second") if f"only_{side}_fer" in line]
    return "\n".join([row, *(" " * 10 + note for note in notes + line["warnings"])])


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
    if line.get("listed_share") is not None:
        shares.append(f"{line['listed_words']} light codewords {line['listed_share']:.0%}")
    bound = "at least " * (line["method"] == "mixture")
    rates = zip(
        line.get("ber_by_iteration", []), line.get("ber_rel_error_by_iteration", []), strict=True
    )
    return ["shares: " + ", ".join(shares)] * bool(shares) + [
        f"BER after iteration {i}: {bound}{_rate(rate)} +- {_percent(error)}"
        for i, (rate, error) in enumerate(rates, 1)
    ]


def _share(row: dict[str, Any]) -> str:
    text = "-" if row.get("share") is None else f"{100 * row['share']:.1f} %"
    return f"{text:>8} {_percent(row.get('share_error')):>7}"


def patterns(
    lines: Sequence[dict[str, Any]], shares: Sequence[dict[str, Any]], shown: int = 20
) -> str:
    """The classes, whose `shares` are given, and then the patterns."""
    if not lines:
        return "No pattern was found."
    classes = collections.defaultdict(list, {(row["a"], row["b"]): [] for row in shares})
    share_of = {(row["a"], row["b"]): row for row in shares}
    for line in lines:
        classes[tuple(line["class"])].append(line)

    def cells(members: list[dict[str, Any]], share: dict[str, Any]) -> str:
        a, b = members[0]["class"]
        distance = min((m["distance"] for m in members if m["distance"] is not None), default=None)
        return f"{f'({a},{b})':>9} {_number(distance, '.2f'):>9} {_share(share)}"

    head = f"{'(a,b)':>9} {'distance':>9} {'share':>8} {'+-':>7}"
    rows = [f"{head}  count"]
    for shape, members in list(classes.items())[:shown]:
        rows.append(f"{cells(members, share_of.get(shape, members[0]))}  {len(members)}")
    rows += ["", f"{head}  bits, counted from 0"]
    rows += [f"{cells([line], line)}  {' '.join(map(str, line['bits']))}" for line in lines[:shown]]
    if len(lines) > shown:
        rows.append(f"and {len(lines) - shown} more, which --json or --out lists")
    return "\n".join(rows)


def circulants(line: dict[str, Any], shown: int = 12) -> str:
    row, head = "{:>10} {:>13} {:>6} {}", f"{'share':>8} {'+-':>7}"
    rows = [
        "{} x {} blocks of size {}, counted from 0".format(*line["shape"], line["size"]),
        row.format("block row", "block column", "shift", head),
    ]
    for x in line["circulants"][:shown]:
        rows.append(row.format(x["block_row"], x["block_column"], x["shift"], _share(x)))
    rows += ["", row.format("", "block column", "", head)]
    rows += [row.format("", x["block_column"], "", _share(x)) for x in line["columns"][:shown]]
    return "\n".join(rows + ["--json lists all of them."] * (len(line["circulants"]) > shown))
