"""Flags and output that all experiments share."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import matplotlib

import rarejax

FORMAT_VERSION = 1


def parser(description: str | None) -> argparse.ArgumentParser:
    """The common flags. A script adds its own and passes the parser to `start`."""
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--out", type=Path, default=Path("results"), help="folder for the output")
    flags.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    return flags


def start(flags: argparse.ArgumentParser) -> argparse.Namespace:
    args = flags.parse_args()
    matplotlib.use("Agg")
    rarejax.use_all_cores()
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(args: argparse.Namespace, name: str, rows: list[dict[str, Any]]) -> None:
    """Print rows as a Markdown table, and save them as `name.json`."""
    rows = [{column: _plain(value) for column, value in row.items()} for row in rows]
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns)]
    for row in rows:
        cells = ("" if row.get(column) is None else row[column] for column in columns)
        lines.append([f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells])
    print(f"\n{name}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)
    record = {"format_version": FORMAT_VERSION, "seed": args.seed, "rows": rows}
    path = args.out / f"{name}.json"
    path.write_text(json.dumps(record, indent=1) + "\n")
    wrote(path)


def save(args: argparse.Namespace, name: str, figure: Any) -> None:
    path = args.out / f"{name}.png"
    figure.savefig(path, dpi=120, bbox_inches="tight")
    wrote(path)


def wrote(path: Path) -> None:
    print(f"Wrote {path}", flush=True)
