"""Files that list sets of bits."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...runner.atomic import write_atomically
from ..codes.code import Code
from ..codes.patterns import FORMAT_VERSION, Pattern, checked_sets, odd_checks
from .text import as_text


def load_patterns(path: str | os.PathLike, code: Code) -> list[list[int]]:
    """Read one pattern a line: JSON with `bits`, or bare numbers, counted from 0.

    A line may begin with a label `(a, b)`, as published lists of trapping sets do. Those count bits
    from 1, or from 0 if only that fits the labels.
    """
    try:
        text = as_text(Path(path).read_bytes())
        lines = [(i, line.strip()) for i, line in enumerate(text.splitlines(), 1)]
        parsed = [_parse(i, line) for i, line in lines if line and not line.startswith("#")]
        if not parsed:
            raise ValueError("it lists no pattern")
        from_one = any(line.startswith("(") for _, line in lines)
        for base in (1, 0) if from_one else (0,):
            sets = [[bit - base for bit in bits] for bits, _ in parsed]
            labelled = [(s, shape) for s, (_, shape) in zip(sets, parsed, strict=True) if shape]
            if all(_has_shape(code, bits, shape) for bits, shape in labelled):
                return checked_sets(code, sets)
        raise ValueError("its (a, b) labels do not fit this code, counting bits from 0 or from 1")
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def _has_shape(code: Code, bits: list[int], shape: list[int]) -> bool:
    inside = all(0 <= bit < code.n for bit in bits)
    return inside and [len(bits), odd_checks(code, np.array([bits], int)).nnz] == shape


def _parse(number: int, line: str) -> tuple[list[int], list[int] | None]:
    try:
        if line.startswith("{"):
            record = json.loads(line)
            if record.get("format_version", 1) > FORMAT_VERSION:
                raise ValueError
            return [int(str(bit)) for bit in record["bits"]], record.get("class")
        label = re.match(r"\(\s*(\d+)\s*,\s*(\d+)\s*\)", line)
        words = re.split(r"[\s,;]+", line[label.end() if label else 0 :].strip(" \t[],;:"))
        return [int(word) for word in words], label and [int(label[1]), int(label[2])]
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"line {number} is not a list of bit numbers that this version reads"
        ) from None


def save_patterns(patterns: Iterable[Pattern], path: str | os.PathLike) -> None:
    """Write one JSON object a line, as `load_patterns` reads."""
    write_atomically(path, "".join(json.dumps(p.to_dict()) + "\n" for p in patterns).encode())
