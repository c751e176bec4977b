"""Counts of self-avoiding walks, and averages over them."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from ..core.estimate import Estimate
from ..core.keys import as_key
from ..core.tracing import host_driver
from ..estimators.sequential_importance import sequential_importance
from ..runner.budget import Budget, call_limit
from ..runner.gather import WithKey, chunks, gather
from .growth import BASES, STRIDE, Growth, Walk

_METHODS = ("auto", "naive", "look-ahead", "resampling")
_CHUNK_STEPS = 2**19
_DEFAULT_STEPS = 2**30

Statistic = Callable[[Int[Array, "sites dim"]], ArrayLike]


def squared_extension(positions: Int[Array, "sites dim"]) -> Array:
    """The squared distance between the ends of a walk."""
    return jnp.sum((positions[-1] - positions[0]).astype(float) ** 2)


class _OfPositions(eqx.Module):
    statistic: Statistic
    growth: Growth
    steps: int = eqx.field(static=True)

    def __call__(self, walk: Walk) -> ArrayLike:
        return self.statistic(self.growth.positions(walk, self.steps))


@host_driver("`sequential_importance` and the others of `rarejax.estimators`")
def count(
    key: Any,
    steps: int,
    *,
    dim: int = 2,
    rel_error: float = 0.01,
    method: str = "auto",
    statistic: Statistic | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the number of self-avoiding walks of `steps` steps from the origin, without bias.

    Args:
        dim: 2 for the square lattice, or 3 for the cubic one.
        method: "naive" steps anywhere but back, "look-ahead" steps to a free neighbour, and
            "resampling", the default, also guides a population and resamples it. In the first two
            a replica is one walk, so `survivors / replicas` is the share that survive.
        statistic: A JAX function of a walk's `steps + 1` positions, of any shape. Its average over
            all walks is `details.mean`, with the standard error `details.error`.
        max_calls: A call is up to 8 steps of one walk. Without any limit, the run ends after 2³⁰
            steps.

    >>> round(float(count(0, 3).value))
    36
    """
    if dim not in BASES:
        raise ValueError(f"`dim` is {dim!r}. Use 2 (the square lattice) or 3 (the cubic one).")
    if not (isinstance(steps, numbers.Integral) and 0 <= steps < BASES[dim] - 1):
        raise ValueError(f"`steps` is {steps!r}. Give an integer from 0 to {BASES[dim] - 2}.")
    if method not in _METHODS:
        raise ValueError(f"`method` is {method!r}. Use one of {list(_METHODS)}.")
    steps, resampling = int(steps), method in ("auto", "resampling")
    growth = Growth(steps, dim, look_ahead=method != "naive", guided=resampling)
    # Sizes follow the room for a walk rather than its length, so that near lengths compile once.
    particles = max(growth.room // (2 * dim - 2), 32) if resampling else 1
    log_offset = float(round(steps * math.log(2 * dim - 1)))
    estimator = WithKey(
        sequential_importance,
        growth.start(),
        growth,
        jnp.asarray(-(-steps // STRIDE)),
        num_particles=particles,
        num_replicas=max(_CHUNK_STEPS // (2 * growth.room * particles), 1),
        resample_below=1.0 if resampling else None,
        statistic=None if statistic is None else _OfPositions(statistic, growth, steps),
        log_offset=jnp.asarray(log_offset),
    )
    max_calls = call_limit(_DEFAULT_STEPS // STRIDE, rel_error, max_calls, max_seconds)
    with Budget(rel_error, max_calls, max_seconds, progress, "walks") as budget:
        stream = chunks(as_key(key), estimator)
        estimate = gather(stream, budget, None if steps else lambda _: True)
    return estimate.scaled(log_offset)
