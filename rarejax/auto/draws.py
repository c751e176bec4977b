"""Draws from a mixture, brought back to the host to learn from or to count."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import Estimate
from ..core.event import AbstractEvent, Outcome
from ..core.status import Objection
from ..estimators.importance import weighted_draws
from ..estimators.tail import WeightTail
from ..proposals.bernoulli import BernoulliMixture
from ..proposals.components import Failures
from ..proposals.mixture import Mixture
from ..runner.budget import Budget
from ..runner.gather import WithKey, chunks


class Draws(NamedTuple):
    points: np.ndarray
    outcomes: Outcome
    log_weights: np.ndarray
    labels: np.ndarray

    def estimate(self, log_cap: float = np.inf) -> Estimate:
        """Of the failures whose weight is at most the cap."""
        log_weights = np.where(self.log_weights <= log_cap, self.log_weights, -np.inf).astype(float)
        log_values = self.outcomes.log_value + log_weights
        return Estimate.from_replicas(
            log_values,
            log_losses=self.outcomes.log_losses + log_weights[:, None],
            calls=np.sum(self.outcomes.cost.calls),
            work=np.sum(self.outcomes.cost.work),
            flags=int(Objection.NAN) * bool(self.outcomes.cost.nans.any()),
            log_ceiling=log_cap,
            details=WeightTail.of(log_values) if log_cap == np.inf else None,
        )


def _draw(
    key: Array, event: AbstractEvent, mixture: Mixture | BernoulliMixture, size: int
) -> Draws:
    keys = jr.split(key, size)
    return Draws(*weighted_draws(keys, event, mixture), jax.vmap(mixture.choose)(keys))  # type: ignore[arg-type]


def draws(
    key: Key[Array, ""],
    event: AbstractEvent,
    mixture: Mixture | BernoulliMixture,
    size: int,
    start: int = 0,
) -> Iterator[Draws]:
    """An endless stream of batches."""
    return chunks(key, WithKey(_draw, event, mixture, size), start)


def collect_failures(
    stream: Iterator[Draws], batches: int, components: int, budget: Budget
) -> Failures:
    parts, drawn = [], np.zeros(components, int)
    for batch in itertools.islice(stream, batches):
        budget.charge(batch.outcomes.cost)
        failed = batch.outcomes.failed
        parts.append((batch.points[failed], batch.labels[failed], batch.log_weights[failed]))
        drawn += np.bincount(batch.labels, minlength=components)
        if budget.exhausted:
            break
    points, labels, log_weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Failures(points, labels.astype(int), log_weights.astype(float), drawn)
