"""`--method splitting`: multilevel splitting on the decoder's score (Au and Beck, 2001)."""

from collections.abc import Iterator

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Key

from ...core.estimate import Estimate
from ...core.event_paths import ScoreLevels
from ...core.ladder import Ladder
from ...estimators.particles import ParticleSampler
from ...kernels.crank_nicolson import mixed_steps
from ...runner.budget import Budget
from ...runner.gather import gather_resumably
from ...runner.particles import populations
from ...runner.pilot import LOG_FLOOR, tune_ladder
from ..problem import Problem
from ..results.error_rate import Findings
from .ladders import affordable_size, stage_rows


def by_splitting(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    pilot_key, key = jr.split(key)
    path = ScoreLevels(problem.scored_event)

    def plan() -> tuple[Ladder, int]:
        size = affordable_size(problem.frames_for(1e8, 256, 4096), 4000, 16, budget)
        pilot = tune_ladder(
            pilot_key,
            path,
            mixed_steps(),
            budget,
            num_particles=size,
            max_steps=16,
            log_floor=LOG_FLOOR,
        )
        return pilot.ladder, size

    ladder, size = budget.remembered("ladder", plan)
    sampler = ParticleSampler(path, mixed_steps(), ladder, jnp.ones(()))

    def stream(count: int, _: Estimate) -> Iterator[Estimate]:
        return (estimate for estimate, _ in populations(key, sampler, budget, size, count))

    fer = gather_resumably("splitting", stream, budget)
    return Findings("splitting", fer, stage_rows(fer, ladder))
