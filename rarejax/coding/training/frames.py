"""Frames to train on, and how hard each is for the decoder as it now stands."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...core.event import Outcome
from ...runner.budget import Budget
from ...runner.encoding import storable
from ...runner.evaluator import Evaluator
from ..decoding.weights import Weights
from ..problem import Problem
from .settings import SETTINGS


def reweighted(problem: Problem, weights: Weights) -> Problem:
    """The same code and channel, with other weights in the decoder. Nothing compiles again."""
    decoder: Any = problem.event.decoder
    event = eqx.tree_at(lambda event: event.decoder, problem.event, decoder.with_weights(weights))
    return Problem(problem.code, event)


def evaluator_of(problem: Problem) -> Evaluator:
    """One that shares its compiled decoder with `Auto`."""
    return Evaluator(problem.scored_event, problem.shared_batch)


def hardness_of(outcomes: Outcome, problem: Problem) -> Float[np.ndarray, " frames"]:
    """1 for a frame that fails to the end, and less the sooner and more surely it is decoded.

    A frame that stops early on a wrong codeword is not hard: later weights cannot help it.
    """
    used = np.minimum(outcomes.cost.work / problem.event.decoder.traits().iterations, 1)
    doubt = 1 + outcomes.score - np.ceil(outcomes.score)
    return np.where(outcomes.failed, 1, 0.5) * (used * doubt).astype(float) ** SETTINGS.hardness


@storable("TrainingFrames", ("noise", "masses", "hardness"))
@dataclasses.dataclass(frozen=True)
class Frames:
    """Noise vectors, in half precision, and how much each stands for."""

    noise: Float[np.ndarray, "frames n"]
    masses: Float[np.ndarray, " frames"]
    hardness: Float[np.ndarray, " frames"]  # When they were last decoded.

    @staticmethod
    def of(noise: np.ndarray, masses: Any, hardness: Any = 1) -> "Frames":
        zeros = np.zeros(len(noise))
        return Frames(noise.astype(np.float16), zeros + masses, zeros + hardness)

    @staticmethod
    def all_of(parts: "Iterable[Frames]") -> "Frames":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Frames(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.masses)

    def select(self, chosen: np.ndarray) -> "Frames":
        return Frames(self.noise[chosen], self.masses[chosen], self.hardness[chosen])

    def joined(self, other: "Frames") -> "Frames":
        return Frames.all_of([self, other])

    def decoded(self, problem: Problem, budget: Budget) -> "Frames":
        """With their hardness for this decoder."""
        if len(self) == 0:
            return self
        outcomes = evaluator_of(problem).at(self.noise, budget)
        return dataclasses.replace(self, hardness=hardness_of(outcomes, problem))

    def hardest(self, count: int) -> "Frames":
        """At most `count`, or as many as `most_floats` allows. Of equals, the newest stay."""
        count = min(count, SETTINGS.most_floats // self.noise.shape[1])
        return self.select(np.sort(np.argsort(self.hardness, kind="stable")[::-1][:count]))

    def candidates(self, rng: np.random.Generator, count: int) -> "Frames":
        """A weighted sample that stands for them all, and favours those that were hard."""
        favour = self.hardness + SETTINGS.relapse
        chosen = _chosen(rng, self.masses * favour, count)
        return Frames(self.noise[chosen], 1 / favour[chosen], self.hardness[chosen])

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count n"]:
        """Noise, in proportion to mass and hardness."""
        return self.noise[_chosen(rng, self.masses * (self.hardness + 1e-12), count)]


def _chosen(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling."""
    teeth = (np.arange(count) + rng.random()) / count * weights.sum()
    return np.minimum(np.searchsorted(np.cumsum(weights), teeth), len(weights) - 1)
