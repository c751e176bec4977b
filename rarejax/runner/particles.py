"""Sequential Monte Carlo from the host, one compiled stage at a time."""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..estimators.particles import Ascent, ParticleSampler
from .budget import Budget
from .devices import spread, workers


def _start(sampler: ParticleSampler, key: Array, size: int, replica: Array) -> Ascent:
    return sampler.start(jr.fold_in(key, replica), size)


def _advance(sampler: ParticleSampler, key: Array, item: tuple[Array, Array, Ascent]) -> Ascent:
    replica, stage, ascent = item
    return sampler.advance(jr.fold_in(key, replica), ascent, stage)


@eqx.filter_jit
def _summarize(sampler: ParticleSampler, ascent: Ascent) -> Estimate:
    return sampler.summarize(jax.tree.map(lambda leaf: leaf[None], ascent))


def populations(
    key: Key[Array, ""], sampler: ParticleSampler, budget: Budget, size: int, start: int = 0
) -> Iterator[tuple[Estimate, np.ndarray]]:
    """The estimate of each population of `size` particles, and where its particles ended.

    If the budget runs out, the stream charges it for the unfinished populations and ends.
    """
    width = workers()
    for first in itertools.count(start, width):
        replicas = [np.uint32(first + i) for i in range(width)]
        ascents = spread(eqx.Partial(_start, sampler, key, size), replicas)
        for stage in range(1, int(sampler.ladder.size)):
            costs = [ascent.population.cost for ascent in ascents]
            broken = any(cost.nans for cost in costs)
            if budget.exhausted or broken or sum(int(c.calls) for c in costs) >= budget.calls_left:
                for cost in costs:
                    budget.charge(cost)
                return
            living = [i for i in range(width) if ascents[i].population.log_constant > -np.inf]
            items = [(replicas[i], np.int32(stage), ascents[i]) for i in living]
            for i, new in zip(
                living, spread(eqx.Partial(_advance, sampler, key), items), strict=True
            ):
                ascents[i] = new
            budget.show(f"population {first + 1}+ at stage {stage}")
        for ascent in ascents:
            yield _summarize(sampler, ascent), ascent.population.particles.position
