"""Failures of the first stage: the only frames that the trained iterations ever see.

That stage never changes, so Markov chains that stay among its failures give fresh ones in their
true proportions for as long as training lasts. A search finds only what the present weights get
wrong, and steps on those frames alone undo what had mended the others.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...auto.method import Auto
from ...auto.plan import Plan
from ...core.keys import host_generator
from ...kernels.crank_nicolson import mixed_steps
from ...runner.budget import Budget
from ...runner.chains import adaptive_chains
from ...runner.draws import draws
from ...runner.encoding import storable
from ...runner.evaluator import real
from ..decoding.weights import Weights
from ..problem import Problem
from ..search.pattern_finder import PatternFinder
from .frames import Frames, evaluator_of, hardness_of, reweighted
from .parameters import first_stage
from .settings import SETTINGS


def first_stage_of(problem: Problem, weights: Weights) -> Problem:
    """The decoder that gives up where the trained iterations begin."""
    event = reweighted(problem, weights).event
    decoder = event.decoder.limited(jnp.asarray(first_stage(weights.iterations)))
    return Problem(problem.code, eqx.tree_at(lambda event: event.decoder, event, decoder))


def _covered(
    key: Array, rng: np.random.Generator, auto: Auto, plan: Plan, calls: float, budget: Budget
) -> Frames:
    """Failures whose masses add up to that part. Each batch is thinned to a few of one mass."""
    size, mixture = auto.evaluator.batch, plan.mixture(auto.settings)
    batches, parts = math.ceil(calls / size), [Frames.of(np.zeros((0, auto.event.dim)), 0)]
    kept = math.ceil(2 * SETTINGS.chains / batches)
    for batch in draws(key, auto.evaluator, mixture, 0, batches):
        assert batch.points is not None
        budget.charge(batch.outcomes.cost)
        if (hit := batch.outcomes.failed & (batch.log_weights <= plan.log_cap)).any():
            masses = np.exp(batch.log_weights[hit], dtype=float) / (batches * size)
            noise = Frames.of(batch.points[hit], masses).draw(rng, kept)
            parts.append(Frames.of(noise, masses.sum() / kept))
        if budget.exhausted:
            break
    return Frames.all_of(parts)


def _remainder(key: Array, auto: Auto, plan: Plan, calls: float, budget: Budget) -> Frames:
    """The same from splitting, with one population in each batch."""
    parts, count = [Frames.of(np.zeros((0, auto.event.dim)), 0)], 0
    for batch in auto.populations(key, plan, auto.evaluator.batch, budget):
        budget.charge(batch.estimate)
        parts.append(Frames.of(batch.failures, batch.estimate.value / max(len(batch.failures), 1)))
        calls, count = calls - batch.estimate.calls, count + 1
        if calls <= 0:
            break
    frames = Frames.all_of(parts)
    return dataclasses.replace(frames, masses=frames.masses / max(count, 1))


@storable("TrainingSurvivors", ("frames", "rate", "step_scale"))
@dataclasses.dataclass(frozen=True)
class Survivors:
    """Frames that outlast the first stage, all of one weight."""

    frames: Frames  # The chains' states.
    rate: float = 0.0  # Of the first stage, roughly.
    step_scale: float = 0.3

    @staticmethod
    def sampled(
        key: Key[Array, ""], first: Problem, finder: PatternFinder, steps: int, budget: Budget
    ) -> "Survivors":
        """A start for each chain, by resampling the two parts of `Auto`, for rounds of `steps`.

        A chain seldom leaves its trapping set, so these must be many and nearly independent.
        """
        find_key, plan_key, draw_key, climb_key, sample_key = jr.split(key, 5)
        auto, rng = Auto(first.scored_event, finder), host_generator(sample_key)
        plan = auto.plan(plan_key, auto.find(find_key, budget), budget)
        calls = min(SETTINGS.first_work / first.frame_cost, SETTINGS.first_draws * steps)
        share = np.clip(plan.remainder_share, *SETTINGS.remainder_shares)
        budget.show("drawing the first stage's failures")
        parts = [_remainder(climb_key, auto, plan, share * calls, budget)]
        if len(plan.components):
            parts.append(_covered(draw_key, rng, auto, plan, (1 - share) * calls, budget))
        pool = Frames.all_of(parts)
        if (rate := float(pool.masses.sum())) == 0:
            return Survivors(pool.select(np.arange(0)))
        chains = max(min(SETTINGS.chains, SETTINGS.most_floats // first.code.n), 1)
        return Survivors(Frames.of(rng.permutation(pool.draw(rng, chains)), 1), rate)

    def renewed(
        self, key: Key[Array, ""], first: Problem, whole: Problem, budget: Budget
    ) -> tuple["Survivors", int]:
        """New frames from these, and how many of them the `whole` decoder fails on."""
        if len(self.frames) == 0:
            return self, 0
        noise, step_scale = adaptive_chains(
            host_generator(key),
            evaluator_of(first),
            real(self.frames.noise),
            self.step_scale,
            budget,
            steps=SETTINGS.moves,
            gain=1.0,
            spread=float(mixed_steps().spread),
        )
        outcomes = evaluator_of(whole).at(noise, budget)
        frames = Frames.of(noise, 1, hardness_of(outcomes, whole))
        return Survivors(frames, self.rate, float(step_scale)), int(outcomes.failed.sum())
