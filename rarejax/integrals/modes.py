"""Adaptive MCMC from each peak, until the chains fill its mode and an envelope fits them."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from ..core.logspace import log_sum
from ..core.status import NONE, Objection
from .chains import Chains
from .envelope import Envelope, Points
from .fitting import fit, refine, spread_of
from .multistart import LARGEST, Multistart

_MAX_MODES = 16  # Each costs 100,000 calls or more to explore.
_MAX_REPEATS = 4  # Starts that may lead back to a known mode before the rest are taken to as well.
_MAX_ROUNDS = 60  # Of moving and refitting. A normal mode settles in four.
_PLAIN_ROUNDS = 24  # After these, chains that have not settled get a finer envelope to move by.
_ACCEPTANCE = 0.3  # Near the best for a random walk (Roberts, Gelman and Gilks, 1997).


@dataclasses.dataclass(frozen=True)
class Mode:
    envelope: Envelope
    samples: Points
    log_target: np.ndarray
    step_size: float
    settled: bool

    @property
    def log_excess(self) -> np.ndarray:
        """The target over the envelope at each sample."""
        return self.log_target - self.envelope.log_density(self.samples)

    @property
    def log_mass(self) -> float:
        """Rough, and high by as much as the fit is poor."""
        return float(np.median(self.log_excess))


def _improper(sign: str) -> ValueError:
    return ValueError(
        f"The density does not seem to have a finite integral: {sign}. Check its sign and that "
        "every direction is bounded. If it is proper, rescale its variables or turn on x64."
    )


def _summary(samples: Points, log_target: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Statistics, a column each, whose means stop changing once a population has settled."""
    z = envelope.standardize(samples)[0][:, 0]  # type: ignore[arg-type]
    return np.column_stack([log_target, np.log1p(z**2).sum(1), np.tanh(z), np.log1p(z**2)])


def _alike(old: np.ndarray, new: np.ndarray) -> bool:
    error = np.sqrt((old.var(0) + new.var(0)) / len(old))
    limits = np.where(np.arange(old.shape[1]) < 2, 2.5, 4.0)
    return bool(np.all(np.abs(old.mean(0) - new.mean(0)) <= limits * error + 1e-9))


def explore(chains: Chains, peak: np.ndarray, reach: np.ndarray, known: list[Mode]) -> Mode | None:
    """Alternate between moving the chains and refitting. `None` if they cannot leave the peak."""
    if np.max(np.abs(peak)) > LARGEST or np.max(reach) > LARGEST:
        raise _improper(f"it is still high beyond {LARGEST:.0e}")
    envelope, step_size = Envelope.around(peak, reach), 1 / math.sqrt(chains.dim)
    samples, history, mode = np.tile(peak, (chains.count, 1)), [], None
    guide = envelope
    for round_ in range(_MAX_ROUNDS):
        steps = 24 + min(chains.dim, 100) + round_
        runs = chains.move(guide, steps - 1, step_size, samples)
        samples = runs.positions
        step_size = min(step_size * np.clip(runs.acceptance / _ACCEPTANCE, 0.2, 2), 1)
        if chains.budget.exhausted or not np.all(runs.log_target > -np.inf):
            break
        if len(np.unique(samples, axis=0)) < chains.count / 4 or np.any(np.ptp(samples, 0) == 0):
            if round_ >= 8:
                return None
            continue
        if np.max(spread_of(samples)) > LARGEST:
            raise _improper(f"its samples spread beyond {LARGEST:.0e}")
        envelope = fit(samples)
        thinnest = np.min(np.diag(envelope.root[0]) / np.linalg.norm(envelope.root[0], axis=1))
        if thinnest < 100 * jnp.finfo(float).eps:
            raise _improper(f"it is a ridge {1 / thinnest:.0e} times longer than it is wide")
        history.append((samples, runs.log_target))
        settled = len(history) >= 4 and _alike(
            _summary(*history[len(history) * 2 // 3 - 1], envelope),
            _summary(*history[-1], envelope),
        )
        mode = Mode(envelope, samples, runs.log_target, step_size, settled)
        if settled or _is_known(mode, known):
            break
        if round_ < _PLAIN_ROUNDS:
            guide = envelope
        elif round_ % 3 == 0:
            recent = (np.concatenate(column) for column in zip(*history[-3:], strict=True))
            guide = refine(envelope, next(recent), next(recent), chains.rng)
    return mode


def _uncovered(modes: list[Mode], points: Points, values: np.ndarray) -> np.ndarray:
    """Above 0 where the target exceeds the envelopes by more than it does at the modes' samples."""
    if not modes:
        return np.full(len(points), np.inf)
    roofs = [np.quantile(m.log_excess, 0.9) + 1 + m.envelope.log_density(points) for m in modes]
    return values - log_sum(np.array(roofs), 0)


def _is_known(mode: Mode, known: list[Mode]) -> bool:
    return bool(np.mean(_uncovered(known, mode.samples, mode.log_target) > 0) < 0.15)


def find_modes(search: Multistart, chains: Chains, hints: Points) -> tuple[list[Mode], Objection]:
    """Explore from peaks until the envelopes cover all the others, and say what went wrong.

    The same is then done for points that the climbs passed. That finds a wide mode which has no
    peak of its own, because a narrow one stands on it.
    """
    budget = search.budget
    budget.show("looking for modes")
    peaks, values = search.peaks(hints)
    if len(peaks) == 0:
        return [], budget.exhausted or (Objection.NAN if search.nans else Objection.NO_EVENTS)
    found: list[Mode] = []
    doubts = _cover(search, chains, found, peaks, values, by_height=True)
    if found and not doubts:
        points, values = (np.concatenate(column) for column in zip(*search.trail, strict=True))
        doubts = _cover(search, chains, found, points, values, by_height=False)
    # Chains can be slow to leave a high place that holds no mass, such as the neck of a funnel.
    modes = [mode for mode in found if mode.settled]
    least = max((mode.log_mass for mode in modes), default=-np.inf) - 10
    restless = [m for m in found if not (m.settled or m.log_mass < least or _is_known(m, modes))]
    doubts |= budget.exhausted or (Objection.POOR_MIXING if restless else NONE)
    return modes + restless, doubts


def _cover(
    search: Multistart,
    chains: Chains,
    modes: list[Mode],
    points: Points,
    values: np.ndarray,
    by_height: bool,
) -> Objection:
    """Add to `modes` until they cover these points."""
    budget, repeats, doubts = search.budget, 0, NONE
    untried, distances = values > -np.inf, np.full(len(points), np.inf)
    while repeats < _MAX_REPEATS and not budget.exhausted:
        known = [mode for mode in modes if mode.settled]
        excess = _uncovered(known, points, values)
        # To matter, a point under the floor would need a mode e^10 times wider in every direction.
        floor = (
            min((np.median(m.log_target) for m in known), default=-np.inf) - 20 - 10 * search.dim
        )
        waiting = untried & (excess > 0) & (values > floor)
        if not waiting.any():
            break
        if len(modes) == _MAX_MODES:
            return doubts | Objection.UNRESOLVED
        # The highest point is the likeliest to matter, and the furthest the likeliest to be new.
        merit = distances if repeats % 2 else values if by_height else excess
        best = np.argmax(np.where(waiting, merit, -np.inf))
        budget.show(f"exploring mode {len(modes) + 1}")
        start, reach = search.surroundings(points[best], values[best])
        mode = explore(chains, start, reach, known)
        distances = np.minimum(distances, np.linalg.norm(points - points[best], axis=1))
        untried &= np.max(np.abs(points - points[best]) / reach, axis=1) > 0.25
        if mode is None:
            repeats += 1
            doubts |= budget.exhausted or (Objection.STUCK if by_height else NONE)
        elif _is_known(mode, known):
            repeats += 1
        else:
            modes.append(mode)
            repeats += 0 if mode.settled else _MAX_REPEATS // 2
    return doubts
