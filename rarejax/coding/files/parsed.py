"""What every reader is told, and what it returns."""

import dataclasses
import math
import numbers
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from ..codes.code import check_size

if TYPE_CHECKING:
    from .cells import Line

MAX_BYTES = 2**28  # Of a file, and of an array that is compressed inside one.
LABELS = ("none", "rows", "columns", "both")


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the user says that a file does not. `load_code` explains each."""

    lifting: int | None = None
    transpose: bool | None = None
    shift_scaling: str | None = None
    length: int | None = None
    labels: str | None = None

    def __post_init__(self) -> None:
        for name, meaning in (("lifting", "a block size"), ("length", "a length")):
            if (value := getattr(self, name)) is None:
                continue
            if not (isinstance(value, numbers.Integral) and int(value) >= 1):
                raise ValueError(
                    f"`{name}` is {value!r}, but {meaning} is a whole number from 1 up"
                )
            object.__setattr__(self, name, int(value))
        scaling = self.shift_scaling
        if scaling is not None and not re.fullmatch(r"mod|floor:[1-9][0-9]{0,6}", str(scaling)):
            raise ValueError(
                f"`shift_scaling` is {scaling!r}; give mod, or floor:Z0 for a table made for Z0"
            )
        if self.labels not in (None, *LABELS):
            raise ValueError(f"`labels` is {self.labels!r}; choose from {', '.join(LABELS)}")

    def refuse_unused(self, source: str, used: Sequence[str] = ()) -> None:
        for name, value in dataclasses.asdict(self).items():
            if value and name not in used:
                raise ValueError(f"`{name}` does not apply to {source}; leave it out")


class Parsed(NamedTuple):
    """A matrix, the way round that its file has it."""

    matrix: Any
    format: str
    punctured: Sequence[int] = ()
    warnings: Sequence[str] = ()
    skipped: Sequence[str] = ()
    hints_used: Sequence[str] = ()
    either_way: bool = False  # The format is written both ways round, and does not say which.
    tall: bool = False  # The file says that its rows are checks, even if they outnumber the bits.
    info_bits: "Line | None" = None  # A list of the bits on which to count errors.

    def noting(self, warnings: Sequence[str] = (), skipped: Sequence[str] = ()) -> "Parsed":
        return self._replace(
            warnings=[*warnings, *self.warnings], skipped=[*skipped, *self.skipped]
        )


class Choice(NamedTuple):
    name: str
    warnings: list[str]
    skipped: list[str]


def choose_name(matrices: Sequence[str], others: Sequence[str] = ()) -> Choice:
    """The only one of these named matrices, or else the one that is named H."""
    if not matrices:
        raise ValueError("it holds no numeric matrix")
    chosen = matrices if len(matrices) == 1 else [name for name in matrices if name in ("H", "h")]
    if len(chosen) != 1:
        raise ValueError(
            f"it holds {len(matrices)} numeric matrices {[name[:20] for name in matrices[:6]]}; "
            "save the parity-check matrix alone, or name it H"
        )
    name = chosen[0]
    rest = [repr(other[:20]) for other in dict.fromkeys([*matrices, *others]) if other != name]
    warnings = [f"the matrix read is {name[:20]!r}"] * (name not in ("H", "h", "arr_0"))
    return Choice(name, warnings, [f"what is named {', '.join(rest[:10])}"] * bool(rest))


def choose_array(variables: dict[str, Any], format: str) -> Parsed:
    matrices = [name for name, x in variables.items() if x.ndim == 2 and math.prod(x.shape) > 1]
    choice = choose_name(matrices, list(variables))
    return Parsed(variables[choice.name], format).noting(choice.warnings, choice.skipped)


def check_size_at(place: str, m: int, n: int, edges: int = 0) -> None:
    try:
        check_size(int(m), int(n), int(edges))
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def ones_at(
    rows: np.ndarray,
    columns: np.ndarray,
    shape: tuple[int, int],
    places: np.ndarray,
    *,
    unit: str = "line",
    base: int = 1,
) -> scipy.sparse.csr_array:
    """The matrix with these ones, counted from `base`. `places` says where each was read."""
    check_size(*shape, len(rows))
    for indices, size in zip((rows, columns), shape, strict=True):
        if len(bad := np.flatnonzero((indices < base) | (indices >= size + base))):
            raise ValueError(
                f"{unit} {places[bad[0]]}: index {indices[bad[0]]} is outside "
                f"{base} to {size + base - 1}"
            )
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows - base, columns - base)), shape)
    if matrix.nnz < len(rows):
        first = np.unique(rows.astype(np.int64) * (shape[1] + 1) + columns, return_index=True)[1]
        again = np.setdiff1d(np.arange(len(rows)), first)[0]
        raise ValueError(
            f"{unit} {places[again]}: the entry ({rows[again]}, {columns[again]}) is given twice"
        )
    return matrix
