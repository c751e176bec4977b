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
from ..kernels.base import AbstractKernel
from ..kernels.repeat import Repeat


@checked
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
    size = num_particles

    def chain(key: Array, parents: Point, count: Array, j: Array) -> tuple[Point, Cost]:
        parent_key, key = jr.split(key)
        target = path.at(ladder.etas[j - 1])

        def drawn() -> tuple[Point, Cost]:
            point = target(path.sample(key))
            return point, point.cost

        def moved() -> tuple[Point, Cost]:
            parent = trees.index(parents, jr.randint(parent_key, (), 0, count))
            steps = Repeat(kernel.rescaled(ladder.step_scales[j - 1]), ladder.steps[j - 1])
            point, info = steps.step(key, parent, target)
            return point, info.cost

        point, cost = lax.cond(j == 1, drawn, moved)
        return path.move(point, ladder.etas[j]), cost

    def run(key: Array) -> tuple[Array, Array, Cost]:
        def level(j: Array, state: tuple) -> tuple:
            parents, count, log_value, cost = state

            def batch(carry: tuple) -> tuple:
                kept, passed, trials, cost = carry
                keys = jr.split(jr.fold_in(jr.fold_in(key, j), trials), size)
                points, costs = jax.vmap(lambda key: chain(key, parents, count, j))(keys)
                passing = points.log_factor == 0
                so_far = passed + jnp.cumsum(passing, dtype=jnp.int32)
                places = jnp.where(passing, so_far - 1, size)
                kept = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), kept, points)
                trials += jnp.sum(so_far <= size, dtype=jnp.int32)
                return kept, so_far[-1], trials, cost + costs.total()

            kept, passed, trials, cost = lax.while_loop(
                lambda carry: (carry[1] <= size) & (carry[2] < max_trials) & (count > 0),
                batch,
                (parents, jnp.int32(0), jnp.int32(0), cost),
            )
            passed = jnp.minimum(passed, size)
            return kept, passed, log_value + jnp.log(passed / jnp.maximum(trials, 1)), cost

        none = trees.zeros(
            lambda: jax.vmap(lambda k: path.at(0)(path.sample(k)))(jr.split(key, size))
        )
        start = (none, jnp.int32(1), jnp.zeros(()), Cost.of(0))
        points, count, log_value, cost = lax.fori_loop(1, ladder.size, level, start)
        losses = jnp.where(
            (jnp.arange(size) < count)[:, None], jax.vmap(path.log_losses)(points), -jnp.inf
        )
        return (
            log_value,
            log_value + log_mean(losses, 0) + jnp.log(size / jnp.maximum(count, 1)),
            cost,
        )

    log_values, log_losses, costs = jax.vmap(run)(replica_keys(key, num_replicas))
    estimate = Estimate.from_replicas(log_values, costs, log_losses=log_losses)
    return estimate.objecting(Objection.INVALID_PATH, ~ladder.starts(path))
