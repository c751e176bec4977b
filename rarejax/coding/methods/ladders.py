"""What the methods that climb a ladder of stages share."""

import numpy as np

from ...core.estimate import Estimate
from ...core.ladder import Ladder
from ...estimators.stages import Stages
from ...runner.budget import Budget


def affordable_size(size: int, calls_each: float, least: int, budget: Budget) -> int:
    """`size`, or a smaller power of two if the frames are too few for it."""
    return int(min(size, max(2 ** np.floor(np.log2(budget.calls_left / calls_each + 1)), least)))


def stage_rows(estimate: Estimate, ladder: Ladder) -> dict[str, list]:
    if not isinstance(estimate.details, Stages):
        return {"stages": []}
    rows = zip(
        estimate.details.table(), ladder.step_scales.tolist(), ladder.steps.tolist(), strict=False
    )
    return {"stages": [{**row, "omega": omega, "steps": steps} for row, omega, steps in rows]}
