"""One call for the integral of any density on real vectors."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.estimate import Estimate
from ..core.keys import host_generator
from ..core.status import NONE, Objection
from ..estimators.tail import WeightTail
from ..runner.budget import Budget, call_limit
from ..runner.gather import gather, is_settled
from .bidirectional import choose_length
from .chains import Chains
from .modes import find_modes
from .multistart import Multistart

_DEFAULT_CALLS = 100_000_000
_RUNS_PER_SQUARE = 1000  # Effective runs before the error bar is believed: it then sees the tail.


def normalizing_constant(
    key: Any,
    log_density: Callable[[Float[Array, " dim"]], Float[Array, ""]],
    dim: int,
    rel_error: float = 0.05,
    *,
    starts: ArrayLike | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The integral of `exp(log_density(x))` over all vectors of `dim` real numbers.

    It climbs to the density's peaks from a thousand starts, fits a heavy-tailed envelope to each
    mode, and anneals from their mixture. Runs made backwards from the modes show how long the
    annealing must be. The estimate is unbiased, but no method can know of a mode that it never
    reaches: if you know where one is, give it in `starts`.

    Args:
        key: A JAX key, or a seed.
        log_density: A JAX function of one vector, `-inf` outside the support. Gradients help the
            search, but are not needed.
        dim: The length of the vector.
        rel_error: The relative standard error to reach.
        starts: A point, or rows of points, in the support or near modes.
        max_calls: Limit on calls of `log_density`, tuning included. With no limit given it is 1e8.
        max_seconds: Limit on wall time, compilation included.
        progress: Whether to show a bar on standard error; by default only on a terminal.

    Raises:
        ValueError: If the density seems to have no finite integral.
    """
    hints = _checked(log_density, dim, starts)
    max_calls = call_limit(_DEFAULT_CALLS, rel_error, max_calls, max_seconds)
    rng = host_generator(key)
    with Budget(rel_error, max_calls, max_seconds, progress) as budget:
        chains = Chains(log_density, dim, rng, budget)
        modes, doubts = find_modes(Multistart(log_density, dim, rng, budget), chains, hints)
        if not modes:
            return Estimate.nothing(calls=budget.calls, work=budget.work, flags=int(doubts))
        budget.show("choosing the annealing length")
        chains.watch(np.concatenate([mode.samples for mode in modes]))
        step_size = min(mode.step_size for mode in modes)
        envelope, stages, square, doubt = choose_length(chains, modes, step_size)

        def stream() -> Iterator[Estimate]:
            while True:  # Each run is already charged, so these carry no cost.
                log_weights = chains.forward(envelope, stages, step_size).log_weights
                part = Estimate.from_replicas(log_weights, details=WeightTail.of(log_weights))
                yield part.objecting(Objection.NAN, chains.nans > 0)

        def enough(total: Estimate) -> bool:
            if total.flags or (total.survivors == 0 and total.replicas > 100 * chains.count):
                return True
            return total.survivors >= _RUNS_PER_SQUARE * square and is_settled(total, rel_error)

        total = gather(stream(), budget, enough)
        early = NONE if enough(total) or rel_error == 0 else budget.exhausted
        return total.objecting(doubts | doubt | early)


def _checked(log_density: Callable[[Array], Array], dim: int, starts: Any) -> np.ndarray:
    """`starts` as rows, once the arguments have passed their checks."""
    if not isinstance(dim, numbers.Integral) or dim < 1:
        raise ValueError(f"`dim` is {dim!r}. It must be a whole number, 1 or more.")
    try:
        result = eqx.filter_eval_shape(
            lambda x: jnp.asarray(log_density(x)),
            jax.ShapeDtypeStruct((dim,), jnp.result_type(0.0)),
        )
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace `log_density`. Write it with `jax.numpy` and `jnp.where`, or wrap "
            "it in `jax.pure_callback` with `vmap_method='sequential'`."
        ) from error
    if result.size != 1:
        raise ValueError(
            f"`log_density` returned shape {result.shape} for one vector of {dim}. "
            "It must return one number: sum over the coordinates."
        )
    hints = np.zeros((0, dim)) if starts is None else np.atleast_2d(np.asarray(starts, np.float64))
    if hints.shape[1:] != (dim,) or not np.all(np.isfinite(hints)):
        raise ValueError(f"`starts` is {starts!r}. Each row must be {dim} finite numbers.")
    return hints
