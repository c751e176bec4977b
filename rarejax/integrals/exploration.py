"""Adaptive MCMC from one peak, until the chains fill its mode and an envelope fits them."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .chains import Chains
from .envelope import Envelope, Points
from .fitting import fit, refine, spread_of
from .hamiltonian import Hamiltonian

_LARGEST = 1e15  # Mass that lies further out than this is taken as a sign of an improper density.
_THINNEST = 1e-10  # So is a ridge that has grown this much longer than it is wide.
_MAX_ROUNDS = 60  # Of moving and refitting. A normal mode settles in four.
_STUCK_ROUNDS = 8  # By then the step has shrunk by 1e5, so chains that have not moved never will.
_PLAIN_ROUNDS = 24  # After these, chains that have not settled get a finer envelope to move by.
_ACCEPTANCE = 0.3  # Near the best for a random walk (Roberts, Gelman and Gilks, 1997).
_HAMILTONIAN_FROM = 24  # Dimensions. Below, a random walk is done before gradients have compiled.
_CLOSE_FIT = 0.35  # Spread of log(target / envelope). Half of what one unfilled direction gives.
_ROOF = 0.9, 1.0  # A mode covers a point up to this quantile of its own excess, plus this margin.


@dataclasses.dataclass(frozen=True)
class Mode:
    envelope: Envelope
    samples: Points
    log_target: np.ndarray
    step_size: float
    settled: bool = False

    @functools.cached_property
    def log_excess(self) -> np.ndarray:
        """The target over the envelope at each sample."""
        return self.log_target - self.envelope.log_density(self.samples)

    @functools.cached_property
    def log_mass(self) -> float:
        """Rough, and high by as much as the fit is poor."""
        return float(np.median(self.log_excess))

    @functools.cached_property
    def _log_height(self) -> float:
        return float(np.quantile(self.log_excess, _ROOF[0])) + _ROOF[1]

    def log_roof(self, points: Points) -> np.ndarray:
        """Where the target is below this, its importance weight is no surprise."""
        return self._log_height + self.envelope.log_density(points)


class Improper(ValueError):
    def __init__(self, sign: str):
        super().__init__(
            f"The density does not seem to have a finite integral: {sign}. Check its sign and "
            "that every direction is bounded. If it is proper, rescale its variables."
        )


class ThinRidge(Improper):
    """The neck of a funnel looks like this too, so it proves nothing beside a sound mode."""


def grain(point: np.ndarray) -> np.ndarray:
    """Lengths so short that a few dozen floats lie along them."""
    return 32 * float(jnp.finfo(float).eps) * np.abs(point)


def _summary(samples: Points, log_target: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Statistics, a column each, whose means stop changing once a population has settled."""
    z = envelope.standardize(samples)[0][:, 0]
    return np.column_stack([log_target, np.log1p(z**2).sum(1), np.tanh(z), np.log1p(z**2)])


def _alike(old: np.ndarray, new: np.ndarray) -> bool:
    """Geweke's test (1992), with wider limits for the many statistics of single coordinates."""
    error = np.sqrt((old.var(0) + new.var(0)) / len(old))
    limits = np.where(np.arange(old.shape[1]) < 2, 2.5, 4.0)
    return bool(np.all(np.abs(old.mean(0) - new.mean(0)) <= limits * error + 1e-9))


def _check_proper(samples: Points) -> None:
    if np.max(spread_of(samples)) > _LARGEST:
        raise Improper(f"its samples spread beyond {_LARGEST:.0e}")
    sizes = np.linalg.svd((samples - samples.mean(0)) / samples.std(0), compute_uv=False)
    limit = max(_THINNEST, 100 * float(jnp.finfo(float).eps))
    if sizes[-1] < limit * sizes[0]:
        raise ThinRidge(f"it is a ridge over {1 / limit:.0e} times longer than it is wide")


def explore(
    chains: Chains, peak: np.ndarray, reach: np.ndarray, pointless: Callable[[Mode], bool]
) -> Mode | None:
    """Alternate between moving the chains and refitting. `None` if they cannot leave the peak."""
    if np.max(np.abs(peak)) > _LARGEST or np.max(reach) > _LARGEST:
        raise Improper(f"it is still high beyond {_LARGEST:.0e}")
    target, dim = chains.target, chains.target.dim
    gradients = Hamiltonian(target) if target.differentiable and dim >= _HAMILTONIAN_FROM else None
    envelope = guide = Envelope.around(peak, reach / math.sqrt(2))
    samples, step_size = np.tile(peak, (chains.count, 1)), 1 / math.sqrt(dim)
    history: list[Mode] = []

    def moved(moves: int) -> tuple[Points, np.ndarray, float]:
        starts = gradients.move(envelope, samples) if gradients else samples
        runs = chains.move(guide, moves, step_size, starts)
        factor = float(np.clip(runs.acceptance / _ACCEPTANCE, 0.2, 3))
        return runs.positions, runs.log_target, min(step_size * factor, 1)

    for round_ in range(_MAX_ROUNDS):
        moves = 8 + round_ + (0 if gradients else 2 * min(dim, 64))
        samples, log_target, step_size = moved(moves)
        if not np.all(log_target > -np.inf):
            break
        narrow = np.any(spread_of(samples) <= grain(samples[0]))
        if narrow or len(np.unique(samples, axis=0)) < chains.count / 4:
            if round_ >= _STUCK_ROUNDS:
                return None
            continue
        _check_proper(samples)
        # A covariance needs about dim² samples, so recent rounds are pooled to come nearer that.
        spare = min(dim**2 // chains.count, len(history) // 2)
        pool = [mode.samples for mode in history[len(history) - spare :]]
        envelope = fit(np.concatenate([*pool, samples]))
        history.append(mode := Mode(envelope, samples, log_target, step_size))
        earlier = history[len(history) * 2 // 3 - 1]
        if np.std(mode.log_excess) < _CLOSE_FIT or (
            len(history) >= 4
            and _alike(*(_summary(m.samples, m.log_target, envelope) for m in (earlier, mode)))
        ):
            history[-1] = dataclasses.replace(mode, settled=True)
        if pointless(mode):
            break
        if history[-1].settled:
            pool, guide = [samples], envelope
            for _ in range(min(dim**2 // chains.count, _PLAIN_ROUNDS)):
                samples, log_target, step_size = moved(moves)
                pool.append(samples)
            if len(pool) > 1:
                return Mode(fit(np.concatenate(pool)), samples, log_target, step_size, True)
            break
        if round_ < _PLAIN_ROUNDS:
            guide = envelope
        elif round_ % 3 == 0:
            recent = zip(*((mode.samples, mode.log_target) for mode in history[-3:]), strict=True)
            positions, values = map(np.concatenate, recent)
            guide = refine(envelope, positions, values, target.rng)
    return history[-1] if history else None
