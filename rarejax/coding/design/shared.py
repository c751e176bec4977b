"""One run on the union of several decoders' failures, which goes on until its purpose is met."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from ...core.estimate import Estimate
from ...core.status import NONE, STOPPED_EARLY, Objection
from ...runner.budget import Budget
from ..channels.operating_point import OperatingPoint
from ..joint import JointFailure, named_losses
from ..request import Request
from ..results.error_rate import ErrorRate, Findings
from ..results.parts import as_own
from ..sweep import Runs, as_result

# A side with a smaller share of the union needs so many more draws that its own run costs less.
LEAST_SHARE = 0.1
_FIRST_AIM = 0.1  # The union's error at which those shares are first judged.
_TIGHTENING = 0.5, 0.95  # The least and the most of the union's error that the next aim asks for.


def _settled(union: Estimate, budget: Budget, target: float, short: bool) -> Estimate:
    """It objects if it is `short` of the target. With no target, a limit is the proper end."""
    if not target and not budget.interrupted:
        return union.replace(flags=union.flags & ~int(STOPPED_EARLY))
    cause = budget.exhausted or (NONE if union.objections else Objection.UNRESOLVED)
    return union.objecting(cause, short)


@dataclasses.dataclass(frozen=True)
class SharedRun:
    """The sides' requests at one point. The first one's key, method and limits are used."""

    runs: Runs
    requests: Sequence[Request]
    point: OperatingPoint
    nested: bool = False

    def identity(self, level: dict[str, Any]) -> dict[str, Any]:
        return {"sides": [request.identity(level) for request in self.requests]}

    def event(self) -> JointFailure:
        return JointFailure([each.event_at(self.point) for each in self.requests], self.nested)

    def budget(self) -> Budget:
        journal = self.runs.journal(self.identity(self.point.fields))
        return Budget(*self.requests[0].limits, self.point.label, journal)

    def find(self, budget: Budget, error_of: Callable[[Estimate], float]) -> Findings:
        """Lower the union's error until `error_of(union)` meets the target, or a limit is reached.

        A method knows only the union's error, so it is given one aim after another. It goes on from
        its journal each time. The aim is in that journal too, so that a resumed run has the same.
        """
        event, target, failures = self.event(), budget.rel_error, None
        # A side that only `smc` can serve decides for all.
        leader = next((each for each in self.requests if each.chosen == "smc"), self.requests[0])
        budget.rel_error = budget.journal.recall("aim", max(target, _FIRST_AIM))
        while True:
            found = self.runs.find(leader, self.point, event, budget, self.identity({}))
            union = found.fer
            if found.failures is not None and len(found.failures):
                failures = found.failures
            short = bool(union.survivors) and error_of(union) > target
            if not short or budget.exhausted or union.rel_error > budget.rel_error:
                return dataclasses.replace(
                    found, fer=_settled(union, budget, target, short), failures=failures
                )
            least, most = _TIGHTENING
            budget.rel_error = union.rel_error * max(most * target / error_of(union), least)
            budget.checkpoint(aim=budget.rel_error)

    def rates(self, found: Findings, budget: Budget) -> list[ErrorRate]:
        """Each side's, with all the frames and seconds of the run."""
        union = found.fer
        fers = [union.replace(losses=())] * len(self.requests)
        if union.survivors:
            fers = [
                as_own(union, side.failed).replace(losses=(side.bit_errors, side.undetected))
                for side in named_losses(union.losses)[0]
            ]
        reasons = {name: x for name, x in found.explanation.items() if name.endswith("_reason")}
        return [
            as_result(request, self.point, Findings(found.method, fer, reasons), budget, True)
            for request, fer in zip(self.requests, fers, strict=True)
        ]
