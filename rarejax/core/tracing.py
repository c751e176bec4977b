"""What `jax.grad`, `vmap` and `jit` may not do to an estimator, told in a message that helps."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, get_opaque_trace_state, jaxpr_as_fun

from .trees import traced

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_FOR_A_GRADIENT = (
    "For the gradient of a failure probability, call `rarejax.sensitivity`. That of a log "
    "normalizing constant is the mean of the log density's gradient over the weighted draws."
)
_TRACER_ERRORS = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    jax.errors.UnexpectedTracerError,
)


def _is_transformed() -> bool:
    """Whether this code runs inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here != get_opaque_trace_state())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, values: T) -> T:
    """These values. Differentiating through them raises a `TypeError` with this message."""
    return values


@_refusing.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)


def held_fixed(tree: T, name: str) -> T:
    """This tree, on which the quantity being estimated does not depend."""
    message = f"{name} must not depend on what is differentiated. Apply `jax.lax.stop_gradient`."
    return jax.tree.map(lambda x: _refusing(message, x) if traced(x) else x, tree)


def not_differentiable(function: F, unless: Callable[..., bool] = lambda *_, **__: False) -> F:
    """Make `jax.grad` through this estimator an error, in place of a wrong number.

    Parameters often reach an estimator through a closure, where no check of its arguments would
    see them. So under a transformation it is traced first, which lists all that it depends on.
    `unless` tells from the arguments when the gradient is right.
    """
    message = (
        f"`{function.__name__}` cannot be differentiated. JAX would leave out how its yes-or-no "
        f"decisions move with the parameters, and give a wrong gradient. {_FOR_A_GRADIENT} To hold "
        "this estimate fixed, apply `jax.lax.stop_gradient` to the parameters that go into it."
    )

    @functools.wraps(function, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not _is_transformed() or unless(*args, **kwargs):
            return function(*args, **kwargs)
        program, shapes, rest = eqx.filter_make_jaxpr(lambda: function(*args, **kwargs))()
        inputs = [_refusing(message, x) if traced(x) else x for x in program.consts]
        outputs = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, inputs))()
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), rest)

    if hasattr(function, "lower"):
        vars(wrapper)["lower"] = function.lower
    return cast(F, wrapper)


def host_driver(instead: str = "those of `rarejax.estimators`") -> Callable[[F], F]:
    """For a function that decides on the host what to run next, and so cannot take traced values.

    `instead` names pure functions that do the same job.
    """

    def decorate(function: F) -> F:
        message = (
            f"`{function.__qualname__}` cannot be traced by `jit`, `vmap` or `grad`: it reads its "
            "results on the host to choose the next step. Call it outside them, in a Python loop "
            f"for many cases. Estimators that can be traced are {instead}. {_FOR_A_GRADIENT}"
        )

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            if not _is_transformed():
                return function(*args, **kwargs)
            if traced(args, kwargs):
                raise TypeError(message)
            try:
                return function(*args, **kwargs)
            except _TRACER_ERRORS as error:
                raise TypeError(message) from error

        return cast(F, wrapper)

    return decorate
