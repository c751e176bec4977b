"""Find the failure regions of an event about which nothing is known."""

import math

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..auto import AbstractFinder, Settings
from ..core.noise import normal
from ..proposals.components import Components
from ..runner.budget import Budget
from ..runner.evaluator import Evaluator

_RAYS = 256
_SCALES = (1.5, 2.0, 2.0, 3.0, 3.0, 4.5, 4.5, 7.0)
_MOST_REGIONS = 24
_MANY_DIMENSIONS = 30
_DIFFERENCE, _MOST_DIFFERENCES = 0.05, 5000


def outer_failures(key: Key[Array, ""], evaluator: Evaluator, budget: Budget) -> np.ndarray:
    """Failures under inflated noise, each pulled in along its ray to the edge of the event.

    This finds regions to which the limit state's slope does not lead. In many dimensions a ray
    points mostly nowhere, so the points are then only as good as their mean.
    """

    def fails(points: np.ndarray) -> np.ndarray:
        return np.asarray(evaluator.at(points, budget).failed)

    event = evaluator.event
    rays = np.asarray(normal(jr.fold_in(key, 0), (len(_SCALES), _RAYS, event.dim)))
    batches = [scale * batch for scale, batch in zip(_SCALES, rays, strict=True)]
    found = np.concatenate([batch[fails(batch)] for batch in batches])
    if len(found) == 0 or budget.exhausted:
        return found
    points = np.resize(found, (2, _RAYS, event.dim))  # The first are from the mildest noise.
    for batch in points:
        low, high = np.zeros((_RAYS, 1)), np.ones((_RAYS, 1))
        for _ in range(5):
            middle = (low + high) / 2
            failing = fails(middle * batch)[:, None]
            low, high = np.where(failing, low, middle), np.where(failing, middle, high)
        batch *= high
    return points.reshape(-1, event.dim)[: len(found)]


def design_points(evaluator: Evaluator, starts: np.ndarray, budget: Budget) -> Components:
    """The nearest points of the event's edge that Hasofer and Lind's iteration reaches.

    In many dimensions a mean of failures is mostly noise, while a gradient, here by differences,
    gives a smooth limit state's direction at once. A start that does not settle is dropped.
    """

    def scores(points: np.ndarray) -> np.ndarray:
        return np.asarray(evaluator.at(points, budget).score, float)

    event = evaluator.event
    found: list[np.ndarray] = []
    for point in starts:
        for _ in range(0 if budget.calls_spent > 0.2 or event.dim > _MOST_DIFFERENCES else 8):
            here, *around = scores(point + np.vstack([0 * point, _DIFFERENCE * np.eye(event.dim)]))
            with np.errstate(all="ignore"):
                slope = (np.array(around) - here) / _DIFFERENCE
                old, point = point, slope * (slope @ point - here) / (slope @ slope)
            if not (np.linalg.norm(point) < 40 and slope @ point > 0):
                break
            if np.linalg.norm(point - old) < 0.5:
                found += [point] * all(np.linalg.norm(point - other) > 1 for other in found)
                break
    return Components.at(np.reshape(found, (-1, event.dim)))


def no_components(dim: int) -> Components:
    return Components.at(np.zeros((0, dim)))


def components_at(failures: np.ndarray) -> Components:
    """A component for each cluster of failures, starting from those nearest the origin."""
    points = np.unique(failures, axis=0).astype(float)
    dim = points.shape[1]
    means: list[np.ndarray] = []
    points = points[np.argsort(np.sum(points**2, axis=1))]
    left = np.ones(len(points), bool)
    while left.any() and len(means) < (_MOST_REGIONS if dim < 50 else 4):
        rest = points[left]
        centre = rest[0]
        if dim > 4:  # One point is mostly noise, so climb to the mean of the points on its side.
            near = np.argsort(-rest @ centre)[: max(len(rest) // 4, 1)]
            for _ in range(4):
                centre = rest[near].mean(axis=0)
                near = np.flatnonzero(rest @ centre >= 0.5 * centre @ centre)
            noise = np.sum(rest[near].var(axis=0)) / len(near)
            centre = centre * max(1 - noise / max(centre @ centre, 1e-30), 0.3)
        means.append(centre)
        reach = np.linalg.norm(centre) * (np.linalg.norm(centre) - 0.5)
        explained = points @ centre >= reach * (1 if dim <= 4 else 0.6)
        left[np.flatnonzero(left)[0]] = False
        left &= ~explained
    return Components.at(np.array(means))


class DesignPointFinder(AbstractFinder):
    """Clusters of failures under inflated noise, and in many dimensions design points."""

    def __init__(self, dim: int):
        self.dim = dim

    def find(self, key: Key[Array, ""], evaluator: Evaluator, budget: Budget) -> Components:
        failures = outer_failures(key, evaluator, budget)
        return self.find_near(key, evaluator, budget, failures, no_components(self.dim))

    def find_near(
        self,
        key: Key[Array, ""],
        evaluator: Evaluator,
        budget: Budget,
        failures: np.ndarray,
        known: Components,
    ) -> Components:
        parts = components_at(failures) if len(failures) else no_components(self.dim)
        if self.dim < _MANY_DIMENSIONS:
            return parts
        starts = parts.shifts if len(known) else np.vstack([np.zeros(self.dim), parts.shifts])
        return parts.joined(design_points(evaluator, starts, budget))

    def settings(self) -> Settings:
        return Settings(
            batch=_RAYS,
            tuning_draws=1024 * max(2, math.ceil(self.dim / 64)),
            tuning_steps=3 if self.dim < 50 else 5,
        )
