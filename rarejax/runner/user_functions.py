"""A user's function. Its values in float64 on the host are the truth, and every call is counted.

JAX traces much plain NumPy without complaint, and then computes something else: it rounds to
float32, clamps an index that is out of range, and draws a random number only once. So a compiled
version is used only after it has agreed with the host.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax._src import config as jax_config
from jaxtyping import Float

from ..core.callbacks import OnHost, annotate

_ROUNDING = 1e-4  # Of the values' spread. A threaded or float32 solver differs in its last digits.
_SHOWN = 120  # Entries of an array in a message.


class OutOfCalls(Exception):
    """The function was not called, since that would have passed its limit."""


def check_points(dim: int, count: int = 32, widest: float = 4.0) -> Float[np.ndarray, "count dim"]:
    """Fixed noise for checks. The first half is typical, and then the spread rises to `widest`."""
    spreads = np.maximum(np.linspace(2 - widest, widest, count), 1)
    # NumPy promises never to change this generator's stream.
    return spreads[:, None] * np.random.RandomState(1).standard_normal((count, dim))


class UserFunction:
    """Calls a function of one point, or of a batch, and names the cause when that goes wrong.

    Args:
        name: What messages call it, such as "limit state".
        argument: Makes what the function takes, an array or a pytree of them, from points with any
            leading axes. The default is the points themselves.
        batched: The function takes many points at once, along the first axis.
        vector: It may return several numbers for a point.
        max_calls: A hard limit on `calls`.
        boolean_advice: What to do about a result of True or False.

    Attributes:
        calls: The points at which it was evaluated, by any route, and one for each try at tracing.
        route: "host", or "compiled" once a compiled version has been accepted.
        reason: Why it is not compiled, if that was tried.
        arrays: What it is given: "NumPy float64", or else "JAX float64" or "JAX float32".
        nan_input: The first argument that gave NaN. Set it to None to forget that one.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        name: str = "function",
        *,
        argument: Callable[[np.ndarray], Any] = np.array,
        batched: bool = False,
        vector: bool = False,
        max_calls: float | None = None,
        boolean_advice: str = "It must return a number.",
    ):
        if not callable(function):
            raise ValueError(f"The {name} is {function!r}, which is not a function.")
        self.function, self.name, self.argument = function, name, argument
        self.batched, self.vector, self.boolean_advice = batched, vector, boolean_advice
        self.max_calls, self.calls = np.inf if max_calls is None else max_calls, 0
        self.route, self.reason, self.arrays = "host", "", "NumPy float64"
        self.nan_input: Any = None
        self.error: BaseException | None = None
        self._compiled: Callable[[Any], Any] | None = None
        self._lock = threading.RLock()

    def __call__(self, points: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points ..."]:
        """Values in float64: one for each point, or a row if `vector`. One thread calls at a time.

        The function's own exception comes back as it is, with the input added to its message.
        """
        points = np.asarray(points, float)
        with self._lock, self._strictly():
            if self.calls + len(points) > self.max_calls:
                raise OutOfCalls
            values = self._as_numbers(self._results(points), len(points))
            if self.nan_input is None and np.isnan(values).any():
                self.nan_input = _row(self.argument(points), np.argwhere(np.isnan(values))[0, 0])
        return values

    @contextlib.contextmanager
    def _strictly(self) -> Iterator[None]:
        """JAX's own operations in float64 too, and refusing a fixed index that is out of range."""
        checking = getattr(jax_config, "check_static_indices", contextlib.nullcontext)
        with (
            jax.enable_x64(self.arrays != "JAX float32"),
            checking(True),
            np.errstate(all="ignore"),
        ):
            yield

    def _results(self, points: np.ndarray) -> Any:
        arguments = self.argument(points)
        if self._compiled is not None:
            self.calls += len(points)
            return self._compiled(arguments)
        if self.arrays != "NumPy float64":
            arguments = jax.tree.map(jnp.asarray, arguments)
        results = []
        try:
            if self.batched:
                self.calls += len(points)
                return self.function(arguments)
            for row in _rows(arguments):
                self.calls += 1
                results.append(self.function(row))
        except Exception as error:
            row = self._culprit(points) if self.batched else len(results)
            where = f"on a batch of {len(points)} points, one in each row"
            if row is not None:  # Made again, since the function may have changed its argument.
                where = f"at the input {_shown(_row(self.argument(points), row))}"
            annotate(error, f"The {self.name} raised this {where}.")
            raise
        return results

    def _culprit(self, points: np.ndarray) -> int | None:
        """A row at which a batched function raises, by bisection, if the limit leaves room."""
        rows = np.arange(len(points))
        if self.calls + len(rows) + 1 > self.max_calls:
            return None

        def raises(some: np.ndarray) -> bool:
            self.calls += len(some)
            try:
                self.function(self.argument(points[some]))
            except Exception:
                return True
            return False

        while len(rows) > 1:
            first, second = np.split(rows, [len(rows) // 2])
            rows = first if raises(first) else second
        return int(rows[0]) if raises(rows) else None

    def _as_numbers(self, results: Any, count: int) -> np.ndarray:
        try:
            values = np.asarray(results)
        except ValueError:
            raise ValueError(f"The {self.name} returned results of different shapes.") from None
        if values.dtype == bool:
            raise ValueError(f"The {self.name} returned True or False. {self.boolean_advice}")
        if values.dtype.kind not in "fiu":
            try:
                values = np.reshape([float(x) for x in values.ravel().tolist()], values.shape)
            except (TypeError, ValueError):
                seen = next((x for x in values.ravel().tolist() if not np.isreal(x)), None)
                raise ValueError(
                    f"The {self.name} returned {seen!r}, which is not a real number."
                ) from None
        if values.size != count and not (
            self.vector and values.size and values.shape[:1] == (count,)
        ):
            raise ValueError(
                f"The {self.name} returned shape {values.shape} for {count} points. It must return "
                f"one number{' or one row' * self.vector} for each."
            )
        return values.astype(float).reshape((count, -1) if self.vector else count)

    def _first_values(self, points: np.ndarray) -> np.ndarray:
        """Code that is written for JAX may need `x.at`, or hold float32 in a loop's carry."""
        errors = []
        for self.arrays in ("NumPy float64", "JAX float64", "JAX float32"):
            try:
                return self(points)
            except (AttributeError, TypeError, jax.errors.JaxRuntimeError) as error:
                errors.append(error)
            except OutOfCalls:
                if not errors:
                    raise
        raise errors[0]

    def check_repeatable(
        self, points: Float[np.ndarray, "points dim"], repeats: int | None = None
    ) -> np.ndarray:
        """The values at these points, once a second call at `repeats` of them has given the same.

        Call this first, since it also finds the `arrays` that the function can take.
        """
        first = self._first_values(points)
        second = first.copy()
        second[:repeats] = self(points[:repeats][::-1])[::-1]
        self._require_same(points, first, second)
        return first

    def _require_same(
        self, points: np.ndarray, first: np.ndarray, second: np.ndarray, atol: Any = None
    ) -> None:
        if (row := _first_difference(first, second, _ROUNDING, atol)) is not None:
            mixing = ", or lets the rows of a batch affect each other" * self.batched
            raise ValueError(
                f"The {self.name} has randomness of its own{mixing}: it returned "
                f"{_shown(first[row])} and then {_shown(second[row])} at the input "
                f"{_shown(_row(self.argument(points), row))}. Make each random number an input."
            )

    def accepts(
        self,
        candidate: Callable[[np.ndarray], Any],
        points: Float[np.ndarray, "points dim"],
        truth: np.ndarray | None = None,
        *,
        rtol: float = _ROUNDING,
        atol: float | None = None,
    ) -> bool:
        """Whether `candidate`, a compiled version for a batch, agrees with the host at `points`.

        It sets `route` and `reason`. A value may be off by `rtol` of its size, plus `atol`, which
        is by default `rtol` of the values' spread. `truth` is `self(points)`, if that is at hand.
        """
        truth = self(points) if truth is None else truth
        if self.calls + len(points) + 1 > self.max_calls:
            self.reason = "the limit on calls leaves no room to check a compiled version"
            return False
        self.calls += 1
        try:
            values = np.asarray(candidate(points), float).reshape(truth.shape)
        except Exception as error:
            self.reason = f"JAX cannot trace it ({type(error).__name__})"
            return False
        self.calls += len(points)
        if agrees := self._agrees(points, truth, values, rtol, atol):
            self.route, self.reason = "compiled", ""
        return agrees

    def _agrees(
        self,
        points: np.ndarray,
        truth: np.ndarray,
        values: np.ndarray,
        rtol: float,
        atol: float | None = None,
    ) -> bool:
        if (row := _first_difference(truth, values, rtol, atol)) is not None:
            self.reason = (
                f"compiled, it gave {_shown(values[row])} and not {_shown(truth[row])} at the "
                f"input {_shown(_row(self.argument(points), row))}"
            )
        return row is None

    def compile(
        self, points: Float[np.ndarray, "points dim"], truth: np.ndarray, batch: int
    ) -> None:
        """From now on use a version compiled in float64, if it `accepts` one.

        It takes `batch` points at a time, so that it compiles once. `from_compiled_code` cannot
        be used with it. A function that is a Module shares its program with all that differ from
        it only in their arrays, and may be replaced by one of those.
        """
        if jax.default_backend() == "tpu" and self.arrays != "JAX float32":
            self.reason = "a TPU has no float64"
            return
        traced_afresh = jax.jit(jax.vmap(lambda x: jnp.asarray(self.function(x))))

        def program(arguments: Any) -> Any:
            if isinstance(self.function, eqx.Module):
                return _mapped(self.function, arguments)
            return traced_afresh(arguments)

        compiled = functools.partial(_in_batches, program, batch)
        with self._strictly():
            if self.accepts(lambda x: compiled(self.argument(x)), points, truth):
                self._compiled = compiled

    def derived(
        self, program: Callable[[Any], Any], points: Float[np.ndarray, "points dim"], batch: int
    ) -> np.ndarray:
        """A program made from the function, such as its gradient, on `batch` arguments at a time.

        It runs in the function's float type, and counts a call for each point.
        """
        with self._lock, self._strictly():
            if self.calls + len(points) > self.max_calls:
                raise OutOfCalls
            self.calls += len(points)
            return _in_batches(program, batch, self.argument(points))

    def confirm(
        self, points: Float[np.ndarray, "points dim"], values: np.ndarray, spread: Any
    ) -> bool:
        """Whether the host gives the `values` that a run met. If not, it takes over from now on.

        `spread` is that of typical values, since those at the edge of an event are all near 0.
        """
        atol = _ROUNDING * spread
        compiled, self._compiled = self._compiled, None
        truth = self(points)
        if compiled is None:
            self._require_same(points, values, truth, atol)
        elif self._agrees(points, truth, values, _ROUNDING, atol):
            self._compiled = compiled
        else:
            self.route = "host"
            self._require_same(points, truth, self(points), atol)
        return compiled is self._compiled

    @contextlib.contextmanager
    def from_compiled_code(self, rounded: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Any:
        """A context that gives a Module for compiled code, which calls this on the host.

        `rounded` makes one number of each point's float64 values before they lose their digits:
        it may subtract a large constant, say. After an exception, `OutOfCalls` among them, the
        Module gives NaN and makes no more calls, and leaving the context raises it. Set `error` to
        None to prevent that.
        """
        try:
            yield OnHost(functools.partial(self._serve, rounded))
        finally:
            if self.error is not None:
                raise self.error

    def _serve(self, rounded: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        with self._lock, np.errstate(over="ignore"):
            if self.error is None:
                try:
                    return rounded(self(points)).astype(points.dtype)
                except Exception as error:
                    self.error = error
        return np.full(len(points), np.nan, points.dtype)

    def nan_message(self) -> str:
        """A sentence that names the input which gave NaN, or "" if none did."""
        if self.nan_input is None:
            return ""
        return f"The {self.name} returned NaN at the input {_shown(self.nan_input)}."


def _in_batches(program: Callable[[Any], Any], batch: int, arguments: Any) -> np.ndarray:
    count = len(jax.tree.leaves(arguments)[0])
    rows = np.minimum(np.arange(count + -count % batch), count - 1).reshape(-1, batch)
    return np.concatenate([program(_row(arguments, some)) for some in rows])[:count]


@eqx.filter_jit
def _mapped(function: Callable[[Any], Any], arguments: Any) -> Any:
    return jax.vmap(lambda x: jnp.asarray(function(x)))(arguments)


def _row(arguments: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arguments)


def _rows(arguments: Any) -> Any:
    if isinstance(arguments, np.ndarray):
        return arguments
    leaves, structure = jax.tree.flatten(arguments)
    return (jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True))


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_shown(x)}" for name, x in value.items()) + "}"
    if isinstance(value, np.ndarray | np.generic):
        digits: Any = {"float_kind": "{:.9g}".format}
        return np.array2string(
            np.asarray(value), 10**6, separator=", ", formatter=digits, threshold=_SHOWN
        )
    return repr(value)


def _first_difference(
    truth: np.ndarray, other: np.ndarray, rtol: float, atol: float | None = None
) -> int | None:
    """The first row that differs. Each column has its own spread, so units do not matter."""
    with np.errstate(all="ignore"):
        if atol is None:
            finite = np.where(np.isfinite(truth), truth, 0)
            atol = rtol * np.median(np.abs(finite - np.median(finite, axis=0)), axis=0)
        close = (
            np.abs(other - truth) <= np.where(np.isfinite(truth), rtol * np.abs(truth), 0) + atol
        )
    same = close | (other == truth) | (np.isnan(other) & np.isnan(truth))
    return None if same.all() else int(np.argwhere(~same)[0, 0])
