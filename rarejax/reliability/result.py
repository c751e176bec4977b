"""What `probability` returns: an `Estimate`, with where and why the system fails."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..auto.method import Result
from ..core.estimate import Estimate
from ..core.logspace import log_sum
from .finder import clusters
from .inputs import Inputs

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


def _regions(result: Result, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Centres of failures, their shares of the probability, and the variance around them."""
    plan, tally = result.plan, result.tally
    if plan is not None and tally is not None and tally.covered.survivors:
        parts = plan.components
        centres = np.zeros((len(parts), parts.dim + 1))
        np.put_along_axis(centres, parts.indices, parts.shifts, axis=1)
        shares = np.exp(tally.log_sums - log_sum(tally.log_sums)) * (1 - tally.remainder_share)
        return centres[:, :-1], shares, parts.across**2
    failures = result.failures.astype(float)
    centres = points if len(points) else clusters(failures)
    if len(failures) == 0:
        return failures, np.zeros(0), 1.0
    nearest = np.argmax(failures @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
    return centres, np.bincount(nearest, minlength=len(centres)) / len(failures), 1.0


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def explained(
    result: Result,
    points: Float[np.ndarray, "points dim"],
    inputs: Inputs,
    route: str,
    notes: tuple[str, ...],
) -> FailureProbability:
    """The result with the design `points`, each given the share of the regions that lie its way."""
    centres, shares, variance = _regions(result, points)
    spread, converged = abs(variance - 1), len(points)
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
    method = "direct" if result.plan is None else "mixture"
    findings = _Findings(
        tuple(found),
        inputs.named(importance / max(importance.sum(), 1e-300)),
        inputs.named(inputs.values(result.failures)),
        method + "+splitting" * (result.plan is not None and result.plan.log_cap < np.inf),
        route,
        notes,
    )
    fields = {f.name: getattr(result.estimate, f.name) for f in dataclasses.fields(Estimate)}
    return FailureProbability(**fields, _findings=findings)
