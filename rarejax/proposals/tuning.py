"""Tune a proposal by stochastic gradient descent."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax
from jax import lax
from jaxtyping import Array, Float, Int, Key

from ..core import trees
from ..core.arguments import checked
from ..core.cost import Cost
from ..core.event import AbstractEvent
from ..core.logspace import log_mean, log_ratio
from .base import AbstractProposal
from .buffer import Buffer
from .descent import HELD_OUT, MINIBATCH, Progress, default_optimizer
from .problem import FEWEST_FAILURES, Batch, TuningProblem

_BUFFER = 16_384  # Failures. Older ones came from a worse proposal, and add little.
_BUFFER_FLOATS = 2**24  # A limit on that, where the noise has thousands of dimensions.


class TuningHistory(eqx.Module):
    """One entry for each step, measured on that step's batch. None of it is an estimate to use."""

    log_value: Float[Array, " steps"]
    rel_variance: Float[Array, " steps"]  # Of one sample.
    hit_rate: Float[Array, " steps"]  # The share of samples with a value above zero.
    cost: Cost  # Of all the steps together.


class _Memory(NamedTuple):
    """What is kept of the batches so far."""

    training: Buffer
    held_out: Buffer
    taken: Int[Array, " 2"]  # By each buffer.
    log_sums: Float[Array, " 2"]  # Of the batches' estimates by their counts, and of the counts.

    @staticmethod
    def empty(batch: Buffer, steps: int) -> "_Memory":
        rows, floats = len(batch.log_counts), sum(leaf.size for leaf in jax.tree.leaves(batch))
        size = max(min(_BUFFER, steps * rows, _BUFFER_FLOATS * rows // floats), rows)
        buffers = batch.emptied(size), batch.emptied(-(-size // (HELD_OUT - 1)))
        return _Memory(*buffers, jnp.zeros(2, int), jnp.full(2, -jnp.inf, float))

    @property
    def log_value(self) -> Float[Array, ""]:
        return self.log_sums[0] - self.log_sums[1]

    def after(self, batch: Buffer, number: Array, all_draws: bool) -> "_Memory":
        """Later batches count for more, by the square root rule (Owen and Zhou, 2019)."""
        log_count, rows = 0.5 * jnp.log1p(number), len(batch.log_counts)
        batch = batch._replace(log_counts=batch.log_counts + log_count)
        held = (number * (rows % HELD_OUT) + jnp.arange(rows)) % HELD_OUT == 0
        kept = ((batch.log_values > -jnp.inf) | all_draws) & jnp.stack([~held, held])
        return _Memory(
            self.training.pushed(batch, kept[0], self.taken[0]),
            self.held_out.pushed(batch, kept[1], self.taken[1]),
            self.taken + kept.sum(axis=1),
            jnp.logaddexp(self.log_sums, jnp.stack([log_mean(batch.log_terms), log_count])),
        )


@checked
@eqx.filter_jit
def tune(
    key: Key[Array, ""],
    event: AbstractEvent,
    proposal: AbstractProposal,
    optimizer: optax.GradientTransformation | None = None,
    *,
    steps: int = 200,
    batch_size: int = 512,
    objective: Literal["second-moment", "cross-entropy"] = "second-moment",
    keep: float = 0.05,
) -> tuple[AbstractProposal, TuningHistory]:
    """Adjust a proposal's float arrays so that importance sampling of `event` has less variance.

    Only the proposal's density is differentiated, so the event needs no gradient. Each step adds
    a fresh batch's failures to a buffer, and descends on a resample of all of it. A fifth are held
    out, and the result is the proposal that did best on those. While there are hardly any
    failures, the samples with the highest scores stand in (Rubinstein, 1997).

    A mixture of over 64 components has its shifts, widths and weights tied by class and orbit,
    under a prior that only its heavy components have failures enough to overcome.

    Args:
        optimizer: Any from optax. The default is Adam with a rate that decays from 0.1.
        keep: The result is a `Defensive` that keeps this share of the starting proposal. So no mode
            that the start covered is dropped, and the second moment is at worst `1 / keep` times
            the start's. With 0 the tuned proposal is returned bare.

    >>> from rarejax import core, proposals
    >>> event = core.LimitState(lambda x: 5 - x[0], 1)
    >>> tuned, history = tune(0, event, proposals.Gaussian([3.0]), steps=100, keep=0)
    >>> print(f"{tuned.shift[0]:.0f}")
    5
    """
    if steps < 1:
        raise ValueError(f"`steps` is {steps}. It must be positive.")
    problem = TuningProblem(event, proposal, objective=objective, keep=keep)
    descent = dataclasses.replace(problem.descent, optimizer=optimizer or default_optimizer(steps))

    def step(carry: tuple[Progress, _Memory], inputs: tuple) -> tuple[tuple, TuningHistory]:
        (progress, memory), (key, uniform, number) = carry, inputs
        batch = problem.draw(key, progress.parameters, batch_size)
        memory = memory.after(batch.draws, number, descent.has_all_draws)
        training, stand_ins = memory.training.truncated(), batch.stand_ins
        lost = training.failures < FEWEST_FAILURES
        size, evenly = min(MINIBATCH, len(training.log_counts)), descent.has_all_draws
        minibatches = (some.resampled(uniform, size, evenly) for some in (stand_ins, training))
        minibatch = trees.select(lost, *minibatches)
        log_value = jnp.where(lost, log_mean(stand_ins.log_terms), memory.log_value)
        progress = descent.step(progress, minibatch, log_value, training.evidence, lost)
        progress = descent.reviewed(
            progress, memory.held_out.truncated(), log_value, steps - 1 - number
        )
        return (progress, memory), _record(batch)

    progress, (draw_key, key) = descent.start(), jr.split(key)
    blank = trees.zeros(lambda: problem.draw(key, progress.parameters, batch_size).draws)
    inputs = jr.split(draw_key, steps), jr.uniform(key, (steps,)), jnp.arange(steps)
    (progress, _), history = lax.scan(step, (progress, _Memory.empty(blank, steps)), inputs)
    return problem.proposal(progress.best), dataclasses.replace(history, cost=history.cost.total())


def _record(batch: Batch) -> TuningHistory:
    draws = batch.draws
    log_value, hit_rate = log_mean(draws.log_terms), jnp.mean(draws.log_values > -jnp.inf)
    variance = jnp.expm1(log_ratio(log_mean(2 * draws.log_terms), 2 * log_value))
    return TuningHistory(
        log_value, jnp.where(hit_rate > 0, variance, jnp.inf), hit_rate, batch.cost
    )
