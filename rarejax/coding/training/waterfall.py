"""The waterfall that training must keep: its noise level, its yardstick and its hard frames."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Key

from ...core.keys import host_generator
from ...runner.budget import Budget
from ..channels.operating_point import Sweep
from ..decoding.weights import Weights
from ..problem import Problem
from .frames import Frames, evaluator_of, hardness_of, reweighted
from .parameters import with_single_scale
from .settings import SETTINGS

_DRAWS = 1024  # At a time, and for one look at a level.
_KEPT = 1024  # Hard frames for a round: its failures, and those that came close.
# A quarter of a decibel, or about as much, after which a waterfall's rate has grown a few times.
_NOISIER: dict[str | None, Callable[[float], float]] = {
    "ebn0_db": lambda db: db - 0.25,
    "esn0_db": lambda db: db - 0.25,
    "sigma": lambda sigma: 1.03 * sigma,
    "crossover": lambda p: p + 0.1 * p * (1 - 2 * p),
    "erasure": lambda p: p + 0.1 * p * (1 - p),
}
_MOST_LEVELS = 400
_FINALISTS = 3  # Scales that get a full count. Near the best one, the rate is flat.


def count_waterfall(
    key: Key[Array, ""], problem: Problem, budget: Budget, most: int = SETTINGS.most_draws
) -> tuple[float, Frames]:
    """The frame error rate by plain simulation, and the hardest of its frames."""
    rng, evaluator, n = host_generator(key), evaluator_of(problem), problem.code.n
    frames, failures, drawn = Frames.of(np.zeros((0, n)), 1), 0, 0
    while drawn == 0 or (
        drawn < most and failures < SETTINGS.waterfall_failures and not budget.exhausted
    ):
        noise = rng.standard_normal((_DRAWS, n), np.float32)
        outcomes = evaluator.at(noise, budget)
        failures, drawn = failures + int(outcomes.failed.sum()), drawn + _DRAWS
        new = Frames.of(noise, 1, hardness_of(outcomes, problem))
        frames = frames.joined(new.hardest(_DRAWS // 4))
    return failures / drawn, frames.hardest(_KEPT)


def find_level(
    key: Key[Array, ""],
    sweep: Sweep,
    problem_at: Callable[[float], Problem],
    like: Weights,
    budget: Budget,
) -> float:
    """The first level, from the floor's on, at which the share `waterfall_rate` of frames fail."""
    (level,), usual = sweep.values, with_single_scale(like, SETTINGS.usual_scale)
    for _ in range(_MOST_LEVELS):
        rate, _ = count_waterfall(key, reweighted(problem_at(level), usual), budget, _DRAWS)
        if rate >= SETTINGS.waterfall_rate or budget.exhausted:
            break
        level = _NOISIER[sweep.scale](level)
    return level


def best_single_scale(
    key: Key[Array, ""], problem: Problem, like: Weights, budget: Budget
) -> tuple[float, float]:
    """The scale for all checks and iterations that fails least often, and its rate."""

    def rate(scale: float, most: int) -> float:
        own = reweighted(problem, with_single_scale(like, scale))
        return count_waterfall(key, own, budget, most)[0]

    rough = {scale: rate(scale, _DRAWS) for scale in SETTINGS.scales}  # On the same frames.
    close = sorted(rough, key=rough.__getitem__)[:_FINALISTS]
    least, scale = min((rate(scale, SETTINGS.most_draws), scale) for scale in close)
    return scale, least
