"""What `probability` returns: an `Estimate`, with where and why the system fails."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..core.estimate import Estimate
from ..runner.budget import Budget
from .finder import clusters
from .inputs import Inputs
from .samples import Part

_ALIGNED = 0.7  # The cosine from which a component's failures count as a design point's.
_LEAST_SHARE = 1e-3


@dataclasses.dataclass(frozen=True)
class DesignPoint:
    """The likeliest failure of one region."""

    x: Any  # The inputs there, as the limit state takes them.
    beta: float  # The reliability index: its distance from the origin of standard normal space.
    share: float  # Of the probability.
    importance: Any  # Each input's squared direction cosine. They add up to 1.
    converged: bool  # If not, no gradient led here, and this is the centre of a region's failures.


@dataclasses.dataclass(frozen=True, eq=False)
class _Findings:
    design_points: tuple[DesignPoint, ...]
    importance: Any
    failures: Any
    method: str
    route: str
    notes: tuple[str, ...]


class FailureProbability(Estimate):
    """An `Estimate` that also says where and why the system fails."""

    _findings: _Findings = eqx.field(static=True, kw_only=True)

    @property
    def design_points(self) -> tuple[DesignPoint, ...]:
        """Largest share first. A shell has none, and what splitting found has no share in them."""
        return self._findings.design_points

    @property
    def importance(self) -> Any:
        """Each input's part in failure, as an array or by name. They add up to 1, or are all 0."""
        return self._findings.importance

    @property
    def failures(self) -> Any:
        """Up to 32 inputs that fail, one in each row, as an array or by name."""
        return self._findings.failures

    @property
    def method(self) -> str:
        """ "direct", "mixture+splitting", or "mixture" if no splitting checked the search."""
        return self._findings.method

    @property
    def route(self) -> str:
        """How the limit state was run: "compiled" or "host", and after a colon, why."""
        return self._findings.route

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*super().warnings, *self._findings.notes)

    __repr__ = Estimate.__repr__


@dataclasses.dataclass(frozen=True)
class Solution:
    """What a method found, in standard normal space.

    Attributes:
        centres: Of the regions in which the failures lie.
        variance: Of the failures about those centres, in the directions across them.
        points: The design points to which a gradient led.
        parts: From a key, a relative error and a budget, the parts of the failure set.
    """

    estimate: Estimate
    method: str
    failures: Float[np.ndarray, "failures dim"]
    centres: Float[np.ndarray, "regions dim"]
    shares: Float[np.ndarray, " regions"]
    points: Float[np.ndarray, "points dim"]
    parts: Callable[[Any, float, Budget], list[Part]]
    variance: float = 1.0
    notes: tuple[str, ...] = ()


def regions_of(failures: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and their shares of these failures. Design `points` serve, if there are any."""
    if len(failures) == 0:
        return failures, np.zeros(0)
    centres = points if len(points) else clusters(failures)
    nearest = np.argmax(failures @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
    return centres, np.bincount(nearest, minlength=len(centres)) / len(failures)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def explained(solution: Solution, inputs: Inputs, route: str) -> FailureProbability:
    """The result, with each design point given the share of the regions that lie its way."""
    centres, shares, points = solution.centres, solution.shares, solution.points
    spread, converged = abs(solution.variance - 1), len(points)
    importance, found = np.zeros(inputs.dim), []
    if spread * inputs.dim > shares @ np.sum(centres**2, axis=1) / 2 and spread > 0.2:  # A shell.
        for centre, share in zip(centres, shares, strict=True):
            importance += share * inputs.importance(centre, spread)
    else:
        totals = np.zeros(len(points) + len(centres))
        for i in np.argsort(-shares):
            cosines = _unit(points) @ _unit(centres[[i]])[0]
            if cosines.max(initial=0) < _ALIGNED:
                points, cosines = np.vstack([points, centres[i]]), np.append(cosines, 1)
            totals[np.argmax(cosines)] += shares[i]
        for i in np.argsort(-totals)[: np.sum(totals >= _LEAST_SHARE)]:
            point, own = points[i], inputs.importance(points[i])
            importance += totals[i] * own
            x, beta = inputs.named(inputs.values(point)), float(np.linalg.norm(point))
            found.append(
                DesignPoint(x, beta, float(totals[i]), inputs.named(own), bool(i < converged))
            )
    findings = _Findings(
        tuple(found),
        inputs.named(importance / max(importance.sum(), 1e-300)),
        inputs.named(inputs.values(solution.failures)),
        solution.method,
        route,
        solution.notes,
    )
    fields = {f.name: getattr(solution.estimate, f.name) for f in dataclasses.fields(Estimate)}
    return FailureProbability(**fields, _findings=findings)
