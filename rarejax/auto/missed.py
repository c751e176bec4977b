"""Look for failures that a plan misses, and put a lower bound on their probability.

Failures with weights give that bound as they are. Those without, from raised noise or from a
finder's own trials, go to the finder. Draws from its components there then have weights.
"""

import math
from collections.abc import Callable

import jax.random as jr
import numpy as np
import scipy.special
from jaxtyping import Array, Bool

from ..core.keys import host_generator
from ..proposals.components import Components, refit
from ..runner.budget import Budget
from ..runner.chains import burnt_in
from ..runner.draws import log_weights_at
from ..runner.evaluator import Evaluator
from .failures import Points, Recorder, WeightedFailures
from .finder import AbstractFinder
from .fitting import FindNear, on_trial, tuning_failures
from .plan import Fit, Plan
from .raised_noise import RaisedNoise
from .settings import Settings

UNSEEN_SHARE = 0.005  # Of the probability. Missed mass under this changes nothing.
# The check must meet a region that holds this many target errors of the probability, or this share
# if that is less. A smaller one that went unseen would leave the result within four errors.
_ERRORS_OF_NOTE, _LARGEST_UNCHECKED = 3, 0.3
_EXPECTED_HITS = 8  # Of such a region. Five miss under 1 % of runs, and other errors hide some.
_CHAINS = 64  # That carry a finder's uncovered failures to typical ones, in each round.
_STEPS_PER_CHAIN = 128  # Fewer chains run if a limit on calls would leave each fewer steps.


def uncovered_by(
    evaluator: Evaluator, settings: Settings, parts: Components, log_cap: float
) -> Callable[[Points], Bool[np.ndarray, " points"]]:
    """Tells the failures that draws leave to splitting or, with no cap, hardly ever reach."""
    if len(parts) == 0:
        return lambda points: np.ones(len(points), bool)
    mixture = parts.mixture(max(settings.capacity, len(parts)), settings.exploiting)
    log_cap = min(log_cap, Fit(parts).log_mass + math.log(settings.most_cap))
    return lambda points: log_weights_at(evaluator, mixture, points) > log_cap


def missed_by(
    plan: Plan, samples: list[WeightedFailures], evaluator: Evaluator, settings: Settings
) -> tuple[WeightedFailures, ...]:
    """The part of each sample that the plan leaves uncovered, where that is enough to matter."""
    log_matters = plan.log_covered + math.log(UNSEEN_SHARE)
    uncovered = uncovered_by(evaluator, settings, plan.components, plan.log_cap)
    parts = (
        each.select(uncovered(each.points)) for each in samples if each.log_least > log_matters
    )
    return tuple(each for each in parts if each.log_least > log_matters)


def check_coverage(
    key: Array,
    plan: Plan,
    evaluator: Evaluator,
    finder: AbstractFinder,
    settings: Settings,
    budget: Budget,
) -> list[WeightedFailures]:
    """Samples of the uncovered regions that raised noise leads to, if they hold any mass."""
    raise_key, find_key, draw_key = jr.split(key, 3)
    parts, log_total = plan.components, np.logaddexp(plan.log_covered, plan.log_remainder)
    share = min(_ERRORS_OF_NOTE * (budget.rel_error or 1), _LARGEST_UNCHECKED)

    def draws_at(level: float) -> float:
        """Enough to meet a half-space with that share. Other shapes grow more slowly."""
        if not parts.is_gaussian:
            return math.inf
        distance = scipy.special.ndtri_exp(log_total + math.log(share))
        return _EXPECTED_HITS / max(scipy.special.ndtr(distance / level), 1e-30)

    budget.show("counting failures under raised noise")
    # A mixture that is wider than the noise would seem to cover everything that lies far out.
    far_out = uncovered_by(evaluator, settings, parts.replace(across=1.0), plan.log_cap)
    search = RaisedNoise(evaluator, far_out, finder.ranks, settings, budget)
    failures = search.failures(raise_key, draws_at, parts.unmoved)
    if len(failures) == 0 or budget.exhausted:
        return []
    uncovered = uncovered_by(evaluator, settings, parts, plan.log_cap)
    new = finder.find_near(find_key, evaluator, budget, failures, parts).heaviest(settings.capacity)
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
    tune: Callable[[Array, Components, Budget], Fit],
    settings: Settings,
    budget: Budget,
) -> Fit:
    """The fit, tuned again with components for the failures that the finder met and left out.

    Tuning weighs those components. If it then drops one that matters, its draws are on record.
    """

    def left_by(fit: Fit, points: Points) -> Points:
        return points[uncovered_by(recorder.evaluator, settings, fit.components, cap(fit))(points)]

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
        points = left_by(fit, burnt_in(rng, recorder.evaluator, waiting, chains, budget, calls / 2))
        if len(points) == 0:  # A fair sample was all covered.
            recorder.unweighted = points
            break
        new = find_near(find_key, points, fit.components)
        if len(new) == 0 and not (new.is_gaussian and new.shifts.shape[1] == new.dim):
            break
        trial = fit.components.joined(on_trial(new or Components.at(points), fit.log_mass))
        waiting = left_by(Fit(trial, fit.variance), waiting[chains:])
        fit, recorder.unweighted = tune(tune_key, trial, budget), waiting
    return fit
