"""The ratio of two error rates, and how such results are stored."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

from ...runner import results as stored
from .error_rate import FORMAT_VERSION, ErrorRate
from .fields import check_fields

KIND = "comparison"
_LEVELS = (
    "channel",
    "ebn0_db",
    "esn0_db",
    "sigma",
    "crossover",
    "erasure",
    "raw_ber",
    "target_fer",
)
_TABLES = ("stages", "classes", "patterns", "key")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Two designs at one noise level, or at one target rate.

    A number that could not be measured is None, and an end of an interval that is open is infinite.

    Attributes:
        ratio: The second's frame error rate over the first's.
        ratio_rel_error: Its standard error over its value.
        ratio_interval: At the 95 % level.
        paired: Whether both were run on the same noise. `explanation` says why not.
        gap_db: With a target, how much more Eb/N0 the second needs than the first.
        explanation: For a paired run, the rates and patterns on which only one side fails.
    """

    first: ErrorRate = dataclasses.field(repr=False)
    second: ErrorRate = dataclasses.field(repr=False)
    ratio: float | None
    ratio_rel_error: float | None
    ratio_interval: tuple[float, float] | None
    paired: bool
    status: str
    warnings: list[str]
    frames: int
    seconds: float
    explanation: dict[str, Any] = dataclasses.field(repr=False)
    gap_db: float | None = None
    gap_db_error: float | None = None
    gap_db_interval: tuple[float, float] | None = None

    @property
    def interrupted(self) -> bool:
        return any(text.startswith("interrupted") for text in self.warnings)

    def stored_fields(self) -> dict[str, Any]:
        sides = {"first": self.first.stored_fields(), "second": self.second.stored_fields()}
        return vars(self) | sides

    def to_dict(self) -> dict[str, Any]:
        """The line that `rarejax compare --json` prints. An infinite number becomes None."""
        settings = self.first.settings
        own: dict[str, Any] = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if "target_fer" in settings or not name.startswith("gap_")
        }
        sides = {name: own.pop(name).to_dict() for name in ("first", "second")}
        line = {name: settings[name] for name in _LEVELS if name in settings} | own
        line |= line.pop("explanation") | {"seconds": round(self.seconds, 3)} | sides
        return stored.finite(line | {"format_version": FORMAT_VERSION})


def load_comparisons(*paths: str | os.PathLike) -> list[Comparison]:
    def build(fields: dict[str, Any], _: Any) -> Comparison:
        sides: dict[str, Any] = {
            name: ErrorRate._from_stored(fields[name]) for name in ("first", "second")
        }
        known = {field.name for field in dataclasses.fields(Comparison)}
        found = Comparison(**{k: v for k, v in (fields | sides).items() if k in known})
        for side in (found.first, found.second):
            check_fields(side.to_dict())
        return found

    return stored.load(paths, KIND, build)


def write_comparisons(results: Iterable[Comparison], path: str | os.PathLike) -> None:
    """As CSV. Each side's fields begin with `first_` or `second_`."""

    def flat(line: dict[str, Any]) -> dict[str, Any]:
        for side in ("first", "second"):
            line |= {f"{side}_{name}": value for name, value in line.pop(side).items()}
        return {name: x for name, x in line.items() if name.split("_")[-1] not in _TABLES}

    stored.write_rows((flat(result.to_dict()) for result in results), path)
