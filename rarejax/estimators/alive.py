"""Splitting with a fixed number of successes (Amrein and Künsch, 2011), which is unbiased."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Key

from ..core import trees
from ..core.arguments import checked
from ..core.cost import Cost
from ..core.estimate import Estimate
from ..core.event_paths import ScoreLevels
from ..core.ladder import Ladder
from ..core.logspace import log_mean
from ..core.noise import replica_keys
from ..core.path import Point
from ..core.status import Objection
from ..core.tracing import not_differentiable
from ..kernels.base import AbstractKernel, StepInfo
from ..kernels.repeat import Repeat
from .stages import Stages
from .tail import WeightTail


@checked
@not_differentiable
@eqx.filter_jit
def alive_splitting(
    key: Key[Array, ""],
    path: ScoreLevels,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_particles: int = 64,
    num_replicas: int = 16,
    max_trials: int = 100_000,
) -> Estimate:
    """Splitting that starts chains at each level until `num_particles` + 1 reach the next one.

    If that takes T chains, the level's ratio is `num_particles / (T - 1)`, and the last chain is
    dropped. This is inverse binomial sampling, so effort follows need and the product is still
    unbiased. It suits levels that cannot be spaced evenly, such as whole iteration counts. After
    about `max_trials` chains a level makes do with the share that passed.
    """
    if not isinstance(path, ScoreLevels):
        raise ValueError(f"This method needs `ScoreLevels`, not {type(path).__name__}.")
    size, room = num_particles, len(ladder.etas)

    def chain(key: Array, parents: Point, count: Array, j: Array) -> tuple[Point, StepInfo]:
        parent_key, key = jr.split(key)
        target = path.at(ladder.etas[j - 1])

        def drawn() -> tuple[Point, StepInfo]:
            point = target(path.sample(key))
            return point, StepInfo(1.0, point.cost)

        def moved() -> tuple[Point, StepInfo]:
            parent = trees.index(parents, jr.randint(parent_key, (), 0, count))
            steps = Repeat(kernel.rescaled(ladder.step_scales[j - 1]), ladder.steps[j - 1])
            point, info = steps.step(key, parent, target)
            return point, StepInfo(jnp.where(steps.times > 0, info.acceptance, 1), info.cost)

        point, info = lax.cond(j == 1, drawn, moved)
        return path.move(point, ladder.etas[j]), info

    def run(key: Array) -> tuple[Array, Array, Array, Cost]:
        def level(j: Array, state: tuple) -> tuple:
            parents, count, log_ratios, acceptance, cost = state

            def batch(carry: tuple) -> tuple:
                kept, passed, trials, _, cost = carry
                keys = jr.split(jr.fold_in(jr.fold_in(key, j), trials), size)
                points, info = jax.vmap(lambda key: chain(key, parents, count, j))(keys)
                passing = points.log_factor == 0
                so_far = passed + jnp.cumsum(passing, dtype=jnp.int32)
                places = jnp.where(passing, so_far - 1, size)
                kept = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), kept, points)
                trials += jnp.sum(so_far <= size, dtype=jnp.int32)
                return kept, so_far[-1], trials, info.acceptance.mean(), cost + info.cost.total()

            kept, passed, trials, accepted, cost = lax.while_loop(
                lambda carry: (carry[1] <= size) & (carry[2] < max_trials) & (count > 0),
                batch,
                (parents, jnp.int32(0), jnp.int32(0), jnp.ones(()), cost),
            )
            passed = jnp.minimum(passed, size)
            log_ratios = log_ratios.at[j].set(jnp.log(passed / jnp.maximum(trials, 1)))
            return kept, passed, log_ratios, acceptance.at[j - 1].set(accepted), cost

        none = trees.zeros(
            lambda: jax.vmap(lambda k: path.at(0)(path.sample(k)))(jr.split(key, size))
        )
        start = (none, jnp.int32(1), jnp.zeros(room), jnp.ones(room), Cost.of(0))
        points, count, log_ratios, acceptance, cost = lax.fori_loop(1, ladder.size, level, start)
        losses = jnp.where(
            (jnp.arange(size) < count)[:, None], jax.vmap(path.log_losses)(points), -jnp.inf
        )
        log_losses = log_ratios.sum() + log_mean(losses, 0) + jnp.log(size / jnp.maximum(count, 1))
        return log_ratios, acceptance, log_losses, cost

    log_ratios, acceptance, log_losses, costs = jax.vmap(run)(replica_keys(key, num_replicas))
    logs, overlap = jnp.cumsum(log_ratios, 1), jnp.exp(jnp.roll(log_ratios, -1, 1))
    stages = Stages.of(ladder, logs, acceptance=acceptance, overlap=overlap)
    details = stages.run_with(ladder, WeightTail.of(logs[:, -1]))
    estimate = Estimate.from_replicas(logs[:, -1], costs, log_losses=log_losses, details=details)
    return estimate.objecting(Objection.INVALID_PATH, ~ladder.spans(path))
