"""The patterns on which one of two decoders fails and the other does not."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Key

from ...core.event import Outcome
from ...runner.budget import Budget
from ...runner.evaluator import Evaluator
from ..codes.patterns import odd_checks
from ..joint import named_losses
from ..methods.shares import MeasuredPattern, class_shares, measured_patterns
from ..problem import Problem
from ..results.error_rate import Findings

SIDES = "only_first", "only_second"
_REL_ERROR = (
    0.07  # Of the rate of disagreements. The leading classes' shares are then to about 5 %.
)
_LISTED = 10  # Patterns for each side.


def _only_one_fails(outcomes: Outcome) -> Bool[np.ndarray, "2 frames"]:
    pair = named_losses(list(outcomes.log_losses.T))[1]
    return np.stack([pair.only_first, pair.only_second]) > -np.inf


def _left_wrong(
    problem: Problem, failures: np.ndarray, budget: Budget
) -> list[list[MeasuredPattern]]:
    """The bits left wrong in those of these failures that only one side has, fewest first."""
    evaluator = Evaluator(problem.event, problem.shared_batch)
    results = evaluator.stream(evaluator, evaluator.batches(failures))
    outcomes, stuck = jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
    budget.charge(outcomes.cost)

    def pattern(bits: tuple[int, ...]) -> MeasuredPattern:
        return MeasuredPattern(bits, odd_checks(problem.code, np.array([bits], int)).nnz)

    found = []
    for chosen in _only_one_fails(outcomes)[:, : len(failures)]:
        sets = {tuple(np.flatnonzero(row).tolist()) for row in stuck[np.flatnonzero(chosen)]}
        found.append([pattern(bits) for bits in sorted(sets, key=lambda x: (len(x), x))])
    return found


def disagreements(
    key: Key[Array, ""], problem: Problem, found: Findings, budget: Budget
) -> dict[str, Any]:
    """The JSON fields. A mixture gives patterns with shares, and another method a few examples."""
    sides: list[list[MeasuredPattern]] = [[], []]
    if found.mixture is not None and len(found.mixture[1]):
        finder, parts = found.mixture
        measured = measured_patterns(
            key, problem, finder, parts, _only_one_fails, _REL_ERROR, budget
        )
        sides = [[pattern for pattern in side if pattern.share] for side in measured] or sides
    elif found.failures is not None and len(found.failures):
        sides = _left_wrong(problem, found.failures, budget)
    fields: dict[str, Any] = {}
    for name, patterns in zip(SIDES, sides, strict=True):
        fields[f"{name}_classes"] = class_shares(patterns)
        fields[f"{name}_patterns"] = [pattern.to_dict() for pattern in patterns[:_LISTED]]
    return fields
