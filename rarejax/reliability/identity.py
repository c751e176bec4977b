"""Tell one limit state from another, so that a stored run is resumed only for its own."""

import hashlib

import numpy as np

from ..runner.budget import Budget
from ..runner.evaluator import Evaluator

_WIDEST = 8.0  # The points' spread rises to this, so that a change in a far region shows too.
_DIGITS = 4  # Fewer than a float32 has, since another machine may round in another way.


def fingerprint(evaluator: Evaluator, budget: Budget) -> str:
    """A hash of the scores at one batch of fixed points."""
    spreads = np.linspace(0, _WIDEST, evaluator.batch)[:, None]
    # NumPy promises never to change this generator's stream.
    points = spreads * np.random.RandomState(0).standard_normal(
        (evaluator.batch, evaluator.event.dim)
    )
    scores = " ".join(f"{score:.{_DIGITS}g}" for score in evaluator.at(points, budget).score)
    return hashlib.sha256(f"{evaluator.event.dim} {scores}".encode()).hexdigest()
