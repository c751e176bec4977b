"""Error-rate curves from files: stored results, JSON lines, and AFF3CT's text output."""

import json
import os
import re
from pathlib import Path
from typing import Any

from ...runner.journal import FORMAT
from ...runner.results import kinds_in
from ..files.text import as_text
from .error_rate import FORMAT_VERSION
from .export import load_results, pool_results
from .fields import check_fields
from .identity import warn_of_outdated

_LEVELS = {"Eb/N0": "ebn0_db", "Es/N0": "esn0_db", "EP": "probability"}


def read_curves(paths: list[str | os.PathLike]) -> list[dict[str, Any]]:
    """The points in these files, as the lines of `error-rate --json`. Stored runs are pooled."""
    lines, stored = [], []
    for path in paths:
        try:
            text = as_text(Path(path).read_bytes())
        except ValueError:
            text = ""
        if FORMAT in text.lstrip()[:40]:
            stored += (found := load_results(path))
            if not found and (kinds := kinds_in([path])):
                raise ValueError(f"{path} holds no error rates, only results of the kinds {kinds}.")
        else:
            reader = _json_lines if text.lstrip().startswith("{") else _aff3ct
            lines += (found := reader(path, text))  # type: ignore[assignment]
        if not found:
            raise ValueError(f"{path} holds no results of rarejax or AFF3CT.")
    return [result.to_dict() for result in pool_results(stored)] + lines


def _json_lines(path: str | os.PathLike, text: str) -> list[dict[str, Any]]:
    lines = []
    for number, row in enumerate(text.splitlines(), 1):
        if not row.strip():
            continue
        try:
            line = json.loads(row)
            if line["format_version"] > FORMAT_VERSION or "fer_interval" not in line:
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"{path}: line {number} is not a result that this version reads."
            ) from None
        try:
            check_fields(line)
        except ValueError as error:
            raise ValueError(f"{path}: line {number}: {error}") from None
        lines.append(line)
    warn_of_outdated(lines)
    return lines


def _aff3ct(path: str | os.PathLike, text: str) -> list[dict[str, Any]]:
    names: list[str] = []
    lines = []
    for number, row in enumerate(text.splitlines(), 1):
        cells = [cell.strip() for cell in re.split(r"\|+", row.lstrip("# "))]
        if {"FRA", "FER", "BER"} <= set(cells):
            names = cells
            if not _LEVELS.keys() & set(names):
                raise ValueError(
                    f"{path}: its noise levels are given as {names[0][:20]!r}, and only "
                    f"{', '.join(_LEVELS)} can be read."
                )
        elif names and not row.lstrip().startswith("#") and len(cells) > 1:
            # The last columns, of speed and time, may be missing. The last cell may be cut off.
            whole = cells if len(cells) == len(names) else cells[:-1]
            fields = dict(zip(names, whole, strict=False))
            try:
                line = {
                    ours: float(fields[theirs])
                    for theirs, ours in _LEVELS.items()
                    if theirs in names
                }
                counts = {"frames": int(float(fields["FRA"])), "errors": int(float(fields["FE"]))}
                rates = {"fer": float(fields["FER"]), "ber": float(fields["BER"])}
            except (KeyError, ValueError):
                raise ValueError(
                    f"{path}: line {number}: cannot read the row {row.strip()!r}."
                ) from None
            time = fields.get("ET/RT", "")
            lines.append({**line, **counts, **rates, "time": time, "source": Path(path).stem})
    return lines
