"""Thermodynamic integration (Kirkwood, 1935), or path sampling (Gelman and Meng, 1998)."""

import equinox as eqx
import jax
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


@checked
@not_differentiable
def thermodynamic_integration(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 16,
    num_stages: int | None = None,
) -> Estimate:
    """Integrate the mean of `d log_factor / d eta` over the ladder, one chain a stage.

    The rule is the trapezoid with its end correction, which is exact for cubics. Its error is
    measured against bridge sampling on the same states, and is part of the error bar. The path
    must be smooth. Chains run as in `bridge_sampling`. Under `jit`, give the ladder's length as
    `num_stages`.
    """
    if not path.smooth:
        raise ValueError(
            f"{type(path).__name__} is not smooth: its derivative misses the change of support. "
            "Use `bridge_sampling` or `linked_importance`."
        )
    return _estimate(key, path, kernel, ladder, stage_count(ladder, num_stages), num_replicas)


@eqx.filter_jit
def _estimate(
    key: Array, path: AbstractPath, kernel: AbstractKernel, ladder: Ladder, stages: int, count: int
) -> Estimate:
    etas = ladder.etas[:stages]
    widths = jnp.diff(etas)

    def derivatives(point: Point, eta: Array) -> tuple[Array, Array]:
        slope = jax.jacfwd(lambda eta: path.move(point, eta).log_factor)
        return jax.jvp(slope, (eta,), (jnp.ones_like(eta),))

    def rough_slopes(guesses: Array) -> Array:
        """Taken off before summing, so that float32 keeps the variance."""
        return jnp.pad(guesses / jnp.where(widths > 0, widths, 1), (1, 0), mode="edge")

    def measure(points: Point, forward: Array, backward: Array, guesses: Array) -> Means:
        slope, bend = jax.vmap(derivatives)(points, etas)
        slope -= rough_slopes(guesses)
        jumps = jnp.any((forward == -jnp.inf) | (backward == -jnp.inf))
        return {"slope": slope, "second": slope**2 + bend, "jumps": jumps.astype(slope.dtype)}

    layers = run_layers(key, path, kernel, ladder, measure, num_stages=stages, num_replicas=count)
    rough = rough_slopes(layers.log_guesses)
    offsets = widths * (rough[:-1] + rough[1:]) / 2 - layers.log_guesses

    def log_ratios(means: Means) -> Array:
        slope, curvature = means["slope"], means["second"] - means["slope"] ** 2
        trapezoid = widths * (slope[:-1] + slope[1:]) / 2
        return offsets + trapezoid - widths**2 * jnp.diff(curvature) / 12

    estimate = summarize(layers, log_ratios, path, ladder, check_bias=True)
    return estimate.objecting(Objection.INVALID_PATH, jnp.any(layers.means["jumps"] > 0))
