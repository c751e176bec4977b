"""The error rates at one operating point."""

import dataclasses
from typing import Any

from ...core.estimate import Estimate
from ...runner.results import finite, probability_fields
from ..codes.patterns import Pattern
from .parts import minor_part

FORMAT_VERSION = 1
# Each name in a stored result, which never changes, and the attribute that holds it.
_STORED = {name: name for name in ("fer", "ber", "method", "seconds", "settings", "explanation")}
_STORED["undetected"] = "undetected_loss"


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a method returns."""

    method: str
    fer: Estimate
    explanation: dict[str, Any] = dataclasses.field(default_factory=dict)  # Ready for JSON.
    patterns: tuple[Pattern, ...] = ()
    failures: Any = None
    mixture: Any = None  # If there was one: its finder, and its `Components`.


@dataclasses.dataclass(frozen=True)
class ErrorRate:
    """Frame and bit error rates, with the settings that produced them.

    `fer.calls` counts frames and `fer.work` decoder iterations, pilots and search included.
    """

    fer: Estimate
    ber: Estimate
    method: str
    seconds: float
    settings: dict[str, Any]
    explanation: dict[str, Any]  # The stages of a ladder, or the shares of the pattern classes.
    patterns: tuple[Pattern, ...] = dataclasses.field(repr=False, default=())
    failures: Any = dataclasses.field(repr=False, default=None)  # `noise`, `llr` and `word`.
    undetected_loss: Estimate | None = dataclasses.field(repr=False, default=None)

    @property
    def undetected_fer(self) -> Estimate:
        """The rate of frames that fail with a valid output. It is a bound if none was seen."""
        if self.settings.get("event") == "undetected":
            return self.fer
        return minor_part(self.fer, self.undetected_loss)

    @property
    def ebn0_db(self) -> float | None:
        """With `target_fer` it is the answer, or None if there is none."""
        return self.settings.get("ebn0_db")

    @property
    def ebn0_db_interval(self) -> tuple[float, float] | None:
        """With `target_fer`, the 95 % interval of `ebn0_db`. An end that is unknown is infinite."""
        ends = self.explanation.get("ebn0_db_interval")
        return ends and tuple(ends)

    @property
    def status(self) -> str:
        return self.explanation.get("status", self.fer.status)

    @property
    def warnings(self) -> list[str]:
        own = [text.replace("calls (frames)", "frames") for text in self.fer.warnings]
        return [*self.explanation.get("warnings", ()), *own]

    @property
    def notes(self) -> list[str]:
        """What a reader must know of the model behind these rates."""
        notes = []
        if reason := self.explanation.get("send_reason"):
            notes.append(f"Random words were sent, since {reason}.")
        if "modulation" in self.settings and not self.settings.get("real_symbols"):
            notes.append(
                "The bits of a symbol are treated as independent, each with its own noise and "
                "fade. --real-symbols (real_symbols=True) sends whole symbols."
            )
        if self.settings.get("event") == "undetected":
            notes.append("Only undetected errors count, in the frame and bit error rates too.")
        if "iteration_limits" in self.explanation and self.settings["decoder"].startswith("custom"):
            notes.append(
                "If the decoder cannot be stopped at a limit, a frame that took longer counts as "
                "left as it was received."
            )
        return notes

    def stored_fields(self) -> dict[str, Any]:
        return {name: getattr(self, attribute) for name, attribute in _STORED.items()}

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> "ErrorRate":
        return cls(**{own: fields[name] for name, own in _STORED.items() if name in fields})

    def to_dict(self) -> dict[str, Any]:
        """The line that `rarejax error-rate --json` prints. An infinite number becomes None."""
        line = {
            **self.settings,
            "method": self.method,
            **probability_fields(self.fer, "fer", "fer_"),
            **probability_fields(self.ber, "ber", "ber_"),
            **probability_fields(self.undetected_fer, "undetected_fer", "undetected_fer_"),
            "frames": self.fer.calls,
            "decoder_iterations": self.fer.work,
            "seconds": round(self.seconds, 3),
            "status": self.status,
            "notes": self.notes,
            **self.explanation,
            "warnings": self.warnings,
            "format_version": FORMAT_VERSION,
        }
        return finite(line)
