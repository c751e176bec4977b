"""The usual slips in calling an estimator: each is put right, or told in one line."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .event import AbstractEvent
from .keys import as_key
from .ladder import Ladder
from .path import AbstractPath

F = TypeVar("F", bound=Callable[..., Any])

_EXPECTED: dict[str, tuple[Callable[[Any], bool], str]] = {
    "event": (lambda x: isinstance(x, AbstractEvent), "an event, like `LimitState(function, dim)`"),
    "path": (
        lambda x: isinstance(x, AbstractPath),
        "a path, like `ScoreLevels(event)`, `NoiseScaling(event)` or `Tempering(...)`",
    ),
    "kernel": (
        lambda x: hasattr(x, "step") and not isinstance(x, type),
        "one kernel, like `CrankNicolson(0.5)` or `Cycle(kernels)`",
    ),
    "ladder": (lambda x: isinstance(x, Ladder), "`Ladder(etas)` or the result of `tune_ladder`"),
}


def _checked(name: str, value: Any) -> Any:
    if name == "key":
        return as_key(value)
    if name == "ladder":
        value = getattr(value, "ladder", value)
    if name in _EXPECTED and not _EXPECTED[name][0](value):
        seen = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"`{name}` got {seen}. Pass {_EXPECTED[name][1]}.")
    return value


def checked(function: F) -> F:
    """Check the arguments named `key`, `event`, `path`, `kernel` and `ladder`.

    A seed or any key becomes a Threefry key, and a pilot its ladder. Put this above `filter_jit`,
    so that a new seed does not recompile.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args = (*map(_checked, names, args), *args[len(names) :])
        return function(*args, **{name: _checked(name, value) for name, value in kwargs.items()})

    if hasattr(function, "lower"):
        vars(wrapper)["lower"] = function.lower
    return cast(F, wrapper)
