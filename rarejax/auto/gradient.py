"""Finish a fitted mixture by gradient descent on its second moment."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Key

from ..core import trees
from ..core.keys import host_generator
from ..core.logspace import log_sum
from ..proposals.buffer import Buffer
from ..proposals.components import Components, Failures
from ..proposals.descent import HELD_OUT, MINIBATCH, Descent, Progress, default_optimizer
from ..proposals.mixture import AbstractMixture, Mixture
from ..proposals.tied import NEAREST, Tied
from ..runner.budget import Budget
from ..runner.devices import call
from ..runner.draws import Draws, collect_failures, draws
from ..runner.evaluator import Evaluator, real
from .settings import Settings

_TILE = 64  # Failures summarized at a time. Each has a term for every component.


class _Lessons(NamedTuple):
    """What the host prepares for the descent. In these buffers a summary is a point's number."""

    minibatches: Buffer  # One for each step.
    held_out: Buffer
    log_value: Any
    evidence: Any


def pays(variance: float, draw_work: float, dim: int, settings: Settings, budget: Budget) -> bool:
    """Whether gradient steps should save more work than they cost.

    Args:
        variance: The relative variance of one draw from the mixture as it is.
        draw_work: What one draw has cost, in the event's unit.
    """
    own = settings.gradient
    needed = variance / budget.rel_error**2 if budget.rel_error else math.inf
    cost = own.cost * settings.counting_work / (draw_work + settings.call_overhead)
    cost = max(cost, 0 if settings.frugal else own.cost_in_inputs / dim)
    cost += min(2 * own.failures, own.most_draws * settings.tuning_draws)  # About half fail.
    return own.saving * min(needed, budget.calls_left) > cost


def finished(
    key: Key[Array, ""], evaluator: Evaluator, parts: Components, settings: Settings, budget: Budget
) -> Components:
    """The components after gradient steps on fresh failures, if there is room for those."""
    own, (draw_key, key) = settings.gradient, jr.split(key)
    most = min(own.most_draws * settings.tuning_draws, own.share_of_limit * budget.calls_left)
    batches = int(most // evaluator.batch)
    if not (batches and 0 < parts.indices.size <= own.most_slots) or budget.exhausted:
        return parts
    budget.show(f"tuning {len(parts)} components by gradient")
    floats = max(parts.dim, NEAREST * parts.indices.shape[1])
    size = max(min(own.failures, own.floats // floats) // _TILE, 2) * _TILE
    mixture = parts.mixture(max(settings.capacity, len(parts)), settings.exploring)
    stream = _until(draws(draw_key, evaluator, mixture, 0, batches), size)
    failures = collect_failures(stream, len(parts), budget)
    if len(failures.labels) < own.fewest_failures or budget.exhausted:
        return parts
    return descended(key, parts, failures, size, settings)


def _until(stream: Iterator[Draws], failures: int) -> Iterator[Draws]:
    for batch in stream:
        yield batch
        if (failures := failures - int(batch.outcomes.failed.sum())) <= 0:
            return


def descended(
    key: Key[Array, ""], parts: Components, failures: Failures, size: int, settings: Settings
) -> Components:
    """The components after gradient steps on the first `size` failures. No event is called."""
    # A step's cost goes with the padding too. Powers of four keep a sweep to a few compilations.
    room = min(4 ** max(math.ceil(math.log2(len(parts)) / 2), 4), settings.capacity)
    first, own = parts.mixture(max(room, len(parts)), settings.exploiting), settings.gradient
    points = real(failures.points[:size])
    points = np.pad(points, ((0, size - len(points)), (0, 0)))
    lessons = _lessons(key, failures, size, own.steps)
    tuned = call(eqx.Partial(_descend, own.least_width, first, points), lessons)
    shifts, log_weights, log_along = (
        np.asarray(rows[: len(parts)], float)
        for rows in (tuned.shifts, tuned.log_weights, tuned.log_along)
    )
    across = math.exp(float(tuned.across_effect) / math.sqrt(parts.dim))
    return parts.replace(
        shifts=shifts, log_weights=log_weights, along=np.exp(log_along), across=across
    )


def _lessons(key: Key[Array, ""], failures: Failures, size: int, steps: int) -> _Lessons:
    log_weights, rows = failures.log_weights[:size], np.arange(size)
    log_drawn, zeros = np.pad(-log_weights, (0, size - len(log_weights))), np.zeros(size)
    log_counts = np.where(rows < len(log_weights), 0, -np.inf)
    fields = rows, zeros, log_drawn, zeros - np.inf, log_counts
    buffer, held = Buffer._make(fields), rows % HELD_OUT == 0
    training, held_out = (trees.index(buffer, some).truncated() for some in (~held, held))
    uniforms = host_generator(key).random(steps)
    minibatches = [training.resampled(uniform, min(MINIBATCH, size)) for uniform in uniforms]
    return _Lessons(
        jax.tree.map(lambda *steps: np.stack(steps), *minibatches),
        held_out,
        real(log_sum(failures.log_terms)),
        real(training.evidence),
    )


def _descend(
    least_width: float, first: AbstractMixture, points: Float[Array, "size dim"], lessons: _Lessons
) -> Mixture:
    family, steps = Tied(first, least_width), len(lessons.minibatches.summaries)
    descent = Descent(family, optax.flatten(default_optimizer(steps)))
    tiles = points.reshape(-1, _TILE, first.dim)
    summaries = lax.map(lambda tile: family.summarize(first, tile)[0], tiles)
    summaries = jax.tree.map(lambda x: x.reshape(len(points), *x.shape[2:]), summaries)

    def filled(buffer: Buffer) -> Buffer:
        return buffer._replace(summaries=trees.index(summaries, buffer.summaries))

    def step(progress: Progress, inputs: tuple) -> tuple[Progress, None]:
        (minibatch, steps_left), log_value = inputs, lessons.log_value
        progress = descent.step(progress, filled(minibatch), log_value, lessons.evidence)
        return descent.reviewed(progress, held_out, log_value, steps_left), None

    held_out, inputs = filled(lessons.held_out), (lessons.minibatches, np.arange(steps)[::-1])
    return family.proposal(lax.scan(step, descent.start(), inputs)[0].best).plain
