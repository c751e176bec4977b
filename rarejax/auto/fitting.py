"""Fit the mixture to the event by the cross-entropy method (Rubinstein, 1997)."""

import math
from collections.abc import Callable

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.logspace import effective_size, log_sum
from ..proposals.components import Components, refit
from ..runner.budget import Budget
from ..runner.evaluator import Evaluator
from .draws import collect_failures, draws
from .plan import Fit
from .settings import Settings

_POORLY_COVERED = 100  # A weight over the probability. It would add as much variance as all others.

# From a key, failures that are poorly covered and the components so far: more components.
FindNear = Callable[[Array, np.ndarray, Components], Components]


def fit_mixture(
    key: Key[Array, ""],
    evaluator: Evaluator,
    parts: Components,
    find_near: FindNear,
    settings: Settings,
    budget: Budget,
) -> Fit:
    """Cross-entropy steps. After the first, its heaviest failures may bring new components."""
    variance, batches = 0.0, -(-settings.tuning_draws // evaluator.batch)
    for step in range(settings.tuning_steps):
        if len(parts) == 0 or budget.calls_spent > settings.planning_share:
            break
        if budget.refuses(evaluator.batch):
            break
        budget.show(f"tuning {len(parts)} components")
        draw_key, find_key = jr.split(jr.fold_in(key, step))
        parts = parts.heaviest(settings.capacity).by_width()
        mixture = parts.mixture(settings.capacity, settings.exploring)
        failures = collect_failures(
            draws(draw_key, evaluator, mixture, 0, batches), len(parts), budget
        )
        parts = refit(parts, failures).heaviest(settings.capacity, settings.prune)
        if len(failures.labels):
            variance = float(failures.drawn.sum() / effective_size(failures.log_terms))
        heavy = failures.log_weights > log_sum(parts.log_masses) + math.log(_POORLY_COVERED)
        if step == 0 and settings.tuning_steps > 1 and heavy.any():
            worst = np.argsort(-failures.log_weights)[: min(heavy.sum(), evaluator.batch)]
            parts = parts.joined(find_near(find_key, failures.points[worst], parts))
    return Fit(parts.heaviest(settings.capacity).by_width(), variance)


def on_trial(new: Components, log_mass: float) -> Components:
    """New components, with weight enough for tuning to judge: a quarter of `log_mass` in all."""
    return new.replace(log_masses=np.maximum(new.log_masses, log_mass - math.log(4 * len(new))))
