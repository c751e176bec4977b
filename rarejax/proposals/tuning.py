"""Tune a proposal by stochastic gradient descent."""

import dataclasses
import math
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
from ..core.event import AbstractEvent, Outcome
from ..core.logspace import log_mean, log_ratio
from .base import AbstractProposal, Defensive
from .buffer import Buffer
from .descent import HELD_OUT, MINIBATCH, Descent, Progress, default_optimizer
from .families import AbstractFamily, Parameters, Untied
from .mixture import AbstractMixture, Mixture
from .tied import Tied

_ELITE = 0.1  # The share of a batch that stands in for failures, as in the cross-entropy method.
_FEWEST_FAILURES = 8  # With fewer, stand-ins show the way better.
_FEW_COMPONENTS = 64  # Up to it, each one sees failures enough to need no ties.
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
    if objective not in ("second-moment", "cross-entropy"):
        raise ValueError(f"`objective` is {objective!r}, not 'second-moment' or 'cross-entropy'.")
    if event.dim != proposal.dim:
        raise ValueError(f"The event has {event.dim} dimensions, but the proposal {proposal.dim}.")
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.02), b2=0.95)
    if steps < 1 or batch_size < 1:
        raise ValueError(
            f"`steps` is {steps} and `batch_size` {batch_size}. Both must be positive."
        )
    if not 0 <= keep < 1:
        raise ValueError(f"`keep` is {keep}, outside [0, 1).")
    family = _family(proposal)
    descent = Descent(
        family,
        optimizer or default_optimizer(steps),
        math.log1p(-keep),
        cross_entropy=objective == "cross-entropy",
        has_all_draws=not event.is_indicator,
    )

    def whole(current: AbstractProposal) -> AbstractProposal:
        return Defensive(current, proposal, keep) if keep else current

    def draw(key: Array, parameters: Parameters) -> tuple[Buffer, Outcome]:
        current = family.proposal(parameters)
        points = jax.vmap(whole(current).sample)(jr.split(key, batch_size))
        outcomes, (summaries, own) = jax.vmap(event)(points), family.summarize(current, points)
        guards = math.log(keep) + proposal.log_ratios(points) if keep else own - jnp.inf
        log_drawn = jnp.logaddexp(descent.log_share + own, guards)
        return Buffer(
            summaries, outcomes.log_value, log_drawn, guards, jnp.zeros_like(own)
        ), outcomes

    def step(carry: tuple[Progress, _Memory], inputs: tuple) -> tuple[tuple, TuningHistory]:
        (progress, memory), (key, uniform, number) = carry, inputs
        batch, outcomes = draw(key, progress.parameters)
        memory = memory.after(batch, number, descent.has_all_draws)
        elite = outcomes.score >= jnp.quantile(outcomes.score, 1 - _ELITE, method="lower")
        stand_ins = batch._replace(log_values=jnp.where(elite, 0, -jnp.inf))
        training, lost = memory.training.truncated(), memory.training.failures < _FEWEST_FAILURES
        size, evenly = min(MINIBATCH, len(training.log_counts)), descent.has_all_draws
        minibatches = (some.resampled(uniform, size, evenly) for some in (stand_ins, training))
        minibatch = trees.select(lost, *minibatches)
        log_value = jnp.where(lost, log_mean(stand_ins.log_terms), memory.log_value)
        progress = descent.step(progress, minibatch, log_value, training.evidence, lost)
        progress = descent.reviewed(
            progress, memory.held_out.truncated(), log_value, steps - 1 - number
        )
        return (progress, memory), _record(batch, outcomes)

    progress, (draw_key, key) = descent.start(), jr.split(key)
    blank = trees.zeros(lambda: draw(key, progress.parameters)[0])
    inputs = jr.split(draw_key, steps), jr.uniform(key, (steps,)), jnp.arange(steps)
    (progress, _), history = lax.scan(step, (progress, _Memory.empty(blank, steps)), inputs)
    tuned = whole(family.proposal(progress.best))
    return tuned, dataclasses.replace(history, cost=history.cost.total())


def _family(proposal: AbstractProposal) -> AbstractFamily:
    if not isinstance(proposal, AbstractMixture):
        return Untied(proposal)
    few = isinstance(proposal, Mixture) and len(proposal.indices) <= _FEW_COMPONENTS
    return Untied(proposal) if few else Tied(proposal)


def _record(batch: Buffer, outcomes: Outcome) -> TuningHistory:
    log_value, hit_rate = log_mean(batch.log_terms), jnp.mean(batch.log_values > -jnp.inf)
    variance = jnp.expm1(log_ratio(log_mean(2 * batch.log_terms), 2 * log_value))
    variance = jnp.where(hit_rate > 0, variance, jnp.inf)
    return TuningHistory(log_value, variance, hit_rate, outcomes.cost.total())
