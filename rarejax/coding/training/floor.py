"""Failures in the error floor, from the steps of `Auto`: the covered ones and the remainder's."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...auto.draws import draws
from ...auto.fitting import on_trial
from ...auto.method import Auto
from ...auto.plan import Plan
from ...core.ladder import Ladder
from ...core.logspace import log_sum
from ...proposals.components import Components
from ...runner.budget import Budget
from ...runner.encoding import storable
from ..problem import Problem
from ..search.pattern_finder import PatternFinder
from .frames import Frames
from .settings import SETTINGS


@storable("TrainingLeads", ("memory", "components", "ladder", "searched_at"))
@dataclasses.dataclass(frozen=True)
class Leads:
    """What one round's search hands to the next."""

    memory: Any  # The finder's.
    components: Components | None  # None if the finder is to begin again.
    ladder: Ladder
    searched_at: float  # The rate when it last did.


class Floor(NamedTuple):
    failures: Frames
    covered: float  # Rough rates, from the very frames that are trained on.
    remainder: float
    leads: Leads


def search_floor(
    key: Key[Array, ""],
    problem: Problem,
    finder: PatternFinder,
    leads: Leads | None,
    budget: Budget,
) -> Floor:
    """Fit the last mixture to this decoder, split for what it misses, and add components there."""
    find_key, tune_key, pilot_key, draw_key, near_key = jr.split(key, 5)
    known = None if leads is None else leads.components
    auto = Auto(problem.scored_event, finder, like=None if leads is None else leads.ladder)
    if leads is not None and known is not None:
        finder.restore(leads.memory)
    fit = auto.tune(tune_key, auto.find(find_key, budget) if known is None else known, budget)
    plan, missed = auto.pilot(pilot_key, fit, auto.cap(fit), budget)
    noise, log_weights = _covered_failures(draw_key, auto, plan, budget)
    covered = math.exp(log_sum(log_weights)) if len(noise) else 0.0
    remainder = math.exp(plan.log_remainder)
    missed, components = missed if remainder else missed[:0], None
    searched_at = covered + remainder if leads is None or known is None else leads.searched_at
    if covered + remainder > SETTINGS.fall_between_searches * searched_at and not budget.exhausted:
        components = plan.components
        if len(missed) and len(
            new := finder.find_near(near_key, auto.evaluator, budget, missed, components)
        ):
            components = components.joined(on_trial(new, plan.log_remainder))
    tempered = np.exp(SETTINGS.tempering * (log_weights - log_weights.max(initial=-np.inf)))
    # Rounds are tempered too: a mended frame that fails again must not drown all the new ones.
    unit = (covered + remainder or 1.0) ** (SETTINGS.tempering - 1)
    failures = Frames.of(noise, unit * covered * tempered / max(tempered.sum(), 1)).joined(
        Frames.of(missed, unit * remainder / max(len(missed), 1))
    )
    leads = Leads(finder.memory(), components, plan.ladder, searched_at)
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
