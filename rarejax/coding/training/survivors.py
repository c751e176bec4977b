"""Failures of the first stage: the only frames that the trained iterations ever see.

That stage never changes, so Markov chains that stay among its failures give fresh ones in their
true proportions for as long as training lasts. A search finds only what the present weights get
wrong, and steps on those frames alone undo what had mended the others.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Key

from ...estimators.waste_free import proposals
from ...kernels.crank_nicolson import mixed_steps
from ...runner.budget import Budget
from ...runner.encoding import storable
from ...runner.evaluator import real
from ..decoding.weights import Weights
from ..problem import Problem
from .frames import Frames, evaluator_of, hardness_of, reweighted
from .parameters import first_stage
from .settings import SETTINGS

_ACCEPTANCE = 0.3  # Of the chains' proposals, as in splitting.


def first_stage_of(problem: Problem, weights: Weights) -> Problem:
    """The decoder that gives up where the trained iterations begin."""
    event = reweighted(problem, weights).event
    decoder = event.decoder.limited(jnp.asarray(first_stage(weights.iterations)))
    return Problem(problem.code, eqx.tree_at(lambda event: event.decoder, event, decoder))


@eqx.filter_jit
def _proposed(key: Array, step_scale: Any, positions: Any) -> Float[Array, "chains n"]:
    return proposals(mixed_steps().rescaled(step_scale), key, positions)


@storable("TrainingSurvivors", ("frames", "rate", "step_scale"))
@dataclasses.dataclass(frozen=True)
class Survivors:
    """Frames that outlast the first stage, all of one weight."""

    frames: Frames  # The chains' states at each look, the latest last.
    rate: float = 0.0  # Of the first stage, roughly.
    step_scale: float = 0.3

    def renewed(
        self, key: Key[Array, ""], first: Problem, whole: Problem, budget: Budget
    ) -> tuple["Survivors", int]:
        """New frames from these, and how many of them the `whole` decoder fails on."""
        if len(self.frames) == 0:
            return self, 0
        room = SETTINGS.most_floats // (SETTINGS.looks * first.code.n)
        states = real(self.frames.noise[-max(min(SETTINGS.chains, room), 1) :])
        evaluator, step_scale, seen = evaluator_of(first), self.step_scale, []
        for look_key in jr.split(key, SETTINGS.looks):
            for step_key in jr.split(look_key, SETTINGS.moves_between_looks):
                proposed = np.asarray(_proposed(step_key, real(step_scale), states))
                stays = evaluator.at(proposed, budget).failed
                states = np.where(stays[:, None], proposed, states)
                step_scale = min(step_scale * math.exp(stays.mean() - _ACCEPTANCE), 1)
            seen.append(states)
            if budget.exhausted:
                break
        noise = np.concatenate(seen)
        outcomes = evaluator_of(whole).at(noise, budget)
        frames = Frames.of(noise, 1, hardness_of(outcomes, whole))
        return Survivors(frames, self.rate, step_scale), int(outcomes.failed.sum())
