"""`--method splitting`: multilevel splitting on the decoder's score (Au and Beck, 2001)."""

from collections.abc import Iterator

import jax.random as jr
from jaxtyping import Array, Key

from ...core.estimate import Estimate
from ...core.ladder import Ladder
from ...runner.budget import Budget
from ...runner.evaluator import Evaluator
from ...runner.gather import gather_resumably
from ...runner.levels import choose_levels
from ...runner.splitting import Splitting
from ..problem import Problem
from ..results.error_rate import Findings
from .ladders import affordable_size, stage_rows
from .word_steps import kernel_for

_CHAIN_LENGTH, _SURVIVAL = 12, 0.3  # Gentler than `auto`'s, since no mixture holds the slow modes.
_CALLS_FOR_A_CHAIN = 4000  # In a pilot and the fewest populations that give an error bar.


def by_splitting(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    pilot_key, key = jr.split(key)

    def splitting(key: Array, size: int) -> Splitting:
        return Splitting(key, Evaluator(problem.scored_event, size), kernel_for(problem.event))

    def plan() -> tuple[Ladder, int]:
        size = affordable_size(problem.shared_batch, _CALLS_FOR_A_CHAIN, 16, budget)
        pilot = splitting(pilot_key, size)
        return choose_levels(pilot, budget, steps=_CHAIN_LENGTH, survival=_SURVIVAL).ladder, size

    ladder, size = budget.remembered("ladder", plan)

    def stream(count: int, _: Estimate) -> Iterator[Estimate]:
        batches = splitting(key, size).populations(ladder, size, budget, count)
        return (batch.estimate for batch in batches)

    fer = gather_resumably("splitting", stream, budget)
    return Findings("splitting", fer, stage_rows(fer, ladder))
