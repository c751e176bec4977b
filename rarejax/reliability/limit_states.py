"""A user's limit state and input distributions, as an event."""

import contextlib
import numbers
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..core.batching import as_batch, separate
from ..core.callbacks import on_host
from ..core.event import AbstractEvent, LimitState

_REACH, _KNOTS = 16.0, 1025


def from_normal(distribution: Any, noise: np.ndarray) -> np.ndarray:
    """The quantiles that match standard normal values, each taken from its own tail."""
    tail = scipy.special.ndtr(-np.minimum(np.abs(noise), 37))
    values = np.empty(noise.shape)
    with np.errstate(all="ignore"):
        values[noise <= 0] = distribution.ppf(tail[noise <= 0])
        values[noise > 0] = distribution.isf(tail[noise > 0])
    return values


class Marginals(eqx.Module):
    """Maps standard normals to the inputs, by cubics through four quantiles at a time.

    Beyond 16 σ, or where SciPy's quantiles stop being finite, an input stays at its last value.
    """

    table: Float[Array, "dim knots"]

    def __init__(self, distributions: Sequence[Any]):
        rows: dict[int, np.ndarray] = {}
        for distribution in distributions:
            if id(distribution) not in rows:
                row = from_normal(distribution, np.linspace(-_REACH, _REACH, _KNOTS))
                good = np.flatnonzero(np.abs(row) < 1e30)
                rows[id(distribution)] = np.interp(np.arange(_KNOTS), good, row[good])
        self.table = jnp.asarray(np.array([rows[id(d)] for d in distributions]), float)

    def __call__(self, noise: Float[Array, " dim"]) -> Float[Array, " dim"]:
        place = jnp.clip(noise, -_REACH, _REACH) * ((_KNOTS - 1) / (2 * _REACH))
        cell = jnp.clip(jnp.floor(place), 1 - _KNOTS // 2, _KNOTS // 2 - 2)
        t, knot = place - cell, cell.astype(jnp.int32) + _KNOTS // 2
        a, b, c, d = (self.table[jnp.arange(len(noise)), knot + k] for k in (-1, 0, 1, 2))
        bend = (2 - t) * ((a - b) + (c - b)) + (1 + t) * ((b - c) + (d - c))
        return jnp.clip(b + t * (c - b) + t * (t - 1) / 6 * bend, b, c)


class _Composed(eqx.Module):
    function: Callable[[Array], Array]
    marginals: Marginals

    def __call__(self, noise: Array) -> Array:
        return self.function(self.marginals(noise))


class HostCalls:
    """Runs a Python function on behalf of compiled code, one call at a time.

    Compiled code holds only a slot's number, so another function of the same shape does not
    recompile. An exception is kept, and raised again when the slot is given back.
    """

    _slots: dict[int, "HostCalls"] = {}  # noqa: RUF012
    _claiming = threading.Lock()

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]):
        self.function, self.lock = function, threading.Lock()
        self.error: Exception | None = None

    def __enter__(self) -> int:
        with self._claiming:
            self.slot = max(self._slots, default=0) + 1
            self._slots[self.slot] = self
        return self.slot

    def __exit__(self, *_: object) -> None:
        del self._slots[self.slot]
        if self.error is not None:
            raise self.error

    @classmethod
    def run(cls, points: np.ndarray, slot: Any) -> np.ndarray:
        calls = cls._slots[int(slot)]
        with calls.lock:
            if calls.error is None:
                try:
                    margins = calls.function(points.astype(float))
                    # Rounding to float32 must not turn a tiny safe margin into a failure.
                    safe = np.clip(margins, 1e-30, 1e30)
                    return np.where(margins > 0, safe, np.maximum(margins, -1e30)).astype(
                        points.dtype
                    )
                except Exception as error:
                    calls.error = error
        return np.full(len(points), np.nan, points.dtype)


class _OnHost(eqx.Module):
    slot: Array

    def batch(self, points: Array) -> Array:
        shape = jax.ShapeDtypeStruct(points.shape[:1], points.dtype)
        return on_host(HostCalls.run, shape, points, self.slot)

    def __call__(self, noise: Array) -> Array:
        return as_batch(self.batch, noise)


def _distributions(inputs: Any) -> list[Any] | None:
    if isinstance(inputs, numbers.Integral):
        if int(inputs) < 1:
            raise ValueError(f"`inputs` is {inputs}, but there must be at least one.")
        return None
    if not isinstance(inputs, Sequence) or len(inputs) == 0:
        raise ValueError(f"`inputs` is {inputs!r}. Give a number, or a list of distributions.")
    for i, distribution in enumerate(inputs):
        if not all(hasattr(distribution, name) for name in ("ppf", "isf", "pdf")):
            raise ValueError(
                f"Input {i} is {distribution!r}, which is not a continuous distribution "
                "such as scipy.stats.lognorm(0.1)."
            )
        try:
            median = distribution.ppf(0.5)
        except TypeError:
            median = np.nan
        if np.ndim(median) != 0 or not np.isfinite(median):
            raise ValueError(f"Input {i} has missing or invalid parameters, or is not one number.")
    return list(inputs)


@contextlib.contextmanager
def as_event(function: Callable[[Any], Any], inputs: Any, batched: bool) -> Iterator[AbstractEvent]:
    """The event `function(x) <= 0`, compiled if possible. It is valid inside the context."""
    if not callable(function):
        raise ValueError(f"The limit state is {function!r}, which is not a function.")
    distributions = _distributions(inputs)
    dim = int(inputs) if distributions is None else len(distributions)
    if not batched and _traces(function, dim):
        composed = (
            function if distributions is None else _Composed(function, Marginals(distributions))
        )
        yield LimitState(composed, dim)
        return

    def margins(points: np.ndarray) -> np.ndarray:
        if distributions is not None:
            points = np.column_stack(list(map(from_normal, distributions, points.T)))
        values = np.asarray(function(points) if batched else [function(x) for x in points], float)
        if values.size != len(points):
            raise ValueError(
                f"The limit state returned shape {values.shape} for {len(points)} points. "
                "It must return one number for each."
            )
        return values.ravel()

    with HostCalls(margins) as slot:
        yield LimitState(_OnHost(jnp.asarray(slot)), dim)


def _traces(function: Callable[[Any], Any], dim: int) -> bool:
    """Whether JAX can compile the function. A real mistake in it shows again on the host."""
    try:
        hash(separate(function)[0])
        result = jax.eval_shape(
            lambda x: jnp.asarray(function(x)), jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
        )
    except Exception:
        return False
    if result.dtype == bool:
        raise ValueError(
            "The limit state returned True or False. It must return a number, at most 0 on failure."
        )
    return True
