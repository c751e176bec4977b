"""Frames to train on, and how hard each is for the decoder as it now stands."""

import dataclasses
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


def hardness(outcomes: Outcome, problem: Problem) -> Float[np.ndarray, " frames"]:
    """1 for a frame that fails to the end, and less the sooner and more surely it is decoded.

    A frame that stops early on a wrong codeword is not hard: later weights cannot help it.
    """
    used = np.minimum(outcomes.cost.work / problem.event.decoder.traits().iterations, 1)
    doubt = 1 + outcomes.score - np.ceil(outcomes.score)
    return np.where(outcomes.failed, 1, 0.5) * (used * doubt).astype(float) ** SETTINGS.hardness


@storable("TrainingFrames", ("noise", "masses"))
@dataclasses.dataclass(frozen=True)
class Frames:
    """Noise vectors, in half precision, and how much each stands for."""

    noise: Float[np.ndarray, "frames n"]
    masses: Float[np.ndarray, " frames"]

    @staticmethod
    def of(noise: np.ndarray, masses: Any) -> "Frames":
        return Frames(noise.astype(np.float16), np.zeros(len(noise)) + masses)

    def __len__(self) -> int:
        return len(self.masses)

    def joined(self, *others: "Frames") -> "Frames":
        parts = self, *others
        noise = np.concatenate([part.noise for part in parts])
        return Frames(noise, np.concatenate([part.masses for part in parts]))

    def hardness(self, problem: Problem, budget: Budget) -> Float[np.ndarray, " frames"]:
        if len(self) == 0:
            return np.zeros(0)
        return hardness(evaluator_of(problem).at(self.noise, budget), problem)

    def hardest(self, hardness: Float[np.ndarray, " frames"], count: int) -> "Frames":
        """At most `count`, or as many as `most_floats` allows. Of equals, the newest stay."""
        count = min(count, SETTINGS.most_floats // self.noise.shape[1])
        kept = np.sort(np.argsort(hardness, kind="stable")[::-1][:count])
        return Frames(self.noise[kept], self.masses[kept])
