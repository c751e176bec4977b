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
