"""A limit state's inputs as a noise with a level, and its failures as a test for `smc`."""

import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key
from scipy.special import ndtr, ndtri

from ..core.estimate import Estimate
from ..core.faults import FaultNoise
from ..core.keys import host_generator
from ..core.marginals import Constant, Discrete
from ..core.noise_levels import AbstractNoise, NormalNoise
from ..core.status import Objection
from ..runner import smc
from ..runner.budget import Budget
from ..runner.descent import HostTest
from ..runner.fault_sets import Rows, cancelled
from ..runner.journal import Journal
from .ellipsoids import Points
from .host_evaluator import HostEvaluator
from .inputs import Inputs
from .samples import Sample

_FEWEST_FAULTS, _RARE = 8, 0.1  # Inputs with two values, and the mean chance of the rarer ones.
_LOOKUPS_FOR_A_CALL = 64  # A verdict from memory is no call, but a run must end some time.
_REMEMBERED, _FEW_FAULTS = 2**20, 16  # Verdicts at most, for lists that are short enough to recur.
_CALLS_FOR_A_PARTICLE = 25_000  # In the fewest populations, over a dozen levels.
_FEWEST_PARTICLES, _KEPT = 16, 8


class DenseInputs:
    """The level multiplies the inputs' standard normals.

    Args:
        counts: Which failures count. By default all do.
    """

    def __init__(
        self, evaluator: HostEvaluator, counts: Callable[[Points], np.ndarray] | None = None
    ):
        self.evaluator, self._counts = evaluator, counts
        self.noise: AbstractNoise = NormalNoise(evaluator.event.dim)

    def fails(self, seen: Any) -> np.ndarray:
        """NaN counts as a failure, so that chains follow it to the true noise if it matters."""
        points, chosen = np.asarray(seen, float), np.ones(len(seen), bool)
        if self._counts is not None:
            chosen = self._counts(points)
        chosen[chosen] = self.evaluator.unsafe(points[chosen])
        return chosen

    def points(self, rng: np.random.Generator, leaves: list[np.ndarray]) -> Points:
        """The standard normals of states at level 1."""
        return leaves[0].astype(float)


class SparseInputs(DenseInputs):
    """Inputs with two values each. The rarer is a fault, and the level multiplies its rate."""

    def __init__(self, evaluator: HostEvaluator, budget: Budget):
        inputs, self.evaluator, self._budget = evaluator.model.inputs, evaluator, budget
        self._places, edges = _edges(inputs)
        self._sides, self.chances = np.where(edges < 0, -1, 1), ndtr(-np.abs(edges))
        self.noise = FaultNoise(self.chances)
        self._verdicts: dict[bytes, bool] = {}
        self._lookups = 0

    @staticmethod
    def suit(inputs: Inputs) -> bool:
        """Whether the inputs are many, independent, and each seldom off its usual one of two."""
        places, edges = _edges(inputs)
        constants = sum(isinstance(each, Constant) for each in inputs.marginals)
        whole = len(places) + constants == inputs.dim == len(inputs.independent)
        return whole and len(places) >= _FEWEST_FAULTS and np.mean(ndtr(-np.abs(edges))) <= _RARE

    def _normals(self, rows: Rows, quantiles: Any = 0.5) -> Points:
        """Normals that give these faults, at some quantiles of the ranges that do."""
        occur = np.zeros((len(rows), len(self.chances) + 1), bool)
        np.put_along_axis(occur, rows, True, axis=1)
        tails = quantiles * self.chances, 1 - quantiles * (1 - self.chances)
        points = np.zeros((len(rows), self.evaluator.event.dim))
        points[:, self._places] = np.where(occur[:, :-1], *(-self._sides * ndtri(x) for x in tails))
        return points

    def fails(self, seen: Any) -> np.ndarray:
        """Short lists come again and again, so their verdicts are remembered."""
        rows, known = cancelled(np.asarray(seen, np.int32)), self._verdicts
        keys = [row.tobytes().rstrip(b"\xff") for row in rows]
        self._lookups += len(rows)
        if self._lookups > _LOOKUPS_FOR_A_CALL * (self._budget.max_calls or math.inf):
            self._budget.refuses(sys.maxsize)
        new = {key: number for number, key in enumerate(keys) if key not in known}
        verdicts = self.evaluator.unsafe(self._normals(rows[list(new.values())])).tolist()
        fresh = dict(zip(new, verdicts, strict=True))
        if len(known) < _REMEMBERED:
            known.update((key, x) for key, x in fresh.items() if len(key) <= 4 * _FEW_FAULTS)
        return np.array([fresh[key] if key in fresh else known[key] for key in keys], bool)

    def points(self, rng: np.random.Generator, leaves: list[np.ndarray]) -> Points:
        coins = np.where(leaves[1], np.flatnonzero(self.chances == 0.5), -1)
        return self.points_of(rng, np.hstack([leaves[0], coins]))

    def points_of(self, rng: np.random.Generator, rows: Rows) -> Points:
        quantiles = rng.uniform(1e-12, 1, (len(rows), len(self.chances)))
        return self._normals(cancelled(rows), quantiles)


def _edges(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The places of the inputs that have two values, and the normal at which each changes."""
    places = [
        place
        for place, marginal in enumerate(inputs.marginals)
        if isinstance(marginal, Discrete) and len(marginal.atoms) == 2
    ]
    return np.array(places, int), np.array([inputs.marginals[i].edges[1] for i in places])  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True)
class Descent:
    """`smc` on these inputs, and the failures at the true noise that it hands back."""

    inputs: DenseInputs
    test: Callable[[Any], np.ndarray]
    first: tuple[float, float] | None = None

    def model(self, budget: Budget) -> smc.Model:
        """Under a limit on calls the populations are small, so that enough of them can finish."""
        affordable = min(budget.calls_left / _CALLS_FOR_A_PARTICLE, smc.Model.particles)
        particles = 2 ** int(math.log2(max(affordable, _FEWEST_PARTICLES)))
        test = HostTest(self.test)
        return smc.Model(
            self.inputs.noise,
            test,
            particles=particles,
            first=self.first,
            kept=_KEPT,
            least_lanes=4 * particles,
        )

    def run(self, key: Key[Array, ""], budget: Budget) -> tuple[Estimate, Sample]:
        found, evaluator = smc.descend(key, self.model(budget), budget), self.inputs.evaluator
        budget.charge(Estimate.nothing())
        (estimate,), alive = found.estimates, np.flatnonzero(found.log_weights > -np.inf)
        points = np.zeros((0, evaluator.event.dim))
        if len(alive):
            points = self.inputs.points(host_generator(key), [x[alive] for x in found.failures])
        if evaluator.saw_nan:
            evaluator.counted(points, budget)
            estimate = estimate.objecting(Objection.NAN, budget.saw_nan)
        return estimate, Sample(points, np.exp(found.log_weights[alive]), alive // _KEPT)

    def samples(self, first: Sample, key: Key[Array, ""], budget: Budget) -> Iterator[Sample]:
        """That of a finished run, and then those of further runs, with weights on one scale."""
        sample, total = first, first.weights.sum()
        while len(sample.weights) and not budget.exhausted:
            yield sample._replace(weights=sample.weights / total)
            key, budget.journal = jr.fold_in(key, 1), Journal()
            sample = self.run(key, budget)[1]
