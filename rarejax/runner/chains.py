"""Adaptive chains inside an event, for searches and for training.

They run in NumPy and ask an evaluator which proposals fail, so any number of them needs no
compiling. Their steps adapt as they go, so no estimate may rest on them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..estimators.chains import adapted
from .budget import Budget
from .evaluator import Evaluator

_BLOCK, _MOST_BLOCKS = 16, 12  # Steps between looks at whether chains still drift, and looks.
_FIRST_STEP, _GAIN = 0.4, 0.4  # A block of refusals shrinks a chain's step about tenfold.
_FEWEST_CHAINS = 8  # From a lone failure, so that their drift can be told from their noise.


def adaptive_chains(
    rng: np.random.Generator,
    event: Evaluator | Callable[[np.ndarray], np.ndarray],
    points: Float[np.ndarray, "chains dim"],
    sizes: float | Float[np.ndarray, " chains"],
    budget: Budget,
    *,
    steps: int,
    gain: float,
    spread: float = 1.0,
    unmoved: int = 0,
) -> tuple[Float[np.ndarray, "chains dim"], Any]:
    """Failing points after `steps` Crank–Nicolson moves inside the event, and the new step sizes.

    The chains stop early if the budget refuses a step.

    Args:
        event: An evaluator, or a function that says which points fail and pays for that itself.
        sizes: With one for each chain, each adapts to its own region, which distorts the law within
            it. A single one follows the acceptance of all, and many chains then keep their law.
        gain: How fast the sizes adapt.
        spread: As in `CrankNicolson`.
        unmoved: So many last coordinates stay as they are.
    """
    moved = points.shape[1] - unmoved
    for _ in range(steps):
        if len(points) == 0 or budget.refuses(len(points)):
            break
        jitter = 1.0 if spread == 1 else spread ** rng.uniform(-1, 1, len(points))
        size = np.minimum(sizes * jitter, 1).reshape(-1, 1)
        proposals = np.sqrt(1 - size**2) * points + size * rng.standard_normal(points.shape)
        proposals[:, moved:] = points[:, moved:]
        inside = event.at(proposals, budget).failed if hasattr(event, "at") else event(proposals)
        points = np.where(inside[:, None], proposals, points)
        sizes = adapted(sizes, inside if np.ndim(sizes) else inside.mean(), gain)
    return points, sizes


def burnt_in(
    rng: np.random.Generator,
    evaluator: Evaluator,
    failures: Float[np.ndarray, "failures dim"],
    chains: int,
    budget: Budget,
    calls: float,
) -> Float[np.ndarray, "chains dim"]:
    """Typical failures of the regions that the first of these lie in, for at most this many calls.

    Crank–Nicolson chains move inside the event until they stop drifting in or out. They ask only
    whether a point fails, so the units of a score do not matter.
    """
    chains = min(chains, _FEWEST_CHAINS * len(failures))
    points, sizes = np.resize(failures, (chains, failures.shape[1])), np.full(chains, _FIRST_STEP)
    for _ in range(int(min(calls / (_BLOCK * max(chains, 1)), _MOST_BLOCKS))):
        before = np.sum(points**2, axis=1)
        points, sizes = adaptive_chains(
            rng, evaluator, points, sizes, budget, steps=_BLOCK, gain=_GAIN
        )
        drifts = np.sum(points**2, axis=1) - before
        if abs(drifts.sum()) < np.linalg.norm(drifts) or budget.exhausted:
            break
    return points
