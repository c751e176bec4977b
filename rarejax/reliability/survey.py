"""Find and fit the failure regions of a model that tells only whether a point fails.

A region that reaches to infinity is commoner under more noise. A bounded one is commonest at one
level of the noise, and one around the origin at a low level. So the survey draws at all levels.
Chains then carry its failures to typical ones, and an ellipsoid is fitted to each region in turn.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from ..core.logspace import effective_size, log_sum
from ..estimators.chains import adapted
from ..runner.budget import Budget
from ..runner.chains import burnt_in
from .ellipsoids import Ellipsoid, Points, Regions
from .host_evaluator import HostEvaluator

LOWEST, HIGHEST = 0.05, 7.0  # Levels. Further out, a model may not run at all.
_STRIDE, _LOOK = 1.25, 256  # The levels that are tried for the top one, and the draws at each.
_COMMON = 0.08  # The rate at the top level.
_LOW_SHARE = 0.15  # Of the draws, for levels under 1.
_BATCH = 4096

_LOG_POOR = math.log(50)  # A failure whose weight is this far over the total calls for a region.
_POOL = 32  # Failures that are carried to typical ones at a time.
_RELAXING_STEPS = 96
_BETWEEN = (0.5, 0.25, 0.75)  # Places between two failures that must fail if they share a region.
_STEPS, _SNAPSHOT = (
    96,
    8,
)  # Of the chains that fill a region. Every eighth of the last half is kept.
_SNAPSHOTS_WORTH = 2  # Independent states for each chain.
_FIRST_SIZE, _GAIN = 0.2, 1.0
_REFITS = 3
# Of the covariance, in each refit. With fewer, the narrow axes lean into the wide ones, and the
# weights of failures far along those have a heavy tail.
_DRAWS_FOR_AN_ENTRY = 12
_MOST_REGIONS = 32


@dataclasses.dataclass(frozen=True)
class Survey:
    """Failures under noise of many levels, those nearest in radius to the true noise first."""

    failures: Points
    levels: Float[np.ndarray, " failures"]
    top: float
    count: int

    def rate_near_the_top(self, chosen: np.ndarray) -> tuple[float, float]:
        """The middle of the highest quarter of the levels, and the rate of some failures there."""
        near = np.log(self.levels[chosen]) > 0.75 * math.log(self.top)
        return self.top**0.875, 4 * near.sum() / max((1 - _LOW_SHARE) * self.count, 1)


def survey(
    rng: np.random.Generator, evaluator: HostEvaluator, count: int, budget: Budget
) -> Survey:
    """About `count` draws, with levels that are spread evenly on a log scale."""
    dim, top, look = evaluator.event.dim, _STRIDE, min(_LOOK, max(count // 16, 1))
    found, found_at, made = [np.zeros((0, dim))], [np.zeros(0)], 0

    def rate(levels: np.ndarray) -> float:
        points = levels[:, None] * rng.standard_normal((len(levels), dim))
        failed = np.asarray(evaluator.at(points, budget).failed)
        found.append(points[failed])
        found_at.append(levels[failed])
        return float(failed.mean())

    budget.show("counting failures at many levels of the noise")
    while top < HIGHEST and not budget.refuses(look) and rate(np.full(look, top)) < _COMMON:
        top = min(top * _STRIDE, HIGHEST)
    while made < count and not budget.refuses(size := min(_BATCH, count - made)):
        rate(np.where(rng.random(size) < _LOW_SHARE, LOWEST, top) ** rng.random(size))
        made += size
    evaluator.model.confirm()
    failures, levels = np.vstack(found), np.concatenate(found_at)
    squares = np.sum(failures**2, axis=1)
    order = np.argsort(squares - dim * np.log(squares))
    return Survey(failures[order], levels[order], top, made)


class RegionFitter:
    """Adds a region for any failure that the mixture so far covers poorly.

    Args:
        calls: It begins nothing new once the budget has counted this many.
    """

    def __init__(
        self, rng: np.random.Generator, evaluator: HostEvaluator, budget: Budget, calls: float
    ):
        self.rng, self.evaluator, self.budget, self.calls = rng, evaluator, budget, calls
        self.dim = evaluator.event.dim
        full = int(np.clip(3 * self.dim, 32, 256))
        self._chains = int(np.clip((calls - budget.calls) / 8 / _STEPS, 4, full))
        wanted = min(_DRAWS_FOR_AN_ENTRY * self.dim**2, (calls - budget.calls) / 4 / _REFITS)
        self._draws = int(max(wanted, 16 * self._chains))

    def _fails(self, points: Points) -> np.ndarray:
        return np.asarray(self.evaluator.at(points, self.budget).failed)

    def _may_go_on(self, regions: Regions) -> bool:
        spent = self.budget.exhausted or self.budget.calls >= self.calls
        return not spent and len(regions.members) < _MOST_REGIONS

    def extended(self, regions: Regions, failures: Points) -> tuple[Regions, Points]:
        """With regions for these failures, and the failures that no calls were left to follow."""

        def poor(points: Points) -> Points:
            return points[~(regions.log_weights(points) <= regions.log_mass + _LOG_POOR)]

        pool = failures[:0]
        while len(failures := poor(failures)) + len(pool := poor(pool)) and self._may_go_on(
            regions
        ):
            if len(pool) == 0:
                starts, failures = np.split(failures, [min(_POOL, self._chains)])
                calls = _RELAXING_STEPS * max(len(starts), 4)
                pool = burnt_in(
                    self.rng, self.evaluator, starts, max(len(starts), 4), self.budget, calls
                )
                continue
            self.budget.show(f"fitting region {len(regions.members) + 1}")
            together = self._connected(pool[np.argmin(np.sum(pool**2, axis=1))], pool)
            new, pool = self._refitted(self._filled(pool[together]), regions), pool[~together]
            if new.log_mass > -math.inf:
                regions = Regions((*regions.members, new))
        return regions, np.vstack([pool, failures])

    def _connected(self, leader: np.ndarray, points: Points) -> np.ndarray:
        """The hill-valley test (Ursem, 1999): whether the way to each from the leader fails."""
        together = np.ones(len(points), bool)
        for share in _BETWEEN:
            together[together] = self._fails(leader + share * (points[together] - leader))
        return together | np.all(points == leader, axis=1)

    def _filled(self, starts: Points) -> Ellipsoid:
        """The fit to chains that spread through a region from these failures.

        Crank–Nicolson moves in all directions are held to the region's narrowest width. So every
        other move is a longer one, along some of the directions in which the chains are widest.
        """
        rng, size, kept = self.rng, _FIRST_SIZE, [starts]
        points = np.resize(starts, (self._chains, self.dim))
        for step in range(_STEPS):
            if self.budget.refuses(len(points)):
                break
            if step % _SNAPSHOT == 0:
                recent = np.vstack([*kept[1:][-2:], points])
                squares, axes = np.linalg.eigh(np.atleast_2d(np.cov(recent.T)))
                widths, axes = np.sqrt(np.clip(squares[::-1], 1e-30, 1)), axes.T[::-1]
                kept.append(points)
            sizes = np.full(points.shape, size)
            if along_some := step % 2 and self._chains > self.dim:
                last = rng.integers(self.dim, size=(len(points), 1))
                sizes = widths[last] ** rng.random(last.shape) * (np.arange(self.dim) <= last)
            own = points @ axes.T
            proposals = (
                np.sqrt(1 - sizes**2) * own + sizes * rng.standard_normal(own.shape)
            ) @ axes
            inside = self._fails(proposals)
            points = np.where(inside[:, None], proposals, points)
            size = size if along_some else float(adapted(size, inside.mean(), _GAIN))
        states = np.vstack([*kept[len(kept) // 2 + 1 :], points])
        return Ellipsoid.fitted(states, np.ones(len(states)), _SNAPSHOTS_WORTH * self._chains)

    def _refitted(self, new: Ellipsoid, known: Regions) -> Ellipsoid:
        """After cross-entropy steps on the failures that it draws and the `known` draw less."""
        best = _SNAPSHOTS_WORTH * self._chains / 2
        for _ in range(_REFITS):
            if self.budget.refuses(self._draws):
                break
            points = new.draw(self.rng, self._draws)
            if len(points := points[self._fails(points)]) == 0:
                break
            ratios = [each.log_ratio(points) for each in (new, *known.members)]
            logs = -log_sum(np.array(ratios), 0)
            log_mass = float(log_sum(logs)) - math.log(self._draws)
            logs = np.minimum(logs, np.sort(logs)[-math.isqrt(len(logs))])  # No few may decide.
            if (effective := float(effective_size(logs))) > best:
                best = effective / 2
                new = Ellipsoid.fitted(points, np.exp(logs - logs.max()), effective)
            new = dataclasses.replace(new, log_mass=log_mass)
        return new
