"""Drive the shared particle sampler along an envelope's path: forwards, backwards or in place."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array

from ..core.ladder import Ladder
from ..estimators.particles import Ascent, ParticleSampler
from ..estimators.sequential import Population
from .compiling import program
from .envelope import Envelope, Points
from .path import EnvelopePath
from .student_crank_nicolson import StudentCrankNicolson
from .target import Fault, Target

MAX_STAGES = 1024  # Every ladder is padded to this length, so that all share one compiled program.


@dataclasses.dataclass(frozen=True)
class Runs:
    """Where the chains ended, with their annealed importance weights."""

    positions: Points
    log_target: np.ndarray
    log_weights: np.ndarray
    acceptance: float


def run_from(log_target: Callable[[Array], Array], inputs: tuple) -> tuple:
    """Annealed importance sampling (Neal, 2001) from positions at the first stage."""
    seed, envelope, watched, wall, kernel, ladder, starts = inputs

    def walled(x: Array) -> Array:
        return jnp.where(jnp.sum(x * wall[:-1]) < wall[-1], -jnp.inf, log_target(x))

    key, path = jr.wrap_key_data(seed, impl="threefry2x32"), EnvelopePath(envelope, walled, watched)
    sampler = ParticleSampler(path, kernel, ladder, resample_below=None)
    points, blank = jax.vmap(path.at(ladder.etas[0]))(starts), jnp.zeros_like(ladder.etas)
    first = Ascent(Population.of(points, points.cost), blank, blank, blank)
    last = lax.fori_loop(1, ladder.size, lambda j, ascent: sampler.advance(key, ascent, j), first)
    end = last.population
    weights = (end.log_weights, end.log_constant, end.rounding)
    return (
        end.particles.position,
        end.particles.memo.log_target,
        weights,
        last.acceptance[1],
        end.cost,
    )


@functools.cache
def _blank_ladder(real: np.dtype) -> Ladder:
    return jax.device_get(Ladder(np.zeros(MAX_STAGES + 1, real), steps=0))


def _ladder(etas: np.ndarray, moves: np.ndarray) -> Ladder:
    """A ladder in the common padded shape. Unlike a new `Ladder`, it may descend."""
    blank = _blank_ladder(jnp.result_type(float))
    spare = (0, len(blank.etas) - len(etas))
    fields = np.pad(etas, spare).astype(blank.etas.dtype), np.pad(moves, spare).astype(np.int32)
    where = operator.attrgetter("etas", "steps", "size")
    return eqx.tree_at(where, blank, (*fields, np.int32(len(etas))))


def _schedule(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Stages that crowd at both ends, where one density's tails meet the other's bulk.

    A move at the last stage would not change the weight, so none is made.
    """
    steps = np.arange(stages + 1)
    return np.sin(np.pi / 2 * steps / stages) ** 2, (steps < stages).astype(int)


class Chains:
    """Runs chains on one target, `count` at a time, and charges them to its budget."""

    def __init__(self, target: Target):
        self.target, self._program = target, program(eqx.Partial(run_from, target.log_density))
        # Enough for a fit of the mean and the scales, and in few dimensions of the covariance.
        self.count = 256 if target.dim <= 4 else 512 if target.dim <= 12 else 1024

    def forward(self, envelope: Envelope, stages: int, step_size: float, count: int) -> Runs:
        """From draws of the envelope to the target. One stage is plain importance sampling."""
        starts = envelope.from_normals(self.target.rng.normal(size=(count, envelope.num_normals)))
        return self._run(envelope, *_schedule(stages), step_size, starts)

    def backward(self, envelope: Envelope, stages: int, step_size: float, starts: Points) -> Runs:
        """From samples of the target to the envelope."""
        etas, moves = _schedule(stages)
        return self._run(envelope, etas[::-1], moves, step_size, starts)

    def move(
        self,
        envelope: Envelope,
        moves: int,
        step_size: float,
        starts: Points,
        wall: np.ndarray | None = None,
    ) -> Runs:
        """Markov chain Monte Carlo at the target, kept to `x @ wall[:-1] >= wall[-1]` if given."""
        return self._run(envelope, np.ones(2), np.array([0, moves]), step_size, starts, wall)

    def _run(
        self,
        envelope: Envelope,
        etas: np.ndarray,
        moves: np.ndarray,
        step_size: float,
        starts: Points,
        wall: np.ndarray | None = None,
    ) -> Runs:
        target, real, batches = self.target, jnp.result_type(float), []
        kernel = StudentCrankNicolson(np.array(step_size, real))  # type: ignore[arg-type]
        wall = (np.zeros(target.dim + 1) if wall is None else wall).astype(real)
        shared = envelope, target.watched.astype(real), wall, kernel, _ladder(etas, moves)
        for batch in starts.astype(real).reshape(-1, self.count, target.dim):
            target.afford(self.count * (1 + int(moves[1:].sum())))
            seed = target.rng.integers(2**32, size=2, dtype=np.uint32)
            ends, log_target, weights, acceptance, cost = self._program((seed, *shared, batch))
            target.charge(cost.calls)
            if cost.nans:
                raise Fault(ends[np.argmax(log_target)].astype(np.float64))
            log_weights = sum(np.asarray(term, np.float64) for term in weights)
            batches.append((np.float64(ends), np.float64(log_target), log_weights, [acceptance]))
        ends, log_target, log_weights, shares = map(np.concatenate, zip(*batches, strict=True))
        return Runs(ends, log_target, log_weights, float(shares.mean()))
