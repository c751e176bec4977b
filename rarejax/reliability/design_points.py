"""Design points: the failures nearest the origin of standard normal space.

They are found by the iteration of Hasofer and Lind (1974) and Rackwitz and Fiessler (1978), with
gradients by differences. A step does not depend on the units of the mode that it follows.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_ndtr

from ..core.cost import Cost
from ..runner.budget import Budget
from .limit_states import Model

_DIFFERENCE = 0.01  # In σ. Wide enough for a model that keeps only five digits.
_MOST_INPUTS = 5000  # With more, one gradient costs as much as a search without any.
_ITERATIONS = 20
_LONGEST_STEP = 3.0  # Linearizing a skewed input overshoots, to where a model may not run at all.
_SETTLED = 0.03  # A step this short leaves β right to about 1e-3.
_SAME = 0.5  # Unit Gaussians this close are as good as one.
_FARTHEST = 37.0
_LOG_NEGLIGIBLE = math.log(1e-4)  # Of a mode's first-order probability, over the likeliest's.
_LOG_SLACK = 3.0  # A failure this much heavier than its design point is still well sampled.


class DesignPoints:
    """Those found so far, and the search for more.

    Attributes:
        allowance: The calls that the search may still make.
    """

    def __init__(self, model: Model):
        self.model, self.points = model, np.zeros((0, model.dim))
        self.allowance = 0.0

    def explain(self, failures: Float[np.ndarray, "failures dim"]) -> Bool[np.ndarray, " failures"]:
        """Whether each lies behind a design point's tangent plane, or nearly."""
        squares = np.sum(self.points**2, axis=1)
        slack = np.minimum(_LOG_SLACK, np.sqrt(squares))
        return np.any(failures @ self.points.T >= squares - slack, axis=1)

    def affordable(self, budget: Budget) -> bool:
        """Whether there are calls left for one more gradient."""
        needed = self.model.dim + 1
        left = min(self.allowance, budget.calls_left, _MOST_INPUTS + 1)
        return needed <= left and not budget.exhausted

    def _margins(self, points: np.ndarray, budget: Budget) -> np.ndarray:
        margins, count = self.model(points), np.array(len(points))
        self.allowance -= len(points)
        budget.charge(Cost(count, count, 0 * count))  # type: ignore[arg-type]
        return margins

    def _linearized(self, point: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's margin, and its gradient in a row."""
        steps = _DIFFERENCE * np.eye(len(point) + 1, len(point), -1)
        margins = self._margins(point + steps, budget)
        with np.errstate(invalid="ignore"):
            return margins[0], (margins[1:] - margins[0]).T / _DIFFERENCE

    def from_origin(self, budget: Budget) -> None:
        """Follow every mode that may matter. One gradient serves all that prove to be linear."""
        if not self.affordable(budget):
            return
        origin = np.zeros(self.model.dim)
        margins, slopes = self._linearized(origin, budget)
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(slopes, axis=1)
            betas = margins / lengths
        modes = np.flatnonzero((betas > 0) & (betas < np.inf))
        for mode in modes[np.argsort(betas[modes])]:
            nearest = np.linalg.norm(self.points, axis=1).min(initial=np.inf)
            negligible = log_ndtr(-betas[mode]) < log_ndtr(-nearest) + _LOG_NEGLIGIBLE
            if negligible or not self.affordable(budget):
                break
            guess = -slopes[mode] / lengths[mode] * betas[mode]
            if len(modes) > 1 and betas[mode] < 3 * _LONGEST_STEP:
                miss = self._margins(guess[None], budget)[0, mode] / lengths[mode]
                if abs(miss) < _SETTLED:
                    self._add(guess)
                    continue
            self.from_start(guess * min(_LONGEST_STEP / betas[mode], 1), budget, mode)

    def from_start(
        self, point: np.ndarray, budget: Budget, mode: Any = None
    ) -> Float[np.ndarray, " dim"] | None:
        """The design point, new or known, of a mode: by default the worst at `point`."""
        damping, last = 1.0, np.zeros_like(point)
        for _ in range(_ITERATIONS):
            if not self.affordable(budget):
                break
            margins, slopes = self._linearized(point, budget)
            mode = np.argmin(margins) if mode is None else mode
            with np.errstate(all="ignore"):
                length = np.linalg.norm(slopes[mode])
                direction = -slopes[mode] / length
                beta = direction @ point + margins[mode] / length
            if not np.isfinite(beta):
                break
            step = beta * direction - point
            size = float(np.linalg.norm(step))
            if size < _SETTLED:
                return self._add(point + step) if 0 < beta < _FARTHEST else None
            if (known := self._known(point + step)) is not None:
                return known
            # Where β times the curvature is over 1, whole steps swing ever wider.
            damping = damping / 2 if step @ last < -0.5 * last @ last else min(1.25 * damping, 1)
            inwards = abs(beta) < np.linalg.norm(point)
            point, last = point + step * min(damping, 1 if inwards else _LONGEST_STEP / size), step
            if np.linalg.norm(point) > _FARTHEST + 2 * math.sqrt(len(point)):
                break
        return None

    def _known(self, point: np.ndarray) -> np.ndarray | None:
        near = self.points[np.linalg.norm(self.points - point, axis=1) < _SAME]
        return near[0] if len(near) else None

    def _add(self, point: np.ndarray) -> np.ndarray:
        if (known := self._known(point)) is not None:
            return known
        self.points = np.vstack([self.points, point])
        return point
