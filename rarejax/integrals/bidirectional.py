"""Choose the annealing length by bidirectional Monte Carlo (Grosse, Ghahramani and Adams, 2015)."""

import math

import numpy as np

from ..core.logspace import log_mean, log_sum
from ..core.status import NONE, Objection
from .chains import MAX_STAGES, Chains
from .envelope import Envelope
from .fitting import refine
from .modes import Mode

_LENGTHS = (
    1,
    4,
    16,
    64,
    256,
    MAX_STAGES,
)  # By fours, so that all the trials cost less than the last.
_GOOD_SQUARE = (
    3.0  # A weight's relative mean square below which more stages cost more than they save.
)
_UNSEEN = 1000.0  # Runs this much heavier than the mean are too rare for an error bar to know of.


def _mixture(modes: list[Mode]) -> Envelope:
    """Weights follow the modes' masses, with a floor since those are rough."""
    masses = np.array([mode.log_mass for mode in modes])
    weights = 0.7 * np.exp(masses - log_sum(masses)) + 0.3 / len(modes)
    return Envelope.join([mode.envelope for mode in modes], np.log(weights))


def _enrich(
    chains: Chains, envelope: Envelope, starts: np.ndarray, step_size: float
) -> tuple[Envelope, np.ndarray]:
    """A finer envelope from many more samples, and where their chains ended."""
    pool = []
    for _ in range(8):
        pool.append(chains.move(envelope, 48, step_size, starts))
        starts = pool[-1].positions
        if chains.budget.exhausted:
            break
    samples = np.concatenate([runs.positions for runs in pool])
    log_target = np.concatenate([runs.log_target for runs in pool])
    return refine(envelope, samples, log_target, chains.rng), starts


def choose_length(
    chains: Chains, modes: list[Mode], step_size: float
) -> tuple[Envelope, int, float, Objection]:
    """The envelope, the stages of annealing, a weight's relative mean square, and any objection.

    Forward runs cannot reveal the heavy weights that they miss. Runs made backwards from the target
    meet each weight in proportion to its part in the integral, so their mean is that mean square.
    """
    envelope = _mixture(modes)
    odds = np.exp(np.float64(envelope.log_weights))
    owners = chains.rng.choice(len(modes), chains.count, p=odds / np.sum(odds))
    starts = np.stack([modes[owner].samples[i] for i, owner in enumerate(owners)])
    stages, square, unseen = 1, 1.0, 0.0
    for stages in _LENGTHS:
        if stages == _LENGTHS[2]:
            envelope, starts = _enrich(chains, envelope, starts, step_size)
        # The envelope flatters the samples that it was fitted to, so move on from them.
        starts = chains.move(envelope, 24 + stages // 2, step_size, starts).positions
        forward = chains.forward(envelope, stages, step_size).log_weights
        if np.all(forward == -np.inf):  # Annealing cannot help runs that begin outside the support.
            return envelope, stages, square, Objection.HEAVY_TAIL
        backward = chains.backward(envelope, stages, step_size, starts).log_weights
        excess = -backward - log_mean(forward[forward > -np.inf])
        square = float(np.mean(np.exp(np.minimum(excess, math.log(_UNSEEN)))))
        unseen = float(np.mean(excess > math.log(_UNSEEN)))
        affordable = chains.budget.calls_left > 40 * stages * chains.count
        if square <= _GOOD_SQUARE or chains.nans or chains.budget.exhausted or not affordable:
            break
    too_heavy = unseen > max(chains.budget.rel_error / 10, 1 / chains.count)
    return envelope, stages, min(max(square, 2), 20), Objection.HEAVY_TAIL if too_heavy else NONE
