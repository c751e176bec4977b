"""Multilayer importance sampling (Molkaraie and Loeliger, 2013)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Key

from ..core.arguments import checked
from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.path import AbstractPath, Point
from ..core.status import Objection
from ..core.tracing import not_differentiable
from ..kernels.base import AbstractKernel
from .layer_estimate import summarize
from .layers import Means, run_layers, stage_count

_MIN_EFFECTIVE_SAMPLES = 25


@checked
@not_differentiable
def multilayer_importance(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 16,
    num_stages: int | None = None,
) -> Estimate:
    """Multiply the mean importance weights from each stage to the next, one chain a stage.

    It is unbiased only once the chains have mixed, and the status objects if they have not. Every
    chain measures `max(ladder.steps)` steps, after three eighths as many to settle. The path must
    be nested. Under `jit`, give the ladder's length as `num_stages`.
    """
    if not path.nested:
        raise ValueError(
            f"{type(path).__name__} is not nested, so one-sided ratios would come out too low. "
            "Use `bridge_sampling` or `linked_importance`."
        )
    return _estimate(key, path, kernel, ladder, stage_count(ladder, num_stages), num_replicas)


def _measure(points: Point, forward: Array, backward: Array, guesses: Array) -> Means:
    # A weight's mean at the next stage is its mean square at this one, rare large values included.
    return {"weight": jnp.exp(forward), "square": jnp.exp(jnp.minimum(-backward, 40))}


@eqx.filter_jit
def _estimate(
    key: Array, path: AbstractPath, kernel: AbstractKernel, ladder: Ladder, stages: int, count: int
) -> Estimate:
    layers = run_layers(key, path, kernel, ladder, _measure, num_stages=stages, num_replicas=count)
    square = jnp.mean(layers.means["square"], (0, 1), where=layers.alive[:, None])
    effective = jnp.sum(layers.alive) * layers.steps / jnp.max(square)
    estimate = summarize(layers, lambda means: jnp.log(means["weight"]), path, ladder)
    return estimate.objecting(Objection.POOR_OVERLAP, effective < _MIN_EFFECTIVE_SAMPLES)
