"""A design's parameters as one vector, and the ways in which each acts on a limit state."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.marginals import Law, identity
from ..core.variables import is_function
from .inputs import Inputs
from .limit_states import Model

_STEP = 1e-4  # Of a parameter's size. A float32 model keeps three digits of such a difference.
_STEP_AT_ZERO, _LEAST_STEP = 1e-5, 1e-10
_SCORE_STEP = 0.01  # Of the usual step, since SciPy's densities are float64.
_AGREEMENT = 0.02  # Between JAX's derivative and a difference.
_BATCH = 64  # Points in the one compiled program of derivatives.


class _Bound(eqx.Module):
    """A limit state with its parameters as arrays, so that new values do not recompile."""

    function: Callable[[Any, Any], Any]
    params: Any

    def __call__(self, x: Any) -> Any:
        first = x if isinstance(x, np.ndarray) else jax.tree.leaves(x)[0]
        if not isinstance(first, jax.Array):
            return self.function(x, self.params)
        params = jax.tree.map(lambda p: jnp.asarray(p) if eqx.is_array(p) else p, self.params)
        return self.function(x, params)


@eqx.filter_jit
def _slopes(bound: _Bound, arguments: Any, scales: Any) -> Any:
    def margin(params: Any, x: Any) -> Any:
        return jnp.min(jnp.ravel(jnp.asarray(bound.function(x, params), float)) / scales)

    return jax.vmap(lambda x: eqx.filter_grad(margin)(bound.params, x))(arguments)


def _is_parameter(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)


class Parameters:
    """Evaluates a limit state at its own parameters, and with one of them moved.

    A parameter that changes only densities of independent inputs, and not their supports, acts
    through the score function. Any other change of the inputs is made at fixed normals. It then
    moves the boundary, as a parameter of the limit state does.

    Attributes:
        steps: The length of a difference in each parameter.
        differentiable: Whether JAX's derivatives are used, in place of differences.
        jumping: Those in which no step was short enough to follow the boundary.
    """

    model: Model

    def __init__(self, limit_state: Any, params: Any, inputs: Any, correlation: Any, dim: Any):
        if not callable(limit_state):
            raise ValueError(f"The limit state is {limit_state!r}, which is not a function.")
        self._leaves, self._structure = jax.tree.flatten(params)
        own = [np.asarray(x, float).ravel() for x in self._leaves if _is_parameter(x)]
        self.values = np.concatenate([np.zeros(0), *own])
        self.size = len(self.values)
        if self.size == 0 or not np.all(np.isfinite(self.values)):
            raise ValueError(
                f"`params` is {params!r}. It must hold finite numbers or float arrays, "
                "alone or in a pytree such as a dict."
            )
        sizes = np.abs(self.values)
        self.steps = np.where(sizes > 0, np.maximum(_STEP * sizes, _LEAST_STEP), _STEP_AT_ZERO)
        self._limit_state, self._given = limit_state, (inputs, correlation, dim)
        self.function, self.inputs = self._bound(self.values), self._inputs_at(self.values)
        self.differentiable = False
        self.jumping: set[int] = set()
        self._scores: dict[int, tuple[list[tuple[int, Law, Law]], float]] = {}
        self._pathwise: list[int] = []
        self._inputs_after = functools.cache(lambda *move: self._inputs_at(self._after(*move)))
        if is_function(inputs) or is_function(correlation):
            for number in range(self.size):
                self._classify(number)

    def _tree(self, vector: np.ndarray, cast: Callable[[Any, Any], Any], rest: bool) -> Any:
        leaves, start = [], 0
        for leaf in self._leaves:
            if _is_parameter(leaf):
                stop = start + np.size(leaf)
                leaves.append(cast(vector[start:stop].reshape(np.shape(leaf)), leaf))
                start = stop
            else:
                leaves.append(leaf if rest else None)
        return jax.tree.unflatten(self._structure, leaves)

    def _params(self, vector: np.ndarray) -> Any:
        return self._tree(vector, lambda x, _: x.copy()[()], rest=True)

    def shaped(self, vector: np.ndarray) -> Any:
        """In the shape and the types of the user's `params`, with None for other leaves."""

        def like(x: np.ndarray, leaf: Any) -> Any:
            if isinstance(leaf, jax.Array):
                return jax.device_put(x.astype(leaf.dtype))
            return x if isinstance(leaf, np.ndarray) else float(x)

        return self._tree(vector, like, rest=False)

    def _after(self, number: int, step: float) -> np.ndarray:
        return self.values + step * (np.arange(self.size) == number)

    def _bound(self, vector: np.ndarray) -> _Bound:
        return _Bound(self._limit_state, self._params(vector))

    def _inputs_at(self, vector: np.ndarray) -> Inputs:
        inputs, correlation, dim = self._given
        with jax.enable_x64(True):
            inputs, correlation = (
                x(self._params(vector)) if is_function(x) else x for x in (inputs, correlation)
            )
            return Inputs(inputs, correlation, dim)

    def _classify(self, number: int) -> None:
        """Note which inputs this parameter changes, and whether the score function serves."""
        step, own = _SCORE_STEP * self.steps[number], self.inputs
        other = self._inputs_at(self._after(number, step))
        if other.dim != own.dim:
            raise ValueError("The number of inputs changes with `params`. It must stay the same.")
        laws = zip(own.variables.laws, other.variables.laws, strict=True)
        changed = [(i, a, b) for i, (a, b) in enumerate(laws) if identity(a) != identity(b)]
        if not own.is_joined_like(other) or not all(
            i in own.independent and _same_support(a, b) for i, a, b in changed
        ):
            self._pathwise.append(number)
        elif changed:
            self._scores[number] = [(i, Law(a), Law(b)) for i, a, b in changed], step

    def attach(self, model: Model) -> None:
        """Evaluate through this model of `function` on `inputs`, which counts the calls."""
        self.model, self.differentiable = model, model.function.route == "compiled"
        model.function.nan_input = None

    def score_terms(self, noise: Float[np.ndarray, "points dim"]) -> np.ndarray:
        """The derivatives of the log density at these points (Rubinstein, 1986)."""
        terms = np.zeros((len(noise), self.size))
        values = self.inputs.values(noise) if self._scores else noise
        for number, (laws, step) in self._scores.items():
            for place, before, after in laws:
                x = values[:, place]
                terms[:, number] += (after.log_likelihood(x) - before.log_likelihood(x)) / step
        return terms

    def margin(self, noise: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, " points"]:
        """The worst mode's margin."""
        return self.model(noise).min(axis=1) if len(noise) else np.zeros(0)

    @contextlib.contextmanager
    def _replacing(self, bound: _Bound, inputs: Inputs) -> Iterator[None]:
        function = self.model.function
        function.function, function.argument = bound, inputs.argument
        try:
            yield
        finally:
            function.function, function.argument = self.function, self.inputs.argument

    def margin_after(self, number: int, step: float) -> Callable[[np.ndarray], np.ndarray]:
        """`margin` with one parameter moved."""
        inputs = self._inputs_after(number, step) if number in self._pathwise else self.inputs

        def margin(noise: np.ndarray) -> np.ndarray:
            with self._replacing(self._bound(self._after(number, step)), inputs):
                return self.margin(noise)

        return margin

    def slopes(
        self, noise: Float[np.ndarray, "points dim"], margins: np.ndarray, rises: np.ndarray
    ) -> Float[np.ndarray, "points parameters"] | None:
        """JAX's derivatives of the margin, with NaN where a difference must serve.

        Each point's are checked against one difference in all parameters at once. That catches a
        branch, a `stop_gradient` or a wrong custom rule. `rises` gives the size of a small change.
        """
        if not self.differentiable or len(noise) == 0:
            return None
        try:
            slopes = self.model.function.derived(self._program, noise, _BATCH)
        except (NotImplementedError, TypeError, ValueError):  # As from a `while_loop`.
            self.differentiable = False
            return None
        move = self.steps * np.random.RandomState(1).uniform(0.5, 1, self.size)
        with np.errstate(all="ignore"):
            sizes = np.abs(slopes) @ move
            move *= np.nan_to_num(min(np.median(rises / sizes), 1), nan=1)
            with self._replacing(self._bound(self.values + move), self.inputs):
                misses = np.abs(self.margin(noise) - margins - slopes @ move)
            slopes[~(misses <= _AGREEMENT * np.linalg.norm(slopes * move, axis=1))] = np.nan
        slopes[:, self._pathwise] = np.nan
        return slopes

    def _program(self, arguments: Any) -> np.ndarray:
        leaves = jax.tree.leaves(_slopes(self.function, arguments, np.asarray(self.model.scales)))
        return np.hstack([np.asarray(leaf, float).reshape(_BATCH, -1) for leaf in leaves])


def _same_support(first: Any, second: Any) -> bool:
    """False for constants too, and for a discrete law whose atoms have moved."""
    if not (hasattr(first, "support") and hasattr(second, "support")):
        return False
    median = Law(first).quantile(-1, 0.5)
    same = first.support() == second.support()
    return bool(same and Law(second).log_likelihood(median) > -np.inf)
