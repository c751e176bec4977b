"""Failures in the error floor, from the steps of `Auto`: the covered ones and the remainder's."""

import math
from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...auto.draws import draws
from ...auto.method import Auto
from ...auto.plan import Plan
from ...core.logspace import log_sum
from ...runner.budget import Budget
from ..problem import Problem
from ..search.pattern_finder import PatternFinder
from .frames import Frames
from .settings import SETTINGS

_CARRIED = 2000  # Components that a checkpoint holds, for the next search to try first.


class Floor(NamedTuple):
    failures: Frames
    covered: float  # Rough rates, from the very frames that are trained on.
    remainder: float
    leads: Any  # For the next search.


def search_floor(
    key: Key[Array, ""], problem: Problem, finder: PatternFinder, leads: Any, budget: Budget
) -> Floor:
    """Search afresh for this decoder's failures, beginning with the `leads` of the last search."""
    find_key, tune_key, pilot_key, draw_key, near_key = jr.split(key, 5)
    finder, ladder = finder.at(problem.event), None
    if leads is not None:
        memory, leading, ladder = leads
        finder.restore(memory)
        finder.carry(leading)
        finder = finder.at(problem.event)
    auto = Auto(problem.scored_event, finder, like=ladder)
    fit = auto.tune(tune_key, auto.find(find_key, budget), budget)
    plan, missed = auto.pilot(pilot_key, fit, auto.cap(fit), budget)
    noise, log_weights = _covered_failures(draw_key, auto, plan, budget)
    covered = math.exp(log_sum(log_weights)) if len(noise) else 0.0
    remainder, leading = math.exp(plan.log_remainder), plan.components
    missed = missed if remainder else missed[:0]
    if len(missed) and not budget.exhausted:
        leading = leading.heaviest(_CARRIED // 2).joined(
            finder.find_near(near_key, auto.evaluator, budget, missed, plan.components)
        )
    tempered = np.exp(SETTINGS.tempering * (log_weights - log_weights.max(initial=-np.inf)))
    # Rounds are tempered too: a mended frame that fails again must not drown all the new ones.
    unit = (covered + remainder or 1.0) ** (SETTINGS.tempering - 1)
    failures = Frames.of(noise, unit * covered * tempered / max(tempered.sum(), 1)).joined(
        Frames.of(missed, unit * remainder / max(len(missed), 1))
    )
    leads = finder.memory(), leading.heaviest(_CARRIED), plan.ladder
    return Floor(failures, covered, remainder, leads)


def _covered_failures(
    key: Key[Array, ""], auto: Auto, plan: Plan, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Their noise, and the log of each one's part of the rate."""
    noise, log_weights, drawn = [np.zeros((0, auto.event.dim))], [np.zeros(0)], 0
    batches = SETTINGS.most_draws // auto.evaluator.batch if len(plan.components) else 0
    budget.show("drawing failures")
    for batch in draws(key, auto.evaluator, plan.mixture(auto.settings), 0, batches):
        assert batch.points is not None
        budget.charge(batch.outcomes.cost)
        covered = batch.outcomes.failed & (batch.log_weights <= plan.log_cap)
        noise.append(batch.points[covered])
        log_weights.append(batch.log_weights[covered])
        drawn += len(covered)
        if sum(map(len, noise)) >= SETTINGS.failures or budget.exhausted:
            break
    return np.concatenate(noise), np.concatenate(log_weights) - math.log(max(drawn, 1))
