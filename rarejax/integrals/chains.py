"""Drive the shared particle sampler along an envelope's path: forwards, backwards or in place."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..core.cost import Cost
from ..core.ladder import Ladder
from ..estimators.particles import Ascent, ParticleSampler
from ..estimators.sequential import Population
from ..runner.budget import Budget
from ..runner.devices import call
from .envelope import Envelope, Points
from .path import EnvelopePath
from .student_crank_nicolson import StudentCrankNicolson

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
    seed, envelope, watched, kernel, ladder, starts = inputs
    key, path = (
        jr.wrap_key_data(seed, impl="threefry2x32"),
        EnvelopePath(envelope, log_target, watched),
    )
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


def _ladder(etas: np.ndarray, moves: int | np.ndarray) -> Ladder:
    """A ladder in the common padded shape. Unlike a new `Ladder`, it may descend."""
    spare = MAX_STAGES + 1 - len(etas)
    padded = Ladder(np.zeros(MAX_STAGES + 1), np.pad(np.broadcast_to(moves, len(etas)), (0, spare)))
    values = np.pad(etas, (0, len(padded.etas) - len(etas))).astype(padded.etas.dtype)
    return eqx.tree_at(
        lambda ladder: (ladder.etas, ladder.size), padded, (values, np.int32(len(etas)))
    )


def _schedule(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Stages that crowd at both ends, where one density's tails meet the other's bulk.

    A move at the last stage would not change the weight, so none is made.
    """
    steps = np.arange(stages + 1)
    return np.sin(np.pi / 2 * steps / stages) ** 2, (steps < stages).astype(int)


class Chains:
    """Runs `count` chains at a time on one density, and charges them to a budget."""

    def __init__(
        self,
        log_target: Callable[[Array], Array],
        dim: int,
        rng: np.random.Generator,
        budget: Budget,
    ):
        self.function, self.rng, self.budget = eqx.Partial(run_from, log_target), rng, budget
        self.dim = dim
        self.count = 1024 if dim <= 32 else 2048  # Twenty or more samples for each dimension's fit.
        self.nans = 0
        self._watched = np.outer([-np.inf, np.inf], np.ones(dim))

    def watch(self, samples: Float[np.ndarray, "samples dim"]) -> None:
        """From now on count only NaNs in twice the box that holds these samples of the target."""
        margin = np.ptp(samples, axis=0) / 2
        self.nans, self._watched = 0, np.stack([samples.min(0) - margin, samples.max(0) + margin])

    def forward(self, envelope: Envelope, stages: int, step_size: float) -> Runs:
        """From draws of the envelope to the target. One stage is plain importance sampling."""
        starts = envelope.from_normals(self.rng.normal(size=(self.count, envelope.num_normals)))
        return self._run(envelope, _ladder(*_schedule(stages)), step_size, starts)

    def backward(self, envelope: Envelope, stages: int, step_size: float, starts: Points) -> Runs:
        """From samples of the target to the envelope."""
        etas, moves = _schedule(stages)
        return self._run(envelope, _ladder(etas[::-1], moves), step_size, starts)

    def move(self, envelope: Envelope, moves: int, step_size: float, starts: Points) -> Runs:
        """Markov chain Monte Carlo at the target."""
        return self._run(envelope, _ladder(np.ones(2), moves), step_size, starts)

    def _run(self, envelope: Envelope, ladder: Ladder, step_size: float, starts: Points) -> Runs:
        real = jnp.result_type(float)
        seed = self.rng.integers(2**32, size=2, dtype=np.uint32)
        kernel = StudentCrankNicolson(np.array(step_size, real))  # type: ignore[arg-type]
        inputs = seed, envelope, self._watched.astype(real), kernel, ladder, starts.astype(real)
        positions, log_target, weights, acceptance, cost = call(self.function, inputs)
        self.nans += int(cost.nans)
        # A NaN would end the budget, but only those met after `watch` should.
        self.budget.charge(Cost(cost.calls, cost.work, 0 * cost.nans))
        log_weights = sum(np.asarray(term, np.float64) for term in weights)
        return Runs(np.float64(positions), np.float64(log_target), log_weights, float(acceptance))
