"""`--method lis`: linked importance sampling (Neal, 2005) along the path that scales the noise."""

import dataclasses
import math
from collections.abc import Sequence

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...core.event_paths import NoiseScaling
from ...core.ladder import Ladder
from ...estimators.bridges import Bridge
from ...estimators.linked_runs import LinkedSampler
from ...kernels.crank_nicolson import CrankNicolson
from ...kernels.repeat import Repeat
from ...runner.budget import Budget
from ...runner.devices import workers
from ...runner.gather import gather_resumably
from ...runner.linked import begun_deep, compiling_meanwhile, linked_estimates, with_lengths
from ...runner.pilot import LOG_FLOOR, tune_ladder
from ..problem import Problem, cores_in_a_worker
from ..results.error_rate import Findings
from .ladders import affordable_size, stage_rows
from .word_steps import kernel_for

_NOMINAL_PACE = 2e8  # Updates of an edge in a second on one core, on the low side.
_PIECE = 1e9  # Updates of an edge on one core between two checkpoints: a few seconds.


@dataclasses.dataclass(frozen=True)
class LinkedOptions:
    """Settings of LIS in Neal's terms. A pilot chooses those that are left out.

    Args:
        etas: Rising to 1. Stage η holds the noise that fails when divided by η. Stage 0 is implied.
        omegas: The step size at each η, or one for all.
        lengths: Transitions at each η, or one for all. Stage 0 may come first, or takes the next's.
        updates: Metropolis updates in one transition.
    """

    etas: Sequence[float] | None = None
    omegas: Sequence[float] | None = None
    lengths: Sequence[int] | None = None
    updates: int = 6
    bridge: Bridge = "geometric"

    def __post_init__(self) -> None:
        etas, omegas, lengths = self.etas, self.omegas, self.lengths
        if etas is not None and not (np.all(np.diff([0, *etas]) > 0) and list(etas)[-1:] == [1]):
            raise ValueError(f"The values of η are {list(etas)}. They must rise from above 0 to 1.")
        if omegas is not None and not all(0 < omega <= 1 for omega in omegas):
            raise ValueError(f"The values of ω are {list(omegas)}. They must lie in (0, 1].")
        if self.updates < 1 or (lengths is not None and min(lengths, default=0) < 1):
            raise ValueError("Chain lengths and the number of updates must be at least 1.")
        stages = 1 if etas is None else len(etas)
        for name, values, extra in (("ω", omegas, 0), ("chain lengths", lengths, etas is not None)):
            if values is not None and len(values) not in (1, stages, stages + extra):
                raise ValueError(
                    f"There are {len(values)} {name} for {0 if etas is None else stages} given "
                    "values of η. Give one, or one for each η."
                )


def _affordable(problem: Problem, budget: Budget) -> float:
    """The calls that fit in the limits, at a nominal pace: the clock must not shape a plan."""
    # The pilot's calls are nearly all at the edge of failure, and about twice as dear as the runs'.
    iterations = budget.work / max(budget.calls, 1) / 2
    call = iterations * problem.iteration_cost + problem.noise_cost
    pace = _NOMINAL_PACE * workers() * cores_in_a_worker() / call
    return min(budget.calls_left, (budget.max_seconds or math.inf) * pace)


def linked_ladder(
    key: Key[Array, ""], problem: Problem, budget: Budget, options: LinkedOptions, runs: int
) -> Ladder:
    """The ladder for these options, sized so that `runs` runs fit in the budget."""
    path = NoiseScaling(problem.event)
    etas = None if options.etas is None else np.array([0, *options.etas], float)
    if etas is not None and options.omegas is not None and options.lengths is not None:
        ladder = Ladder(etas)
    else:
        size = affordable_size(problem.frames_for(4e7, 128, 1024), 2000, 16, budget)
        ladder = tune_ladder(
            key, path, kernel_for(problem.event), budget, num_particles=size, survival=0.2,
            max_steps=32, log_floor=LOG_FLOOR,
        ).ladder  # fmt: skip
        ladder = ladder if etas is None else ladder.interpolated(etas)
        # A variance near 2 is cheapest. A target that one batch would overshoot allows more.
        variance = min(max(runs * budget.rel_error**2 / 3, 2), 4)
        plan = begun_deep if etas is None and options.lengths is None else with_lengths
        ladder = plan(ladder, options.updates, variance, 0.8 * _affordable(problem, budget) / runs)

    def per_stage(values: Sequence[float]) -> np.ndarray:
        return np.pad(values, (int(ladder.size) - len(values), 0), mode="edge")

    if options.lengths is not None:
        ladder = ladder.replace(steps=per_stage(options.lengths))
    if options.omegas is not None:
        ladder = ladder.replace(step_scales=per_stage(options.omegas))
    return ladder


def linked_sampler(problem: Problem, ladder: Ladder, options: LinkedOptions) -> LinkedSampler:
    kernel = kernel_for(problem.event, None if options.omegas is None else CrankNicolson())
    step = Repeat(kernel, options.updates)
    return LinkedSampler(NoiseScaling(problem.event), step, ladder, options.bridge)


def by_linking(
    key: Key[Array, ""], problem: Problem, budget: Budget, options: LinkedOptions
) -> Findings:
    pilot_key, key = jr.split(key)
    most = problem.frames_for(2e6, 128, 256)

    def plan() -> tuple[Ladder, int]:
        size = affordable_size(most, 2e4, 8, budget)
        with compiling_meanwhile(key, linked_sampler(problem, Ladder([0, 1]), options), size):
            return linked_ladder(pilot_key, problem, budget, options, size * workers()), size

    ladder, size = budget.remembered("ladder", plan)
    if size > most:  # Memory ran out, or the plan was made on a larger device.
        size = most  # For good, since batches are numbered by their size.
        budget.checkpoint(ladder=(ladder, size))
    sampler = linked_sampler(problem, ladder, options)
    piece = _PIECE * cores_in_a_worker() / (size * (options.updates + 2) * problem.frame_cost)
    piece = int(max(min(piece, (budget.max_calls or math.inf) / (400 * size)), 1))
    fer = gather_resumably(
        "lis",
        lambda _, total: linked_estimates(
            key, sampler, budget, size, piece, total.replicas // size
        ),
        budget,
    )
    return Findings("lis", fer, stage_rows(fer, ladder))
