"""The reasons for which an estimate may not be trusted."""

import enum


class Objection(enum.IntFlag):
    """Gravest first. An estimate's `status` is the first one's name in lower case, or "ok".

    Stored results hold these bits, so their values must not change.
    """

    NAN = enum.auto()
    INVALID_PATH = enum.auto()
    NO_EVENTS = enum.auto()
    STUCK = enum.auto()
    POOR_OVERLAP = enum.auto()
    POOR_MIXING = enum.auto()
    HEAVY_TAIL = enum.auto()
    FEW_EVENTS = enum.auto()
    UNRESOLVED = enum.auto()
    INCOMPLETE = enum.auto()
    INTERRUPTED = enum.auto()
    MAX_SECONDS = enum.auto()
    MAX_CALLS = enum.auto()

    @property
    def label(self) -> str:
        return str(self.name).lower()


NONE = Objection(0)
CURED_BY_SAMPLES = Objection.NO_EVENTS | Objection.FEW_EVENTS
STOPPED_EARLY = Objection.INTERRUPTED | Objection.MAX_SECONDS | Objection.MAX_CALLS

# Without a remedy, for a method that knows a better one than `EXPLANATIONS` does.
CAUSES = {
    Objection.NO_EVENTS: "No replica reached the target, so there is at most an upper bound.",
    Objection.HEAVY_TAIL: "The weights have a heavy tail, so the error bar may be too small.",
    Objection.FEW_EVENTS: (
        "A few replicas carry the estimate, so its error bar is itself uncertain."
    ),
}

EXPLANATIONS = {
    Objection.NAN: "The model returned NaN for some inputs. Make it finite everywhere.",
    Objection.INVALID_PATH: (
        "This method's assumptions do not hold: the path is not nested or not smooth, the ladder "
        "does not span it, or a bound is false. `rarejax.runner.check` names a mistake in a path."
    ),
    Objection.NO_EVENTS: (
        f"{CAUSES[Objection.NO_EVENTS]} Allow more work or use a method for rarer events."
    ),
    Objection.STUCK: "The chains did not move. Use smaller steps or another kernel.",
    Objection.POOR_OVERLAP: (
        "Neighbouring stages overlap too little, so the estimate may be too low. "
        "Use longer chains or more stages."
    ),
    Objection.POOR_MIXING: (
        "The chains have not forgotten where they began, so the estimate may be biased. "
        "Use longer chains."
    ),
    Objection.HEAVY_TAIL: f"{CAUSES[Objection.HEAVY_TAIL]} Use a wider proposal or more stages.",
    Objection.FEW_EVENTS: f"{CAUSES[Objection.FEW_EVENTS]} Allow more work.",
    Objection.UNRESOLVED: (
        "The part that the mixture does not cover could not be pinned down, "
        "so the true value may be higher. Unless a limit ended the run, try another method."
    ),
    Objection.INCOMPLETE: (
        "Only failures near the mixture's components are counted, so this is a lower bound."
    ),
    Objection.INTERRUPTED: "The run was interrupted before it met its target.",
    Objection.MAX_SECONDS: "Time ran out before the target was met and checked.",
    Objection.MAX_CALLS: "The limit on calls (frames) came before the target was met and checked.",
}
