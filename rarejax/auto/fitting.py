"""Fit the mixture to the event by the cross-entropy method (Rubinstein, 1997)."""

import dataclasses
import math
from collections.abc import Callable

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.logspace import effective_size, log_sum
from ..proposals.components import Components, Failures, refit
from ..runner.budget import Budget
from ..runner.draws import collect_failures, draws
from ..runner.evaluator import Evaluator
from .gradient import finished, pays
from .plan import Fit
from .settings import Settings

_POORLY_COVERED = 100  # A weight over the probability. It would add as much variance as all others.

# From a key, failures that are poorly covered and the components so far: more components.
FindNear = Callable[[Array, np.ndarray, Components], Components]


def tuning_failures(
    key: Key[Array, ""], evaluator: Evaluator, parts: Components, settings: Settings, budget: Budget
) -> Failures:
    """Those among the draws of one cross-entropy step."""
    mixture = parts.mixture(settings.capacity, settings.exploring)
    batches = -(-settings.tuning_draws // evaluator.batch)
    return collect_failures(draws(key, evaluator, mixture, 0, batches), len(parts), budget)


def fit_mixture(
    key: Key[Array, ""],
    evaluator: Evaluator,
    parts: Components,
    find_near: FindNear,
    settings: Settings,
    budget: Budget,
) -> Fit:
    """Cross-entropy steps, and then gradient steps if those are asked for or should pay.

    After the first step, its heaviest failures may bring new components. The variance is the closed
    form's in any case, so that gradient steps do not lower the cap and enlarge the remainder.
    """
    calls, work = budget.calls, budget.work
    variance = 0.0
    for step in range(settings.tuning_steps):
        if len(parts) == 0 or budget.calls_spent > settings.planning_share:
            break
        if budget.refuses(evaluator.batch):
            break
        budget.show(f"tuning {len(parts)} components")
        draw_key, find_key = jr.split(jr.fold_in(key, step))
        parts = parts.heaviest(settings.capacity).by_width()
        failures = tuning_failures(draw_key, evaluator, parts, settings, budget)
        parts = refit(parts, failures).heaviest(settings.capacity, settings.prune)
        if len(failures.labels):
            variance = float(failures.drawn.sum() / effective_size(failures.log_terms))
        heavy = failures.log_weights > log_sum(parts.log_masses) + math.log(_POORLY_COVERED)
        if step == 0 and settings.tuning_steps > 1 and heavy.any():
            worst = np.argsort(-failures.log_weights)[: min(heavy.sum(), evaluator.batch)]
            parts = parts.joined(find_near(find_key, failures.points[worst], parts))
    parts, use = parts.heaviest(settings.capacity).by_width(), settings.gradient.use
    if use is None and variance and budget.calls_spent <= settings.planning_share:
        draw_work = max((budget.work - work) / (budget.calls - calls), 1)
        use = pays(variance, draw_work, parts.dim, settings, budget)
    if use:
        parts = finished(jr.fold_in(key, settings.tuning_steps), evaluator, parts, settings, budget)
    return Fit(parts, variance)


def with_gradient(settings: Settings, use: bool | None) -> Settings:
    """The same settings, with gradient steps always, never, or for None where they pay."""
    return dataclasses.replace(settings, gradient=dataclasses.replace(settings.gradient, use=use))


def on_trial(new: Components, log_mass: float) -> Components:
    """New components, with weight enough for tuning to judge: a quarter of `log_mass` in all."""
    return new.replace(log_masses=np.maximum(new.log_masses, log_mass - math.log(4 * len(new))))
