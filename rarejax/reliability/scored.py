"""The route for a limit state whose margin leads to its failures: `auto`."""

import functools
import math
from collections.abc import Iterator

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..auto.method import Result
from ..core.keys import host_generator
from ..core.logspace import log_sum
from ..proposals.components import Components
from ..runner.budget import Budget
from ..runner.draws import draws
from .method import AutoForLimitStates
from .result import Solution, regions_of
from .samples import Part, Sample, thinned

_IGNORED = 0.25  # Of the error. A smaller remainder is left to the mixture's rare heavy draws.
_BATCHES = 4  # Of draws in one sample, so that a model on the host is called with many points.


def solution_of(method: AutoForLimitStates, result: Result, budget: Budget) -> Solution:
    plan, tally, failures = result.plan, result.tally, result.failures.astype(float)
    points, variance = method.design_points(result, budget), 1.0
    if plan is not None and tally is not None and tally.covered.survivors:
        parts = plan.components
        padded = np.zeros((len(parts), parts.dim + 1))
        np.put_along_axis(padded, parts.indices, parts.shifts, axis=1)
        shares = np.exp(tally.log_sums - log_sum(tally.log_sums)) * (1 - tally.remainder_share)
        centres, variance = padded[:, :-1], parts.across**2
    else:
        centres, shares = regions_of(failures, points)
    name = "direct" if plan is None else "mixture" + "+splitting" * (plan.log_cap < math.inf)
    streams = functools.partial(_parts, method, result)
    return Solution(result.estimate, name, failures, centres, shares, points, streams, variance)


def _parts(
    method: AutoForLimitStates,
    result: Result,
    key: Key[Array, ""],
    rel_error: float,
    budget: Budget,
) -> list[Part]:
    plan, tally, log_value = result.plan, result.tally, result.estimate.log_value
    draw_key, thin_key, split_key = jr.split(key, 3)

    def covered(log_cap: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        settings, none = method.settings, Components.at(np.zeros((0, method.event.dim)))
        mixture = none.mixture(settings.capacity) if plan is None else plan.mixture(settings)
        stream = draws(draw_key, method.evaluator, mixture)
        while not budget.refuses(_BATCHES * settings.batch):
            points, logs = [], []
            for _, batch in zip(range(_BATCHES), stream, strict=False):
                assert batch.points is not None
                budget.charge(batch.outcomes.cost)
                kept = batch.outcomes.failed & (batch.log_weights <= log_cap)
                points.append(batch.points[kept])
                logs.append(batch.log_weights[kept].astype(float))
            yield np.concatenate(points), np.exp(np.concatenate(logs) - log_value)

    def remainder() -> Iterator[Sample]:
        """A batch is one population, so that its failures are a fair sample."""
        assert plan is not None
        for batch in method.populations(split_key, plan, method.settings.batch, budget):
            budget.charge(batch.estimate)
            count, weight = len(batch.failures), math.exp(batch.estimate.log_value - log_value)
            weights = np.full(count, weight / max(count, 1))
            yield Sample(batch.failures.astype(float), weights, np.zeros(count, int))

    rng = host_generator(thin_key)
    if plan is None or tally is None or (share := tally.remainder_share) < _IGNORED * rel_error:
        return [Part(1.0, 0.0, thinned(rng, covered(math.inf)))]
    parts = [
        Part(1 - share, tally.covered.rel_error, thinned(rng, covered(plan.log_cap))),
        Part(share, tally.remainder.rel_error, remainder()),
    ]
    return [part for part in parts if part.share > _IGNORED * rel_error]
