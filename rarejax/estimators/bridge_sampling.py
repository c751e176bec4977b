"""Bridge sampling (Meng and Wong, 1996), alone or with parallel tempering (Geyer, 1991)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Key

from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.path import AbstractPath, Point
from ..core.tracing import not_differentiable
from ..kernels.base import AbstractKernel
from .bridges import Bridge
from .layer_estimate import summarize
from .layers import Means, bridge_terms, run_layers, stage_count


@checked
@not_differentiable
def bridge_sampling(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 16,
    bridge: Bridge = "optimal",
    num_stages: int | None = None,
) -> Estimate:
    """Run a chain at each stage, and compare neighbours through a density that lies between them.

    Any path will do, but each chain must mix on its own, and the status objects if one has not.
    Every chain measures `max(ladder.steps)` steps, after three eighths as many to settle. `bridge`
    is "geometric" or "optimal"; the optimal one takes its guess of each ratio from the burn-in.
    Under `jit`, give the ladder's length as `num_stages`.
    """
    stages = stage_count(ladder, num_stages)
    return _estimate(key, path, kernel, ladder, stages, num_replicas, bridge, False)


@checked
@not_differentiable
def parallel_tempering(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 16,
    bridge: Bridge = "optimal",
    num_stages: int | None = None,
) -> Estimate:
    """`bridge_sampling` in which neighbours swap states, so that chains can change mode.

    Swaps reuse the evaluations that the bridges need. Where changing stage calls the model, as on
    `NoiseScaling`, those are two for each step; a `Repeat` kernel makes them a smaller share.
    """
    stages = stage_count(ladder, num_stages)
    return _estimate(key, path, kernel, ladder, stages, num_replicas, bridge, True)


@eqx.filter_jit
def _estimate(
    key: Array,
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    stages: int,
    count: int,
    bridge: Bridge,
    swaps: bool,
) -> Estimate:
    def measure(points: Point, forward: Array, backward: Array, guesses: Array) -> Means:
        up, down = bridge_terms(bridge, forward, backward)
        return {"up": up, "down": down}

    layers = run_layers(
        key, path, kernel, ladder, measure, num_stages=stages, num_replicas=count, swaps=swaps
    )
    return summarize(layers, lambda means: jnp.log(means["up"] / means["down"]), path, ladder)
