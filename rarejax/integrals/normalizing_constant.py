"""One call for the integral of any density on real vectors."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..core.tracing import host_driver
from .coordinates import Box
from .integrand import Integrand
from .integrate import TRACEABLE, integrate
from .result import Integral


@host_driver(TRACEABLE)
def normalizing_constant(
    key: Any,
    log_density: Callable[[Any], Any],
    dim: int,
    rel_error: float = 0.05,
    *,
    bounds: Any = None,
    starts: ArrayLike | None = None,
    batched: bool = False,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Integral:
    """The integral of `exp(log_density(x))` over vectors of `dim` real numbers.

    It climbs to the density's peaks from many starts, fits a heavy-tailed envelope to each mode,
    and runs annealed importance sampling (Neal, 2001) from their mixture. Runs made backwards from
    the modes show how long the annealing must be. No method can know of a mode that it never
    reaches: if you know where one is, give it in `starts`.

    Args:
        key: A JAX key, or a seed.
        log_density: A function of one vector, `-inf` where the density is zero. It is compiled if
            JAX can trace it and the result agrees with the function itself, and is otherwise called
            on NumPy arrays. The result's `route` says which.
        dim: The length of the vector.
        rel_error: The relative standard error to reach.
        bounds: `(low, high)`, each one number or `dim` of them; None or infinite for an open side.
            The function is called only strictly inside.
        starts: A point, or rows of points, in the support or near modes.
        batched: The function takes an array with a point in each row, and is not compiled.
        max_calls: A hard limit on calls, tuning included. With no limit given it is 1e8.
        max_seconds: Limit on wall time, compilation included.
        progress: Whether to show a bar on standard error; by default only on a terminal.

    Raises:
        ValueError: If the density seems to have no finite integral, or is NaN near its mass.

    >>> integral = normalizing_constant(0, lambda x: -x[0], 1, 0.002, bounds=(0, None))
    >>> print(f"{integral.value:.1f}", integral.status)
    1.0 ok
    """
    if not isinstance(dim, numbers.Integral) or dim < 1:
        raise ValueError(f"`dim` is {dim!r}. It must be a whole number, 1 or more.")
    hints = np.zeros((0, dim)) if starts is None else np.atleast_2d(np.asarray(starts, np.float64))
    if hints.shape[1:] != (dim,) or not np.all(np.isfinite(hints)):
        raise ValueError(f"`starts` is {starts!r}. Each row must be {dim} finite numbers.")
    box = Box(bounds, dim)
    integrand = Integrand(log_density, "log density", box, batched)
    return integrate(
        key, integrand, box.inverse(hints), rel_error, max_calls, max_seconds, progress
    )
