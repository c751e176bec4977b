"""Look for failures that a plan misses, and put a lower bound on their probability.

Failures with weights give that bound as they are. Those without, from raised noise or from a
finder's own trials, go to the finder. Draws from its components there then have weights.
"""

import math
from collections.abc import Callable

import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool

from ..core.keys import host_generator
from ..proposals.components import Components, refit
from ..runner.budget import Budget
from ..runner.evaluator import Evaluator
from .draws import log_weights_at
from .failures import Points, Recorder, WeightedFailures, relaxed
from .fitting import FindNear, on_trial, tuning_failures
from .plan import Fit, Plan
from .raised_noise import raised_failures
from .settings import Settings

UNSEEN_SHARE = 0.005  # Of the probability. Missed mass under this changes nothing.
_CHAINS = 64  # That carry a finder's uncovered failures to typical ones, in each round.
_STEPS_PER_CHAIN = 128  # Fewer chains run if a limit on calls would leave each fewer steps.


def uncovered_by(
    evaluator: Evaluator, settings: Settings, parts: Components, log_mass: float, log_cap: float
) -> Callable[[Points], Bool[np.ndarray, " points"]]:
    """Tells the failures that draws leave to splitting or, with no cap, hardly ever reach."""
    if len(parts) == 0:
        return lambda points: np.ones(len(points), bool)
    mixture = parts.mixture(max(settings.capacity, len(parts)), settings.exploiting)
    log_cap = min(log_cap, log_mass + math.log(settings.most_cap))

    def uncovered(points: Points) -> np.ndarray:
        if len(points) == 0:
            return np.zeros(0, bool)
        return log_weights_at(evaluator, mixture, points) > log_cap

    return uncovered


def missed_by(
    plan: Plan, samples: list[WeightedFailures], evaluator: Evaluator, settings: Settings
) -> tuple[WeightedFailures, ...]:
    """The part of each sample that the plan leaves uncovered, where that is enough to matter."""
    log_matters = plan.log_covered + math.log(UNSEEN_SHARE)
    if not (samples := [each for each in samples if each.log_least > log_matters]):
        return ()
    uncovered = uncovered_by(evaluator, settings, plan.components, plan.log_covered, plan.log_cap)
    chosen = uncovered(np.concatenate([each.points for each in samples]))
    masks = np.split(chosen, np.cumsum([len(each.points) for each in samples])[:-1])
    parts = map(WeightedFailures.select, samples, masks)
    return tuple(each for each in parts if each.log_least > log_matters)


def check_coverage(
    key: Array,
    plan: Plan,
    log_total: float,
    evaluator: Evaluator,
    find_near: FindNear,
    settings: Settings,
    budget: Budget,
) -> list[WeightedFailures]:
    """Samples of the uncovered regions that raised noise leads to, if they hold any mass."""
    raise_key, find_key, draw_key = jr.split(key, 3)
    budget.show("counting failures under raised noise")
    uncovered = uncovered_by(evaluator, settings, plan.components, plan.log_covered, plan.log_cap)
    rng, unmoved = host_generator(raise_key), plan.components.unmoved
    failures = raised_failures(rng, evaluator, uncovered, settings, budget, unmoved)
    if len(failures) == 0 or budget.exhausted:
        return []
    new = find_near(find_key, failures, plan.components).heaviest(settings.capacity)
    best: list[WeightedFailures] = []
    for step_key in jr.split(draw_key, max(settings.tuning_steps, 1)):
        if len(new := new.by_width()) == 0 or budget.refuses(settings.batch):
            break
        seen = tuning_failures(step_key, evaluator, new, settings, budget)
        seen = seen.select(uncovered(seen.points))
        sample = WeightedFailures(seen.points, seen.log_weights - math.log(seen.drawn.sum()))
        if sample.log_mass < log_total + math.log(UNSEEN_SHARE):
            break
        best = [max([*best, sample.thinned()], key=lambda each: each.log_least)]
        new = refit(new, seen)  # It may be the flank of a larger region.
    return best


def with_unweighted(
    key: Array,
    fit: Fit,
    recorder: Recorder,
    cap: Callable[[Fit], float],
    find_near: FindNear,
    tune: Callable[[Array, Components], Fit],
    settings: Settings,
    budget: Budget,
) -> Fit:
    """The fit, tuned again with components for the failures that the finder met and left out.

    Tuning weighs those components. If it then drops one that matters, its draws are on record.
    """
    evaluator = recorder.evaluator

    def left_by(fit: Fit, points: Points) -> Points:
        return points[
            uncovered_by(evaluator, settings, fit.components, fit.log_mass, cap(fit))(points)
        ]

    for turn in range(settings.rounds + 1):
        if len(recorder.unweighted) == 0:
            break
        recorder.unweighted = waiting = left_by(fit, recorder.unweighted)
        calls = settings.planning_share * (budget.max_calls or math.inf) - budget.calls
        chains = int(min(_CHAINS, calls / _STEPS_PER_CHAIN))
        if len(waiting) == 0 or chains < 1 or budget.exhausted or turn == settings.rounds:
            break
        move_key, find_key, tune_key = jr.split(jr.fold_in(key, 2**16 + turn), 3)
        waiting = (rng := host_generator(move_key)).permutation(waiting)
        points = left_by(fit, relaxed(rng, evaluator, waiting, chains, budget, calls / 2))
        if len(points) == 0:  # A fair sample was all covered.
            recorder.unweighted = points
            break
        new = find_near(find_key, points, fit.components)
        if len(new) == 0 and new.is_gaussian and new.shifts.shape[1] == new.dim:
            new = Components.at(points)
        if len(new) == 0:
            break
        trial = fit.components.joined(on_trial(new, fit.log_mass))
        waiting = left_by(Fit(trial, fit.variance), waiting[chains:])
        fit = tune(tune_key, trial)
        recorder.unweighted = waiting
    return fit
