"""Call Python from compiled code."""

import collections
import contextlib
import functools
import itertools
import logging
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .batching import as_batch

# JAX copies a larger argument on the thread pool that runs the callback, and may wait for ever.
_PIECE_BYTES = 100_000
_KEPT_ERRORS = 256  # Every worker may raise one before the first is asked for.

_numbers = itertools.count(1)
_functions: "weakref.WeakValueDictionary[int, _Owner]" = weakref.WeakValueDictionary()
_errors: collections.deque[tuple[int, Exception]] = collections.deque(maxlen=_KEPT_ERRORS)


def _joined(function: Callable[..., Any], shape: tuple, pieces: list, *small: Any) -> Any:
    return function(np.concatenate(pieces).reshape(shape), *small)


def on_host(function: Callable[..., Any], shapes: Any, array: Array, *small: Array) -> Any:
    """`jax.pure_callback` of `function(array, *small)`. It gets `array` as its own NumPy copy."""
    size = _PIECE_BYTES // array.dtype.itemsize if jax.default_backend() == "cpu" else array.size
    pieces = jnp.split(array.ravel(), list(range(size, array.size, max(size, 1))))
    joined = functools.partial(_joined, function, array.shape)
    return jax.pure_callback(joined, shapes, pieces, *small)


class _Owner:
    """Keeps a function alive. All owners are equal, so that JAX does not compile for each."""

    def __init__(self, function: Callable[[np.ndarray], Any]):
        self.function = function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Owner)

    def __hash__(self) -> int:
        return 0


class _HostError(Exception):
    """Carries an exception's number through XLA, which keeps only its text."""


def _is_news(record: logging.LogRecord) -> bool:
    """JAX logs a traceback for a callback's exception, which is raised to the caller anyway."""
    return not (record.exc_info and isinstance(record.exc_info[1], _HostError))


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Inside, an exception of a function behind `OnHost` is raised as itself, not as JAX's."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either.
        number = re.search(r"\(host error (\d+)\)", str(error))
        if number and (original := dict(_errors.copy()).get(int(number[1]))):
            raise original from original.__cause__
        raise


def annotate(error: BaseException, sentence: str) -> None:
    """Add to the message if it is plain text, and otherwise as a note, which tracebacks show."""
    if type(error).__module__ == "builtins" and error.args == (str(error),):
        error.args = (f"{str(error).rstrip('.')}. {sentence}",)
    else:
        error.add_note(sentence)


def _is_wide(dtype: Any) -> bool:
    """Such numbers cross as pairs of words: `enable_x64` holds in one thread, not a callback's."""
    return np.dtype(dtype).itemsize == 8


def _serve(dtype: Any, results: Any, batch: np.ndarray, slot: Any) -> Any:
    def sent(like: jax.ShapeDtypeStruct, values: Any) -> np.ndarray:
        values = np.ascontiguousarray(values, like.dtype)
        return values[..., None].view(np.uint32) if _is_wide(like.dtype) else values

    try:
        batch = batch.view(dtype)[..., 0] if _is_wide(dtype) else batch
        return jax.tree.map(sent, results, _functions[int(slot)].function(batch))
    except Exception as error:
        logging.getLogger("jax._src.callback").addFilter(_is_news)
        _errors.append((number := next(_numbers), error))
        raise _HostError(f"{type(error).__name__}: {error} (host error {number})") from error


class OnHost(eqx.Module):
    """A host function of a batch, as a function of one input for compiled code.

    Any nest of `vmap`s is one call on the host, and several threads may call at once. A program
    holds only the function's number, so another function of the same shapes does not recompile.
    An exception stops the program; see `original_errors`.

    Args:
        function: Of a NumPy array with one input in each row.
        results: The `jax.ShapeDtypeStruct` of the result for one input, or a tuple of them. By
            default the result is one number of the input's type.
    """

    slot: Array
    results: Any = eqx.field(static=True)
    _owner: _Owner = eqx.field(static=True)

    def __init__(self, function: Callable[[np.ndarray], Any], results: Any = None):
        slot = next(_numbers)
        self._owner = _functions[slot] = _Owner(function)
        self.slot, self.results = jnp.asarray(slot, jnp.int32), results

    @property
    def function(self) -> Any:
        """Found by its number, since `jit` may hand back another owner with it."""
        known = isinstance(self.slot, Array) and not isinstance(self.slot, jax.core.Tracer)
        return (_functions[int(self.slot)] if known else self._owner).function

    def __reduce__(self) -> tuple:
        """A number means nothing in another process."""
        return OnHost, (self.function, self.results)

    def batch(self, inputs: Array) -> Any:
        results = self.results or jax.ShapeDtypeStruct((), inputs.dtype)

        def crossing(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            pair, dtype = ((2,), jnp.uint32) if _is_wide(like.dtype) else ((), like.dtype)
            return jax.ShapeDtypeStruct((len(inputs), *like.shape, *pair), dtype)

        serve = functools.partial(_serve, inputs.dtype, results)
        words = lax.bitcast_convert_type(inputs, jnp.uint32) if _is_wide(inputs.dtype) else inputs
        values = on_host(serve, jax.tree.map(crossing, results), words, self.slot)
        return jax.tree.map(
            lambda x, like: lax.bitcast_convert_type(x, like.dtype), values, results
        )

    def __call__(self, one: Array) -> Any:
        return as_batch(self.batch, one)
