"""Everything about a logical error rate that does not depend on the seed."""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..core.cost import Cost
from ..runner.budget import Budget
from ..runner.descent import Stopped
from ..runner.fault_sets import Rows
from ..runner.threads import side_by_side
from .circuits import Source, read
from .decoders import Decoding, name_of, prepare
from .error_model import ErrorModel
from .shots import WRONG

MOST_FAULTS_A_SHOT = 10_000  # On average. The chains' lists must hold them all.
_CHUNK = 512  # Shots for one worker at a time, between which a limit or Ctrl-C is noticed.


@dataclasses.dataclass(frozen=True)
class Problem:
    source: Source
    model: ErrorModel
    postselected: Bool[np.ndarray, " detectors"]
    decoding: Decoding

    @staticmethod
    def of(given: Any, decoder: Any, postselect: Any = None) -> "Problem":
        name, source = name_of(decoder), read(given)
        model = ErrorModel.of(source.dem, source.name)
        if (mean := model.probabilities.sum()) > MOST_FAULTS_A_SHOT:
            raise ValueError(
                f"A shot of {source.name} has {mean:,.0f} faults on average, and the limit is "
                f"{MOST_FAULTS_A_SHOT:,}. Lower the repeat count, and compare rates for each round."
            )
        postselected = _postselected("all" if name == "perfectionist" else postselect, source)
        return Problem(source, model, postselected, prepare(decoder, source, model, postselected))

    def fails(self, rows: Rows) -> Bool[np.ndarray, " count"]:
        """On the caller's thread."""
        return self.decoding.outcomes(rows) == WRONG

    def outcomes(self, rows: Rows, budget: Budget | None = None) -> np.ndarray:
        """On all workers. With a budget it charges that, and raises `Stopped` at a limit."""
        if budget and budget.refuses(len(rows)):
            raise Stopped
        parts, chunks = [], np.array_split(rows, 2 * (len(rows) // _CHUNK // 2 + 1))
        for part in side_by_side(self.decoding.outcomes, chunks):
            parts.append(part)
            if budget:
                budget.charge(Cost(len(part), len(part), 0))  # type: ignore[arg-type]
                if budget.exhausted:
                    raise Stopped
        return np.concatenate(parts)

    def all_fail(self, rows: Rows, budget: Budget | None = None) -> Bool[np.ndarray, " count"]:
        """`fails`, as `outcomes` runs."""
        return self.outcomes(rows, budget) == WRONG

    @functools.cached_property
    def shortest_logical(self) -> list[int]:
        """The fewest faults of at most two detectors that flip an observable unseen, if any do."""
        model = self.model
        edges = np.flatnonzero(np.diff(model.effects[:, : model.detectors].indptr) <= 2)
        numbers = {model.words(fault): fault for fault in edges.tolist()}
        dem = type(self.source.dem)("\n".join(f"error(0.1) {words}" for words in numbers))
        try:
            found = dem.shortest_graphlike_error()
        except ValueError:
            return []
        return [numbers[" ".join(map(str, error.targets_copy()))] for error in found]


def _postselected(postselect: str | Iterable[int] | None, source: Source) -> np.ndarray:
    count = source.dem.num_detectors
    mask = np.zeros(count, bool)
    if isinstance(postselect, str):
        if postselect not in ("all", "coords"):
            raise ValueError(
                f"`postselect` is {postselect!r}. Give all, coords or detector numbers."
            )
        if postselect == "all":
            return ~mask
        places = source.dem.get_detector_coordinates().items()
        postselect = [number for number, coords in places if any(coords[3:4])]
        if not postselect:
            raise ValueError(f"No detector of {source.name} has a fourth coordinate other than 0.")
    for number in () if postselect is None else postselect:
        if isinstance(number, bool | np.bool_) or not 0 <= operator.index(number) < count:
            raise ValueError(
                f"Cannot post-select on detector {number}: those of {source.name} have the numbers "
                f"0 to {count - 1}."
            )
        mask[number] = True
    return mask
