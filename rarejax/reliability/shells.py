"""Failures that take a little from every input, as in a shell or a long sum.

They have no design point that matters. One Gaussian of another width fits them instead.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..auto.failures import WeightedFailures
from ..auto.plan import Fit
from ..core.logspace import effective_size, log_sum
from ..proposals.components import Components

_FEWEST_INPUTS = 5  # In fewer, design points can cover a shell.
_FEWEST_FAILURES = 8
_ODD_RADIUS = 2.0  # Standard deviations of a typical point's.
_CLEAR = 3.0  # Standard errors at which a part of the mean is more than noise.
_STEPS = 4  # Of the cross-entropy method.
TRIAL_DRAWS = 768


def _mean(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What all inputs have in common, what single ones add, and the rest as James and Stein would.

    Noise in each of a hundred coordinates would multiply the weights' variance many times over.
    """
    mean, dim = weights @ points, points.shape[1]
    noise = np.sum(weights**2) * np.mean(weights @ (points - mean) ** 2)
    single = (mean - np.median(mean)) ** 2 > noise * (2 * math.log(dim) + _CLEAR**2 / 2)
    if single.all():
        return mean
    rest = mean[~single]
    common = rest.mean() * (rest.mean() ** 2 > _CLEAR**2 * noise / len(rest))
    excess, doubt = np.sum((rest - common) ** 2), noise * (len(rest) + _CLEAR * (2 * dim) ** 0.5)
    return np.where(single, mean, common + (mean - common) * max(1 - doubt / max(excess, 1e-30), 0))


def _gaussian(points: np.ndarray, log_weights: np.ndarray) -> Components:
    """The largest weights are levelled, so that no few failures decide."""
    limit = np.sort(log_weights)[-math.isqrt(len(points))]
    weights = np.exp(np.minimum(log_weights - limit, 0))
    mean = _mean(points, weights := weights / weights.sum())
    along = points @ mean / max(np.linalg.norm(mean), 1e-30)
    variance = weights @ (np.sum(points**2, axis=1) - along**2) / (len(mean) - mean.any())
    return Components.at(mean[None]).replace(across=math.sqrt(variance))


def fit_shell(
    failures: Float[np.ndarray, "failures dim"], trial: Callable[[Components], WeightedFailures]
) -> tuple[Fit, float] | None:
    """The Gaussian and a lower bound on its log probability, if these failures' radius is odd.

    `trial` gives the failures among `TRIAL_DRAWS` new draws from some components.
    """
    count, dim = failures.shape
    if dim < _FEWEST_INPUTS or count < _FEWEST_FAILURES:
        return None
    shell, best = _gaussian(failures, np.zeros(count)), None
    if abs(math.log(shell.across)) * math.sqrt(2 * dim) < _ODD_RADIUS:
        return None
    for _ in range(_STEPS):
        if len((seen := trial(shell)).points) < _FEWEST_FAILURES:
            break
        if best is None or seen.log_least > best[1]:
            weighed = shell.replace(log_masses=np.array([log_sum(seen.log_terms)]))
            best = Fit(weighed, TRIAL_DRAWS / float(effective_size(seen.log_terms))), seen.log_least
        shell = _gaussian(seen.points.astype(float), seen.log_terms)
    return best
