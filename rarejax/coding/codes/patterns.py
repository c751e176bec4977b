"""Sets of bits, and the checks that they leave unsatisfied."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .code import Code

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
