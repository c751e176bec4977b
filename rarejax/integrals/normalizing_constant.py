"""One call for the integral of any density on real vectors."""

import math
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
from ..core.logspace import log_mean, log_sum
from ..core.status import NONE, Objection
from ..estimators.tail import WeightTail
from ..runner.budget import Budget, call_limit
from ..runner.gather import gather, is_settled
from .anneal import Annealer
from .envelope import Envelope, refine
from .modes import Mode, find_modes
from .search import Search

_DEFAULT_CALLS = 100_000_000
_LENGTHS = (1, 4, 16, 64, 256, 1024)
_GOOD_SQUARE = 3.0
_UNSEEN = 1000.0  # Runs this much heavier than the mean are too rare for an error bar to know of.
_RUNS_PER_SQUARE = 1000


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
        anneal = Annealer(log_density, dim, rng, budget)
        modes, doubts = find_modes(Search(log_density, dim, rng, budget), anneal, hints)
        if not modes:
            return Estimate.nothing(calls=budget.calls, work=budget.work, flags=int(doubts))
        budget.show("choosing the annealing length")
        anneal.watch(np.concatenate([mode.samples for mode in modes]))
        step_size = min(mode.step_size for mode in modes)
        envelope, steps, square, doubt = _choose_length(anneal, modes, step_size)

        def stream() -> Iterator[Estimate]:
            while True:  # The annealer has charged each run, so these carry no cost.
                log_weights = anneal(envelope, (0, 1), steps, step_size).log_weights
                part = Estimate.from_replicas(log_weights, details=WeightTail.of(log_weights))
                yield part.objecting(Objection.NAN, anneal.nans > 0)

        def enough(total: Estimate) -> bool:
            if total.flags or (total.survivors == 0 and total.replicas > 100 * anneal.count):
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


def _mixture(modes: list[Mode]) -> Envelope:
    """Weights follow the modes' masses, with a floor since those are rough."""
    masses = np.array([mode.log_mass for mode in modes])
    weights = 0.7 * np.exp(masses - log_sum(masses)) + 0.3 / len(modes)
    return Envelope.join([mode.envelope for mode in modes], np.log(weights))


def _enrich(
    anneal: Annealer, envelope: Envelope, starts: np.ndarray, step_size: float
) -> tuple[Envelope, np.ndarray]:
    """A finer envelope from many more samples, and where their chains ended."""
    pool = []
    for _ in range(8):
        pool.append(anneal(envelope, (1, 1), 48, step_size, starts))
        starts = pool[-1].positions
        if anneal.budget.exhausted:
            break
    samples = np.concatenate([runs.positions for runs in pool])
    log_target = np.concatenate([runs.log_target for runs in pool])
    return refine(envelope, samples, log_target, anneal.rng), starts


def _choose_length(
    anneal: Annealer, modes: list[Mode], step_size: float
) -> tuple[Envelope, int, float, Objection]:
    """The envelope, the steps of annealing, a weight's relative mean square, and any objection.

    Forward runs cannot reveal the heavy weights that they miss. Runs made backwards from the target
    meet each weight in proportion to its part in the integral, so their mean is that mean square.
    """
    envelope = _mixture(modes)
    odds = np.exp(np.float64(envelope.log_weights))
    owners = anneal.rng.choice(len(modes), anneal.count, p=odds / np.sum(odds))
    starts = np.stack([modes[owner].samples[i] for i, owner in enumerate(owners)])
    steps, square, unseen = 1, 1.0, 0.0
    for steps in _LENGTHS:
        if steps == _LENGTHS[2]:
            envelope, starts = _enrich(anneal, envelope, starts, step_size)
        # The envelope flatters the samples that it was fitted to, so move on from them.
        starts = anneal(envelope, (1, 1), 24 + steps // 2, step_size, starts).positions
        forward = anneal(envelope, (0, 1), steps, step_size).log_weights
        if np.all(forward == -np.inf):  # Annealing cannot help runs that begin outside the support.
            return envelope, steps, square, Objection.HEAVY_TAIL
        backward = anneal(envelope, (1, 0), steps, step_size, starts).log_weights
        excess = -backward - log_mean(forward[forward > -np.inf])
        square = float(np.mean(np.exp(np.minimum(excess, math.log(_UNSEEN)))))
        unseen = float(np.mean(excess > math.log(_UNSEEN)))
        affordable = anneal.budget.calls_left > 40 * steps * anneal.count
        if square <= _GOOD_SQUARE or anneal.nans or anneal.budget.exhausted or not affordable:
            break
    too_heavy = unseen > max(anneal.budget.rel_error / 10, 1 / anneal.count)
    return envelope, steps, min(max(square, 2), 20), Objection.HEAVY_TAIL if too_heavy else NONE
