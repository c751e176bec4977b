"""Linked importance sampling, or LIS (Neal, 2005), and its bridged form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Key, PyTree

from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.noise import replica_keys
from ..core.path import AbstractPath
from ..core.status import Objection
from ..core.tracing import not_differentiable
from ..kernels.base import AbstractKernel
from .bridges import Bridge, bridge_fixed_point, optimal_terms
from .linked_runs import LinkedSampler, Runs
from .stages import Stages
from .tail import WeightTail


def summarize(sampler: LinkedSampler, finished: Runs) -> Estimate:
    runs, records = finished.runs, finished.runs.records
    stages = Stages.of(
        sampler.ladder,
        records.log_constant,
        acceptance=records.acceptance,
        overlap=records.overlap,
        outside=records.outside,
        lost=records.lost,
    )
    estimate = Estimate.from_replicas(
        runs.log_weight, runs.cost, log_losses=runs.log_losses, details=stages
    )
    return estimate.objecting(Objection.INVALID_PATH, ~sampler.ladder.starts(sampler.path))


@checked
@not_differentiable
@eqx.filter_jit
def linked_importance(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 64,
    bridge: Bridge = "geometric",
) -> Estimate:
    """Estimate the ratio of the normalizing constants at the two ends of a ladder.

    Stage `j` runs a chain of `ladder.steps[j] + 1` states; at the path's start they are independent
    draws. On a nested path the estimate is unbiased however short the chains, provided that the
    ladder was chosen with another key. On other paths it is low by the chance that a run made
    backwards from the target would find no link. Long chains make that negligible, and `status`
    objects where it may not be. `explain()` describes each stage.

    >>> from rarejax import core, kernels
    >>> path = core.ScoreLevels(core.LimitState(lambda x: 2 - x[0], 1))  # Q(2) = 0.0228.
    >>> ladder = core.Ladder([path.start, -1.0, path.end], steps=100)
    >>> print(f"{linked_importance(0, path, kernels.CrankNicolson(0.5), ladder).value:.2f}")
    0.02
    """
    ladder = ladder.for_chains()
    sampler = LinkedSampler(path, kernel, ladder, bridge)
    finished = sampler.advance(sampler.start(replica_keys(key, num_replicas)))
    estimate, tail = summarize(sampler, finished), WeightTail.of(finished.runs.log_weight)
    assert isinstance(estimate.details, Stages)
    estimate = estimate.replace(details=estimate.details.run_with(ladder, tail))
    return estimate.objecting(Objection.INVALID_PATH, ~ladder.spans(path))


@checked
@not_differentiable
@eqx.filter_jit
def bridged_linked_importance(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    target_draws: PyTree,
    *,
    num_replicas: int = 64,
    bridge: Bridge = "geometric",
) -> Estimate:
    """Join forward runs of LIS with backward ones, one from each of `target_draws`.

    The draws must be exact and independent. The estimate is consistent, not unbiased; but unlike
    plain LIS it needs no long chains on a path that is not nested.
    """
    (forward_key, backward_key), ladder = jr.split(key), ladder.for_chains()
    count = len(jax.tree.leaves(target_draws)[0])
    there = LinkedSampler(path, kernel, ladder, bridge)
    back = LinkedSampler(path, kernel, ladder.reversed(), bridge)
    forward = there.advance(there.start(replica_keys(forward_key, num_replicas))).runs
    backward = back.advance(back.start(replica_keys(backward_key, count), target_draws)).runs
    log_value = bridge_fixed_point(forward.log_weight, backward.log_weight)
    guess = jnp.where(log_value > -jnp.inf, log_value, 0)
    top, bottom = map(
        Estimate.from_replicas, optimal_terms(forward.log_weight, backward.log_weight, guess)
    )
    cost = forward.cost.total() + backward.cost.total()
    error = jnp.hypot(top.rel_error, bottom.rel_error)
    fewest = jnp.minimum(top.effective_replicas, bottom.effective_replicas)
    replicas = jnp.maximum(fewest.astype(jnp.int32), 2)
    return (
        Estimate.from_error(log_value, error, replicas)
        .charged(cost)
        .objecting(Objection.POOR_OVERLAP, fewest < 10)
        .objecting(Objection.INVALID_PATH, ~ladder.spans(path))
    )
