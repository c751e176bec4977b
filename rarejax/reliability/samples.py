"""Weighted failures, drawn from what a finished run has learned, for averages over failures."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_LIGHT = 0.5  # Of a typical failure's weight. Lighter ones play Russian roulette.


class Sample(NamedTuple):
    points: Float[np.ndarray, "failures dim"]
    weights: Float[np.ndarray, " failures"]  # On one scale throughout a stream.
    replicas: Int[np.ndarray, " failures"]  # They rise. Failures with one number are dependent.


@dataclasses.dataclass(frozen=True)
class Part:
    """A part of the failure set, with an endless stream of independent samples of it.

    The stream charges the run's budget, and ends when that does.
    """

    share: float
    rel_error: float
    samples: Iterator[Sample]


def thinned(
    rng: np.random.Generator, batches: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Iterator[Sample]:
    """From batches of independent failures and their weights, with fewer of the light ones.

    A failure's term costs far more than its draw. So a light failure is dropped, or else raised to
    a common weight, with odds that keep its mean weight (Kahn, 1956).
    """
    least = 0.0
    for points, weights in batches:
        if len(weights):
            least = least or _LIGHT * float(weights @ np.minimum(weights, _top(weights))) / sum(
                weights
            )
        kept = rng.random(len(weights)) * least < weights
        yield Sample(
            points[kept].astype(float), np.maximum(weights[kept], least), np.arange(kept.sum())
        )


def _top(weights: np.ndarray) -> float:
    """A level for the largest weights, so that no single one sets the scale."""
    return float(np.quantile(weights, 0.95))
