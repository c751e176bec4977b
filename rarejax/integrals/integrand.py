"""A user's log density or log likelihood as a target: compiled if that agrees with the host."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.batching import separate
from ..core.callbacks import OnHost
from ..core.cost import Cost
from ..runner.budget import Budget
from ..runner.user_functions import UserFunction, check_points
from .coordinates import AbstractCoordinates
from .envelope import Points
from .target import OutOfBudget, Target

_CHECKS = 6  # Points in a comparison. Outside `jit`, a JAX loop compiles again at each of them.
_CHECK_CALLS = 4 * _CHECKS + 8  # The most that choosing a route takes on the host.
_LOG_TOLERANCE = 1e-3  # In the log density where the mass is: below any error bar that is usual.
_LARGEST_SENTINEL = -99_999
_OVERFLOWS = (ArithmeticError, ValueError)  # What `math` raises where NumPy gives NaN or inf.


class Mismatch(Exception):
    """The compiled version differs from the host where the mass is."""


class OutOfReach(Exception):
    """The mass lies where the coordinates end. The integrand now has ones that go further."""


class _Compiled(eqx.Module):
    function: Callable[[Any], Any]
    sentinel: float = eqx.field(static=True)
    coordinates: Callable[[Array], tuple[Any, Array]]

    def __call__(self, u: Float[Array, " dim"]) -> Float[Array, ""]:
        argument, log_measure = self.coordinates(u)
        value = jnp.asarray(self.function(argument), float).reshape(())
        return jnp.where(value <= self.sentinel, -jnp.inf, value) + log_measure


class _Hosted(eqx.Module):
    function: OnHost
    coordinates: Callable[[Array], tuple[Any, Array]]

    def __call__(self, u: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.function(u) + self.coordinates(u)[1]


def _sentinel_among(values: np.ndarray) -> float:
    """A huge negative number that several points share, such as -1e300 or -99999, or else -inf.

    Taken at its word it makes a plateau, on which rounding hides the prior and climbs go nowhere.
    """
    numbers, counts = np.unique(values[values <= _LARGEST_SENTINEL], return_counts=True)
    return float(numbers[(counts > 1) & (numbers == np.round(numbers))].max(initial=-np.inf))


class Integrand:
    """Chooses how a function is evaluated, and names its faults.

    Everything runs in float64 if the function and the backend can, so that neither a large constant
    nor a narrow mode loses digits. The truth is the function on the host, given NumPy arrays.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        name: str,
        coordinates: AbstractCoordinates,
        batched: bool,
    ):
        advice = "It must return the log of a density: 0 for True and -inf for False."
        self.user = UserFunction(
            function, name, argument=coordinates.on_host, batched=batched, boolean_advice=advice
        )
        self.user.function = self._on_host
        self.function, self.coordinates = function, coordinates
        self._sentinel = -np.inf  # A value that the function returns to mean zero density.
        self.wide = jax.default_backend() != "tpu"
        self.epsilon = float(np.finfo(np.float64).eps)  # Of the function's own results.
        self._takes_jax_arrays, self._narrow, self._strict = False, False, batched
        self._points = check_points(len(coordinates.normal_axes), _CHECKS, widest=3.0)

    def _on_host(self, argument: Any) -> Any:
        """Overflow reads as NaN, and is raised only if that turns out to matter."""
        try:
            if self._takes_jax_arrays:
                with jax.enable_x64(not self._narrow):
                    result = self.function(jax.tree.map(jnp.asarray, argument))
            else:
                result = self.function(argument)
        except _OVERFLOWS:
            if self._strict:
                raise
            return np.nan
        if getattr(result, "dtype", None) == np.float32:
            self.epsilon = float(np.finfo(np.float32).eps)
        if self._sentinel > -np.inf:
            return np.where(np.asarray(result) <= self._sentinel, -np.inf, result)
        return result

    @contextlib.contextmanager
    def _charging(self, budget: Budget) -> Iterator[None]:
        """For calls on the host, in which JAX too must refuse an index that is out of range."""
        before, checked = self.user.calls, jax.config.values["jax_check_static_indices"]
        jax.config.update("jax_check_static_indices", True)
        try:
            yield
        finally:
            jax.config.update("jax_check_static_indices", checked)
        calls = self.user.calls - before
        budget.charge(Cost(calls, calls, 0))  # type: ignore[arg-type]

    def _first_values(self) -> np.ndarray:
        """With NumPy arrays, or else JAX's, as `x.at` needs, or else JAX's in float32."""
        errors = []
        for self._takes_jax_arrays, self._narrow in ((False, False), (True, False), (True, True)):
            try:
                self.user(self._points[:1])
            except (AttributeError, TypeError, jax.errors.JaxRuntimeError) as error:
                errors.append(error)
                continue
            values = self.user.check_repeatable(self._points)
            self._sentinel = max(self._sentinel, _sentinel_among(values))
            return np.where(values <= self._sentinel, -np.inf, values)
        raise errors[0]

    def _trace(self) -> tuple[bool, bool]:
        """Whether JAX can compile the function, and differentiate it."""
        self.user.calls += 1
        try:
            hash(separate(self.function)[0])
            with jax.enable_x64(self.wide and not self._narrow):
                density = _Compiled(self.function, self._sentinel, self.coordinates.compiled())
                jax.eval_shape(lambda u: density(u), self._points[0])
                argument = self.coordinates.on_host(self._points[0])
                program = jax.make_jaxpr(lambda x: self.function(x))(argument)
        except IndexError:
            raise
        except Exception as error:
            self.user.reason = f"JAX cannot trace it ({type(error).__name__})"
            return False, False
        # A callback of the user's own would get float32 in one thread and float64 in another.
        if self._narrow or "callback" in str(program):
            self.wide = self.wide and bool(jax.config.values["jax_enable_x64"])
        try:
            with jax.enable_x64(self.wide):
                density = _Compiled(self.function, self._sentinel, self.coordinates.compiled())
                jax.eval_shape(jax.grad(lambda u: density(u)), self._points[0])
        except Exception:  # A callback or a `while_loop` has no gradient.
            return True, False
        return True, True

    def targets(self, rng: np.random.Generator, budget: Budget) -> Iterator[Any]:
        """Contexts that give a target, best first. Take the next after a `Mismatch`."""
        if budget.refuses(_CHECK_CALLS):
            raise OutOfBudget
        with self._charging(budget):
            truth = self._first_values()
            traceable, differentiable = (False, False) if self.user.batched else self._trace()

        @contextlib.contextmanager
        def compiled(function: Callable[[Any], Any]) -> Iterator[Target]:
            with jax.enable_x64(self.wide):
                density = _Compiled(function, self._sentinel, self.coordinates.compiled())
                target = Target(density, self.coordinates, differentiable, rng, budget)
                self._compare(target, self._points, truth, rtol=1e-4)
                yield target

        @contextlib.contextmanager
        def hosted() -> Iterator[Target]:
            self.user.route = "host"
            with jax.enable_x64(self.wide), self.user.from_compiled_code() as function:
                density = _Hosted(function, self.coordinates.compiled())
                yield Target(density, self.coordinates, False, rng, budget)

        if traceable:
            yield compiled(self.function)
            # JAX keeps what it compiled for a function, even if the data that it reads change.
            yield compiled(functools.partial(self.function))
        yield hosted()

    def _compare(self, target: Target, points: Points, truth: np.ndarray, rtol: float) -> None:
        values = target.evaluate(points)[0] - self.coordinates.log_measure(points)
        if not self.user.accepts(lambda _: values, points, truth, rtol=rtol, atol=_LOG_TOLERANCE):
            raise Mismatch

    def confirm(self, target: Target, samples: Points) -> None:
        """Check the function again, at the target's samples and three times as far out."""
        points = samples[target.rng.choice(len(samples), _CHECKS)]
        points[-2:] += 2 * (points[-2:] - points[:2])
        target.afford(_CHECKS + 2)
        with self._charging(target.budget):
            truth = np.append(self.user.check_repeatable(points[:2]), self.user(points[2:]))
        if self.user.route == "compiled":
            rounding = 100 * max(self.epsilon, float(jnp.finfo(float).eps))
            self._compare(target, points, truth, rtol=rounding)

    def require_reach(self, samples: Points) -> None:
        """Raise `OutOfReach` if these samples of the target call for other coordinates."""
        if (longer := self.coordinates.extended(samples)) is not None:
            self.coordinates, self.user.argument = longer, longer.on_host
            raise OutOfReach

    def fault_at(self, position: np.ndarray, budget: Budget) -> str | None:
        """What is wrong at this position, if the host agrees. An exception there is raised."""
        self._strict, self.user.nan_input = True, None
        with self._charging(budget):
            value = self.user(position[None])[0]
        self._strict = self.user.batched
        if value < np.inf and self.user.route == "compiled":
            self.user.reason = "compiled, it gave NaN where the host did not"
            return None
        self.user.nan_input = jax.tree.map(lambda x: x[0], self.coordinates.on_host(position[None]))
        return (
            f"{self.user.nan_message().replace('NaN', 'inf' if value == np.inf else 'NaN', 1)} "
            "Where the density is zero it must return -inf, unless bounds or a prior exclude it."
        )
