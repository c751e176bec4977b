"""Failures in the error floor, from the steps of `Auto`: the covered ones and the remainder's."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...auto.fitting import on_trial
from ...auto.method import Auto
from ...auto.plan import Plan
from ...core.ladder import Ladder
from ...proposals.components import Components
from ...runner.budget import Budget
from ...runner.draws import draws
from ...runner.encoding import storable
from ..problem import Problem
from ..search.pattern_finder import PatternFinder
from .frames import Frames, hardness_of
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
    failures: Frames  # With the close calls, and tempered.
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
    hard, failed = _hard_draws(draw_key, auto, plan, problem, budget)
    covered = float(hard.masses[failed].sum())
    remainder = math.exp(plan.log_remainder)
    missed, components = missed if remainder else missed[:0], None
    searched_at = covered + remainder if leads is None or known is None else leads.searched_at
    if covered + remainder > SETTINGS.fall_between_searches * searched_at and not budget.exhausted:
        components = plan.components
        if len(missed) and len(
            new := finder.find_near(near_key, auto.evaluator, budget, missed, components)
        ):
            components = components.joined(on_trial(new, plan.log_remainder))
    tempered = hard.masses**SETTINGS.tempering
    # Rounds are tempered too: a mended frame that fails again must not drown all the new ones.
    unit = (covered + remainder or 1.0) ** (SETTINGS.tempering - 1)
    masses = unit * covered * tempered / (tempered[failed].sum() or 1)
    failures = dataclasses.replace(hard, masses=masses).joined(
        Frames.of(missed, unit * remainder / max(len(missed), 1))
    )
    leads = Leads(finder.memory(), components, plan.ladder, searched_at)
    return Floor(failures, covered, remainder, leads)


def _hard_draws(
    key: Key[Array, ""], auto: Auto, plan: Plan, problem: Problem, budget: Budget
) -> tuple[Frames, np.ndarray]:
    """Covered failures and close calls, with their parts of the probability, and which failed."""
    frames, failed, drawn = Frames.of(np.zeros((0, auto.event.dim)), 0), np.zeros(0, bool), 0
    batches = SETTINGS.most_draws // auto.evaluator.batch if len(plan.components) else 0
    spare = (1 - SETTINGS.close_call) * problem.event.decoder.traits().iterations
    budget.show("drawing failures")
    for batch in draws(key, auto.evaluator, plan.mixture(auto.settings), 0, batches, least=-spare):
        assert batch.points is not None
        budget.charge(batch.outcomes.cost)
        kept = (batch.outcomes.score >= -spare) & (batch.log_weights <= plan.log_cap)
        weights = np.exp(np.minimum(batch.log_weights, plan.log_cap), dtype=float)
        new = Frames.of(batch.points, weights, hardness_of(batch.outcomes, problem))
        frames, drawn = frames.joined(new.select(np.asarray(kept))), drawn + len(kept)
        failed = np.append(failed, batch.outcomes.failed[kept])
        if failed.sum() >= SETTINGS.failures or budget.exhausted:
            break
    return dataclasses.replace(frames, masses=frames.masses / max(drawn, 1)), failed
