"""Find the failure regions of a limit state about which nothing is known."""

import itertools
import math
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Key
from scipy.special import log_ndtr

from ..auto import AbstractFinder, Settings
from ..auto.failures import WeightedFailures
from ..auto.plan import Fit
from ..core.keys import host_generator
from ..core.logspace import log_sum
from ..proposals.components import Components
from ..runner.budget import Budget
from ..runner.chains import burnt_in
from ..runner.draws import collect_failures, draws
from ..runner.evaluator import Evaluator
from .design_points import DesignPoints
from .host_evaluator import HostEvaluator
from .limit_states import Model
from .shells import TRIAL_DRAWS, fit_shell

_TIGHT = 20_000  # Under this limit on calls, the search saves wherever it can.
_SEARCH_SHARE = 0.3  # Of a limit on calls.
_GRADIENTS = 400  # For each search, if the limit allows: a hundred design points or so.

_SPREADS = (1.5, 2.0, 3.0, 4.5, 7.0)  # Of the noise, in turn.
_SHRUNK = 0.6  # In many dimensions, a region around the origin can be rare too.
_RAYS = 512  # At each spread.
_ENOUGH = 0.08  # The share of rays that must fail. Further out, a model may not run at all.
_CHAINS = 48
_PATIENCE = 4  # Starts in a row that lead to no design point of use.
_LOG_OF_USE = math.log(1e-4)  # A design point's first-order probability, over all that is known.

_MOST_CLUSTERS = 24
_FEW_INPUTS = 4  # Up to here one failure shows where its region lies.


def settings_for(dim: int, max_calls: int | None) -> Settings:
    """Small batches, since the pilot's cost goes with their size and the host has no lanes."""
    limit = max_calls or math.inf
    tight = limit < _TIGHT
    draws = 512 * min(max(2, math.ceil(dim / 64)), 16)
    return Settings(
        batch=32 if tight else 128,
        frugal=True,
        probe_work=min(1024, limit / 32),
        counting_work=min(50_000, limit / 2),
        fewest_calls=max(200, 8 * dim),
        probe_share=0.5,
        capacity=64 if dim < 32 else 128,
        tuning_draws=int(min(draws, limit / 16)),
        tuning_steps=2 if tight else 3 if dim < 50 else 4,
        planning_share=0.5 if tight else 0.35,
        least_cap=400,  # The draws that this asks for cost little beside the least splitting.
        raised_failures=0 if tight else 256,  # Under a tight limit the finder's own rays must do.
        raised_work=min(4096, limit / 16),
    )


def clusters(failures: Float[np.ndarray, "failures dim"]) -> Float[np.ndarray, "clusters dim"]:
    """The centres of groups of typical failures, starting from those nearest the origin."""
    points = np.unique(failures, axis=0).astype(float)
    dim, centres = points.shape[1], list[np.ndarray]()
    points = points[np.argsort(np.sum(points**2, axis=1))]
    left = np.ones(len(points), bool)
    while left.any() and len(centres) < _MOST_CLUSTERS:
        rest = points[left]
        centre = rest[0]
        if dim > _FEW_INPUTS:  # One point is mostly noise, so climb to the mean of those near it.
            near = np.argsort(-rest @ centre)[: max(len(rest) // 4, 1)]
            for _ in range(4):
                centre = rest[near].mean(axis=0)
                near = np.flatnonzero(rest @ centre >= 0.5 * centre @ centre)
            centre = _shrunk_mean(rest[near])
        centres.append(centre)
        reach = np.linalg.norm(centre) * (np.linalg.norm(centre) - 0.5)
        left[np.flatnonzero(left)[0]] = False
        left &= points @ centre < reach * (1 if dim <= _FEW_INPUTS else 0.6)
    return np.reshape(centres, (-1, dim))


def _shrunk_mean(points: np.ndarray) -> np.ndarray:
    mean, noise = points.mean(axis=0), np.sum(points.var(axis=0)) / len(points)
    return mean * max(1 - noise / max(mean @ mean, 1e-30), 0.3)


class DesignPointFinder(AbstractFinder):
    """Follows each mode downhill from the origin, and meets other regions by inflating the noise.

    Failures that no design point explains start a search for one. Where that fails, as at a corner
    or with only pass and fail, their clusters serve instead. Where it takes a little from every
    input, as in a shell or a long sum, one Gaussian of another width replaces them all.
    """

    def __init__(self, model: Model, max_calls: int | None):
        self.dim, self.limit = model.dim, max_calls or math.inf
        self.design_points, self._settings = DesignPoints(model), settings_for(model.dim, max_calls)
        self._replacement: Fit | None = None
        self._complete, self._has_shell = True, False

    def settings(self) -> Settings:
        return self._settings

    @property
    def complete(self) -> bool:
        return self._complete

    @property
    def is_grounded(self) -> bool:
        """Whether the mixture rests on more than the centres of some failures."""
        return self._has_shell or len(self.design_points.points) > 0

    def memory(self) -> Any:
        return self.design_points.points, self._complete, self._has_shell

    def restore(self, memory: Any) -> None:
        if memory is not None:
            self.design_points.points, self._complete, *shell = memory
            self._has_shell = all(shell)  # Earlier releases did not record it.

    def replacement(self) -> Fit | None:
        """A shell that the last search found better than all other components. It is given once."""
        found, self._replacement = self._replacement, None
        return found

    def _allow(self, calls: float) -> None:
        self.design_points.allowance = min(calls, _GRADIENTS * (self.dim + 1))

    def find(self, key: Key[Array, ""], evaluator: Evaluator, budget: Budget) -> Components:
        rng, search, tight = host_generator(key), self.design_points, self.limit < _TIGHT
        budget.show("searching for design points")
        search.points, self._replacement, self._complete = search.points[:0], None, True
        self._has_shell = False
        self._allow(_SEARCH_SHARE * self.limit / 2)
        search.from_origin(budget)
        known = Components.at(search.points)
        if tight:  # Too few calls for `Auto` to follow up failures by chains. Gradients must do.
            evaluator = HostEvaluator(evaluator.event, evaluator.batch)  # type: ignore[arg-type]
        failures = self._outer_failures(rng, evaluator, budget)
        failures = failures[~search.explain(failures)]
        if not (tight and len(known)):
            typical = self._typical(rng, evaluator, budget, failures)
            return known.joined(self.find_near(key, evaluator, budget, typical, known))
        lost = self._follow(failures, float(log_sum(known.log_masses)), budget, corners=False)
        self._complete = search.affordable(budget)
        centres = clusters(self._typical(rng, evaluator, budget, lost))
        return Components.at(np.vstack([search.points, centres]))

    def find_near(
        self,
        key: Key[Array, ""],
        evaluator: Evaluator,
        budget: Budget,
        failures: np.ndarray,
        known: Components,
    ) -> Components:
        """New components for typical failures."""
        failures = failures.astype(float)
        search, count = self.design_points, len(self.design_points.points)
        log_known = float(log_sum(known.log_masses)) if len(known) else -math.inf
        keys = (jr.fold_in(key, number) for number in itertools.count())

        def trial(parts: Components) -> WeightedFailures:
            mixture = parts.mixture(self._settings.capacity, self._settings.exploring)
            stream = draws(next(keys), evaluator, mixture, 0, TRIAL_DRAWS // evaluator.batch)
            seen = collect_failures(stream, len(parts), budget)
            return WeightedFailures(seen.points, seen.log_weights - math.log(TRIAL_DRAWS))

        may_be_shell = self.limit >= _TIGHT and not budget.exhausted
        shell, log_shell = (may_be_shell and fit_shell(failures, trial)) or (None, -math.inf)
        left = self._follow(failures, max(log_known, log_shell), budget)
        points = search.points[count:]
        useful = log_ndtr(-np.linalg.norm(points, axis=1)) > log_known + _LOG_OF_USE
        new = Components.at(np.vstack([points[useful], clusters(left)]))
        rivals = known.joined(new).heaviest(self._settings.capacity)
        if shell is None or (len(rivals) and trial(rivals).log_least > log_shell):
            return new
        self._replacement, self._has_shell = shell, True
        return shell.components

    def explain(self, failures: np.ndarray, budget: Budget) -> None:
        """Seek the design points of an event that needs no mixture, for a part of its calls."""
        calls = max(budget.calls / 4, 8 * (self.dim + 1))
        self._allow(calls)
        self.design_points.from_origin(budget)
        self._follow(failures, -math.inf, budget, calls=calls)

    def _outer_failures(
        self, rng: np.random.Generator, evaluator: Evaluator, budget: Budget
    ) -> np.ndarray:
        """Failures under wider and wider noise, mildest first. No slope has to lead to them."""
        count, found = int(min(_RAYS, self.limit / 32)), [np.zeros((0, self.dim))]
        for spread in (*_SPREADS, _SHRUNK):
            if budget.refuses(count):
                break
            points = spread * rng.standard_normal((count, self.dim))
            found.append(points[evaluator.at(points, budget).failed])
            if len(found[-1]) >= max(_ENOUGH * count, min(16, count / 4)):
                break
        return np.concatenate(found)

    def _typical(
        self, rng: np.random.Generator, evaluator: Evaluator, budget: Budget, failures: np.ndarray
    ) -> np.ndarray:
        calls = _SEARCH_SHARE * self.limit / 2
        chains = int(np.clip(calls / 64, 4, _CHAINS * (1 + (self.dim >= 32))))
        return burnt_in(rng, evaluator, failures, chains, budget, calls)

    def _follow(
        self,
        failures: np.ndarray,
        log_mass: float,
        budget: Budget,
        corners: bool = True,
        calls: float = math.inf,
    ) -> np.ndarray:
        """Seek the failures' design points, and return those that remain unexplained.

        Without `corners`, a failure that leads to a design point counts as explained by it.
        """
        search, misses, led = self.design_points, 0, np.zeros(len(failures), bool)
        self._allow(min(calls, _SEARCH_SHARE * self.limit / 2))
        for i, failure in enumerate(failures):
            if misses >= _PATIENCE or not search.affordable(budget):
                break
            if not search.explain(failure[None])[0]:
                count, point = len(search.points), search.from_start(failure, budget)
                led[i], new = point is not None, len(search.points) > count
                log_own = log_ndtr(-np.linalg.norm(search.points[-1])) if new else -math.inf
                misses = 0 if log_own > log_mass + _LOG_OF_USE else misses + 1
        if not corners and misses >= _PATIENCE and led.sum() >= _PATIENCE:
            led[i:] = True  # Start after start has led to what is known.
        return failures[~search.explain(failures) & (corners | ~led)]
