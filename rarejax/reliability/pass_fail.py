"""The routes for a model that tells only whether a point fails, or whose margin leads nowhere.

With normal noise, ellipsoids are fitted to the regions that a survey of all noise levels meets.
Their mixture estimates the failures whose weight is under a cap, as in `auto`, and `smc` takes the
place of splitting for the rest. With sparse faults, or too many inputs for a fit, `smc` runs alone.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.keys import host_generator
from ..core.status import CURED_BY_SAMPLES, STOPPED_EARLY, Objection
from ..estimators.covered import add_parts
from ..estimators.direct import KEPT_HITS
from ..runner.budget import Budget
from ..runner.descent_pilot import choose_noise_levels
from ..runner.fault_sets import KnownSets, Test, averaged, draw, shrunk, stacked
from .ellipsoids import Points, Regions
from .host_evaluator import HostEvaluator
from .noises import DenseInputs, Descent, SparseInputs
from .result import Solution, regions_of
from .samples import Part, Sample, thinned
from .survey import LOWEST, RegionFitter, survey

MOST_INPUTS = 200  # For a mixture. With more, a covariance costs more to fit than `smc` to run.
_SURVEY, _SURVEY_SHARE = 2**18, 0.35  # Draws, and their most as a share of the calls that are left.
_FEWEST_CALLS = 200_000  # With fewer, the survey has a quarter of its draws or less.
_MOST_SURVEYS = 16  # A finer error than usual makes smaller regions matter, and the survey longer.
_USUAL_ERROR, _FINE_ERROR = 0.05, 0.01  # The second is planned for in a run with no target.
_FITTING, _FITTING_SHARE = 300_000, 0.4  # Calls for a round of fitting, and their most as a share.
_LOG_CAP = math.log(400)  # On a covered weight, over the probability.
_ROUNDS = 3  # Of fitting, each with a trial of the mixture.
_TRIAL, _BATCH = 4096, 1024  # Draws.
# Skewed weights look precise while they are low. So up to this many draws go on to this error.
_PATIENT_DRAWS, _SKEWED = 2**16, 0.03
_ENOUGH_TO_DESCEND = 2e-3  # The rate of uncovered failures at which `smc` can begin.
_NEGLIGIBLE = 0.2  # Of the error. A remainder that the pilot puts lower is only added to the error.
_ROUGHEST = 4  # The most by which the remainder's own error may exceed the target.
_PILOT_LANES = 64
_LOW_DRAWS = 4096  # Under less noise, to check `smc` alone.
_UNEQUAL = 10  # With chances this far apart, the rarer faults would seldom occur at any level.
_EVEN_DRAWS, _SHRUNK = 1024, 64  # For each number of faults, and the failures shrunk among them.

_MISSED_INSIDE = (
    "Some failures are commoner under less noise, where `smc` does not look, so the true value may "
    f"be higher. With up to {MOST_INPUTS} inputs, the default method weighs them."
)
_SHORT_SURVEY = (
    "The limit left too few calls to look for small regions, so the true value may be higher. "
    f"Allow {_FEWEST_CALLS:,} calls or more."
)
_NOT_FOLLOWED = (
    "Failures were met in regions that the limits left no room to weigh, so the true value may be "
    "higher. Allow more calls."
)


@contextlib.contextmanager
def _aiming_at(budget: Budget, rel_error: float) -> Iterator[None]:
    whole, budget.rel_error = budget.rel_error, rel_error
    try:
        yield
    finally:
        budget.rel_error = whole


def _examples(key: Array, samples: list[Sample], shares: list[float]) -> Points:
    """A few failures, each drawn with the chance that its weight gives it."""
    points = np.vstack([sample.points for sample in samples])
    odds = np.concatenate(
        [
            x.weights / (x.weights.sum() or 1) * share
            for x, share in zip(samples, shares, strict=True)
        ]
    )
    if not odds.any():
        return points[:0]
    return points[np.unique(host_generator(key).choice(len(odds), KEPT_HITS, p=odds / odds.sum()))]


@dataclasses.dataclass(frozen=True)
class _Piece:
    """A part of the failure set: its estimate, some of its failures, and a source of more."""

    estimate: Estimate
    sample: Sample
    samples: Callable[[Array, Budget], Iterator[Sample]]


def _descended(key: Array, descent: Descent, budget: Budget) -> _Piece:
    estimate, sample = descent.run(key, budget)
    return _Piece(estimate, sample, lambda key, budget: descent.samples(sample, key, budget))


def _drawn(
    key: Array,
    name: str,
    batch: Callable[[np.random.Generator, Budget], tuple[Points, np.ndarray]],
    budget: Budget,
    fewest: float,
) -> _Piece:
    """The mean of bounded weights. `batch` gives the points that count, and all the log weights."""

    def estimate(rng: np.random.Generator) -> Estimate:
        logs = batch(rng, budget)[1]
        return Estimate.from_replicas(logs) if len(logs) else Estimate.nothing()

    def enough(total: Estimate) -> bool:
        if total.replicas < fewest or not total.survivors:
            return total.replicas > 100 * fewest
        patient = total.replicas < _PATIENT_DRAWS
        return _with_doubt(total).rel_error <= min(budget.rel_error, _SKEWED if patient else 1)

    def batches(key: Array, budget: Budget) -> Iterator[tuple[Points, np.ndarray]]:
        rng = host_generator(key)
        while not budget.exhausted:
            points, logs = batch(rng, budget)
            yield points, np.exp(logs[logs > -np.inf] - total.log_value)

    points, logs = batch(host_generator(jr.fold_in(key, 1)), budget)
    total = averaged(key, name, estimate, budget, enough)
    doubtful = _with_doubt(total).objecting(total.objections & CURED_BY_SAMPLES)
    unfinished = total.replicas < fewest and budget.rel_error > 0
    weights = np.exp(logs[logs > -np.inf] - logs.max(initial=-1e300))
    return _Piece(
        doubtful.objecting(Objection.FEW_EVENTS, unfinished),
        Sample(points, weights, np.arange(len(points))),
        lambda key, budget: thinned(host_generator(jr.fold_in(key, 1)), batches(key, budget)),
    )


def _with_doubt(total: Estimate) -> Estimate:
    """Allowing for one more weight like the largest."""
    return add_parts([total], [total.log_largest - math.log(max(total.replicas, 1))])


def _solution(
    key: Array, name: str, pieces: list[_Piece], budget: Budget, log_doubt: float = -math.inf
) -> Solution:
    estimates = [piece.estimate for piece in pieces]
    total = estimates[0]
    if len(pieces) > 1 or log_doubt > -math.inf:
        total = add_parts(estimates, [log_doubt])
        for each in estimates:
            if each.log_value > total.log_value + math.log(_NEGLIGIBLE * total.rel_error):
                total = total.objecting(each.objections)
    shares = [math.exp(x.log_value - total.log_value) if x.survivors else 0.0 for x in estimates]
    failures = _examples(key, [piece.sample for piece in pieces], shares)

    def parts(key: Array, rel_error: float, budget: Budget) -> list[Part]:
        return [
            Part(share, piece.estimate.rel_error, piece.samples(own, budget))
            for piece, share, own in zip(pieces, shares, jr.split(key, len(pieces)), strict=True)
            if share > _NEGLIGIBLE * rel_error
        ]

    early = budget.exhausted & STOPPED_EARLY & total.flags
    centres, weights = regions_of(failures, none := failures[:0])
    estimate = budget.settle(total).objecting(early)
    return Solution(estimate, name, failures, centres, weights, none, parts)


def _doubted(solution: Solution, note: str, why: Objection = Objection.UNRESOLVED) -> Solution:
    estimate = solution.estimate.objecting(why)
    return dataclasses.replace(solution, estimate=estimate, notes=(*solution.notes, note))


def _by_smc(key: Key[Array, ""], evaluator: HostEvaluator, budget: Budget) -> Solution:
    """`smc` with no mixture."""
    if SparseInputs.suit(evaluator.model.inputs):
        return _by_faults(key, SparseInputs(evaluator, budget), budget)
    key, low_key, example_key = jr.split(key, 3)

    def low_rate() -> float:
        rng, count = host_generator(low_key), int(min(_LOW_DRAWS, budget.calls_left / 16)) + 1
        points = LOWEST ** rng.random((count, 1)) * rng.standard_normal(
            (count, evaluator.event.dim)
        )
        return float(np.mean(evaluator.at(points, budget).failed))

    inside, inputs = budget.remembered("low levels", low_rate), DenseInputs(evaluator)
    piece = _descended(key, Descent(inputs, inputs.fails), budget)
    solution = _solution(example_key, "smc", [piece], budget)
    return _doubted(solution, _MISSED_INSIDE) if inside > 4 * solution.estimate.value else solution


def _by_faults(key: Array, inputs: SparseInputs, budget: Budget) -> Solution:
    """Sets that need a very rare fault are sought with even chances, and weighed apart."""
    key, search_key, known_key, example_key = jr.split(key, 4)
    chances, pieces = inputs.chances, []
    test: Test = inputs.fails

    def rare_sets() -> np.ndarray:
        rng, singles = host_generator(search_key), np.arange(len(chances))[:, None]
        found = [singles[inputs.fails(singles)]]
        for size in itertools.takewhile(lambda size: size < len(chances) / 2, (2, 3, 4, 6, 9, 14)):
            if budget.calls_spent < _SURVEY_SHARE:
                rows = draw(rng, np.full(len(chances), size / len(chances)), _EVEN_DRAWS)
                if len(rows := rows[inputs.fails(rows)][:_SHRUNK]):
                    found.append(shrunk(rng, rows, inputs.fails))
        budget.charge(Estimate.nothing())
        sets = np.unique(stacked(found), axis=0)
        return sets[np.append(chances, 1)[sets].min(axis=1) < chances.max() / _UNEQUAL]

    if chances.max() > _UNEQUAL * chances.min() and len(
        sets := budget.remembered("sets", rare_sets)
    ):
        known = KnownSets(sets, chances)

        def batch(rng: np.random.Generator, budget: Budget) -> tuple[Points, np.ndarray]:
            count = 0 if budget.refuses(_BATCH) else _BATCH
            rows, logs = (
                known.sample(rng, inputs.fails, count) if count else (sets[:0], np.zeros(0))
            )
            budget.charge(Estimate.nothing())
            return inputs.points_of(rng, rows[logs > -np.inf]), logs

        with _aiming_at(budget, budget.rel_error / 2 or _FINE_ERROR):
            pieces.append(_drawn(known_key, "known sets", batch, budget, _TRIAL))
        test = known.excluded_from(inputs.fails)
    pieces.append(_descended(key, Descent(inputs, test), budget))
    return _solution(example_key, "smc", pieces, budget)


def without_a_score(
    key: Key[Array, ""], evaluator: HostEvaluator, budget: Budget, hints: Points | None
) -> Solution:
    """By the route that suits the inputs. `hints` are failures, or None to fit no mixture."""
    key, count_key = jr.split(key)
    inputs = evaluator.model.inputs
    if hints is None or inputs.dim > MOST_INPUTS or SparseInputs.suit(inputs):
        solution = _by_smc(key, evaluator, budget)
    else:
        solution = _by_regions(key, evaluator, budget, hints)
    if solution.estimate.survivors or (count := int(min(_TRIAL, budget.calls_left))) == 0:
        return solution
    points = host_generator(count_key).standard_normal((count, inputs.dim))
    logs = np.where(evaluator.counted(points, budget), 0, -np.inf)  # At least a sound bound.
    bound = Estimate.from_replicas(logs, log_ceiling=0.0, binary=True).on_host()
    return dataclasses.replace(solution, estimate=budget.settle(bound))


def _by_regions(
    key: Key[Array, ""], evaluator: HostEvaluator, budget: Budget, hints: Points
) -> Solution:
    """A mixture and `smc`. `hints` are failures that an earlier search has met."""
    plan_key, draw_key, descent_key, example_key = jr.split(key, 4)
    members, log_left, first, unfollowed = budget.remembered(
        "regions", lambda: _planned(plan_key, evaluator, budget, hints)
    )
    regions, pieces = Regions(tuple(members)), []
    aim = budget.rel_error
    matters = log_left > regions.log_mass + math.log(_NEGLIGIBLE * (aim or _FINE_ERROR))
    # With no remainder, a weight over the cap is kept, and widens the error until it is diluted.
    log_cap = regions.log_mass + _LOG_CAP if matters else math.inf

    def batch(rng: np.random.Generator, budget: Budget) -> tuple[Points, np.ndarray]:
        points = regions.draw(rng, int(min(_BATCH, budget.calls_left)))
        logs = regions.log_weights(points)
        counted = logs <= log_cap
        counted[counted] = evaluator.counted(points[counted], budget)
        return points[counted], np.where(counted, logs, -np.inf)

    if members:
        with _aiming_at(
            budget, (aim / 2 or _FINE_ERROR) if matters else aim * math.sqrt(1 - _NEGLIGIBLE**2)
        ):
            fewest = min(math.exp(_LOG_CAP) / (aim or _USUAL_ERROR), budget.calls_left / 2)
            pieces.append(_drawn(draw_key, "covered", batch, budget, fewest))
    if matters:
        # The covered part has taken a quarter of the variance. A small remainder may be rough.
        over_share = min(1 + math.exp(min(regions.log_mass - log_left, 10)), _ROUGHEST)
        with _aiming_at(budget, aim * over_share * (math.sqrt(3) / 2 if members else 1)):
            pieces.append(_descended(descent_key, _remainder(evaluator, regions, first), budget))
    if not pieces:
        nothing = Sample(hints[:0], np.zeros(0), np.zeros(0, int))
        pieces = [_Piece(Estimate.nothing(log_ceiling=0.0), nothing, lambda *_: iter(()))]
    log_doubt = -math.inf if matters else log_left
    solution = _solution(
        example_key, "mixture+smc" if members else "smc", pieces, budget, log_doubt
    )
    if members and not matters:
        shares = np.exp(regions.log_masses - regions.log_mass)
        means = np.array([each.mean for each in members])
        solution = dataclasses.replace(solution, centres=means, shares=shares)
    if (budget.max_calls or math.inf) < _FEWEST_CALLS:
        solution = _doubted(solution, _SHORT_SURVEY, Objection.MAX_CALLS)
    return _doubted(solution, _NOT_FOLLOWED) if unfollowed else solution


def _remainder(evaluator: HostEvaluator, regions: Regions, first: Any) -> Descent:
    log_cap = regions.log_mass + _LOG_CAP
    inputs = DenseInputs(evaluator, lambda points: ~(regions.log_weights(points) <= log_cap))
    return Descent(inputs, inputs.fails, first and tuple(first))


def _planned(
    key: Array, evaluator: HostEvaluator, budget: Budget, hints: Points
) -> tuple[tuple, float, Any, bool]:
    """The regions, a rough log of the remainder, where `smc` begins, and whether leads are left.

    Failures that the mixture leaves uncovered come from the survey, from the mixture's own draws
    and from `smc`'s pilot. Each round fits regions to those of the last.
    """
    rng, regions = host_generator(key), Regions()
    wanted = _SURVEY * np.clip(_USUAL_ERROR / (budget.rel_error or _FINE_ERROR), 1, _MOST_SURVEYS)
    seen = survey(rng, evaluator, int(min(wanted, _SURVEY_SHARE * budget.calls_left)), budget)
    waiting, log_left, first = np.vstack([hints, seen.failures]), -math.inf, None
    for turn in range(_ROUNDS):
        calls = budget.calls + min(_FITTING, _FITTING_SHARE * budget.calls_left / (1 + turn))
        regions, left = RegionFitter(rng, evaluator, budget, calls).extended(regions, waiting)
        log_cap = regions.log_mass + _LOG_CAP
        uncovered = ~(regions.log_weights(seen.failures) <= log_cap)
        left = left[~(regions.log_weights(left) <= log_cap)]
        waiting, log_left, first = left[:0], -math.inf, seen.rate_near_the_top(uncovered)
        if regions.members:
            points = regions.draw(rng, int(min(_TRIAL, budget.calls_left / 8)) + 1)
            heavy = points[regions.log_weights(points) > log_cap]
            waiting = heavy[np.asarray(evaluator.at(heavy, budget).failed)]
        if first[1] >= _ENOUGH_TO_DESCEND:
            log_left, ends = _piloted(jr.fold_in(key, turn), evaluator, regions, first, budget)
            left = left[np.sum(left**2, axis=1) < evaluator.event.dim]  # No descent comes to these.
            if log_left > regions.log_mass + math.log(
                _NEGLIGIBLE * (budget.rel_error or _FINE_ERROR)
            ):
                waiting = np.vstack([ends, waiting])
        unfollowed = len(left) > 0 or (len(waiting) > 0 and log_left == -math.inf)
        if len(waiting := np.vstack([waiting, left])) == 0 or budget.exhausted:
            break
    return regions.members, log_left, first, unfollowed or bool(budget.exhausted)


def _piloted(
    key: Array, evaluator: HostEvaluator, regions: Regions, first: Any, budget: Budget
) -> tuple[float, Points]:
    """The log of the remainder as `smc`'s pilot finds it, and its failures at the true noise."""
    descent, ends = _remainder(evaluator, regions, first), [np.zeros((0, evaluator.event.dim))]
    model = descent.model(budget)

    def keep(level: float, states: Any) -> None:
        ends.extend([np.unique(states, axis=0)] * (level == 1))

    lanes = min(_PILOT_LANES, model.particles)
    levels = choose_noise_levels(
        key, model.noise, model.test, [1.0], lanes, budget, keep, descent.first, lanes
    )
    log_ratios = np.asarray(levels.ladder.log_ratios)[: int(levels.ladder.size)]
    return float(log_ratios.sum()) if levels.reached else -math.inf, np.vstack(ends)
