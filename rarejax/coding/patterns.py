"""Sets of bits on which a decoder gets stuck, and files of them."""

import dataclasses
import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .code import Code
from .files.text import as_text

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Pattern:
    """An (a, b) set: a bits, counted from 0, that leave b checks unsatisfied."""

    bits: tuple[int, ...]
    unsatisfied: int
    distance: float | None = None  # In standard deviations of the noise, to where decoding fails.
    share: float | None = None  # Of the frame error rate.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bits), self.unsatisfied

    def to_dict(self) -> dict[str, Any]:
        fields = {**dataclasses.asdict(self), "bits": list(self.bits), "class": list(self.shape)}
        return {**fields, "format_version": FORMAT_VERSION}


def incidence(sets: np.ndarray, n: int) -> scipy.sparse.csr_array:
    """Rows of bit numbers, padded with `n`, as a sparse matrix of ones."""
    real = sets < n
    ends = np.concatenate([[0], np.cumsum(real.sum(axis=1))])
    return scipy.sparse.csr_array((np.ones(ends[-1], np.int16), sets[real], ends), (len(sets), n))


def odd_checks(code: Code, sets: np.ndarray) -> scipy.sparse.csr_array:
    """For each row of bit numbers, padded with `n`, the checks that it leaves unsatisfied."""
    touched = incidence(sets, code.n) @ code.matrix.T
    touched.data &= 1
    touched.eliminate_zeros()
    return touched


def checked_sets(code: Code, patterns: Iterable[Pattern | Sequence[int]]) -> list[list[int]]:
    sets = [list(getattr(pattern, "bits", pattern)) for pattern in patterns]  # type: ignore[arg-type]
    for number, bits in enumerate(sets, 1):
        whole = all(isinstance(bit, int | np.integer) for bit in bits)
        if not (bits and whole and 0 <= min(bits) <= max(bits) < code.n):
            raise ValueError(f"pattern {number} must list bits from 0 to {code.n - 1}, not {bits}")
        if len(set(bits)) < len(bits):
            raise ValueError(f"pattern {number} lists a bit twice")
    return sets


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
