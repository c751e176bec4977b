"""The usual slips in calling an estimator: each is put right, or told in one line."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .estimate import Estimate
from .event import AbstractEvent
from .keys import as_key
from .ladder import Ladder, spans
from .path import AbstractPath
from .path_faults import FAULTS, quick_faults
from .status import Objection
from .trees import traced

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
_RANGES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "num_steps": (lambda x: (x >= 0) & (x % 1 == 0), "a whole number, 0 or more"),
    "num_particles": (lambda x: x >= 1, "at least 1"),
    "num_replicas": (lambda x: x >= 1, "at least 1"),
    "resample_below": (lambda x: (x >= 0) & (x <= 1), "a share from 0 to 1, or None"),
    "survival": (lambda x: (x > 0) & (x < 1), "a share between 0 and 1"),
}


def _checked(name: str, value: Any) -> Any:
    if name == "key":
        return as_key(value)
    if name == "ladder":
        value = getattr(value, "ladder", value)
    if name in _EXPECTED and not _EXPECTED[name][0](value):
        seen = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"`{name}` got {seen}. Pass {_EXPECTED[name][1]}.")
    known = name in _RANGES and value is not None and not traced(value)
    if known and not np.all(_RANGES[name][0](np.asarray(value))):
        raise ValueError(f"`{name}` is {value}. It must be {_RANGES[name][1]}.")
    return value


def _refuse_short(ladder: Ladder, path: AbstractPath) -> None:
    if traced(ladder.etas, path.start, path.end) or ladder.etas.ndim > 1:
        return  # The estimator's status will tell.
    etas = np.asarray(ladder.etas)
    if not spans(etas, float(path.start), float(path.end)):
        raise ValueError(
            f"The ladder runs from {etas[0]:.7g} to {etas[-1]:.7g}, but the path from "
            f"{path.start} to {path.end}. Begin with `path.start` and finish with `path.end`."
        )


def _faults(path: AbstractPath) -> Any:
    """Raise what a quick look at a user's path shows. Under `jit`, return whether it showed any."""
    if type(path).__module__.startswith("rarejax."):
        return None
    found = quick_faults(path)
    if traced(found):
        return found.any()
    if np.any(found):
        raise ValueError(" ".join(itertools.compress(FAULTS, np.asarray(found))))
    return None


def checked(function: F) -> F:
    """Check the arguments by their names, and a user's own path by a few evaluations.

    A seed or any key becomes a Threefry key, and a pilot its ladder. Put this above `filter_jit`,
    so that a new seed does not recompile.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args = (*map(_checked, names, args), *args[len(names) :])
        kwargs = {name: _checked(name, value) for name, value in kwargs.items()}
        given = dict(zip(names, args, strict=False)) | kwargs
        if "path" in given and "ladder" in given:
            _refuse_short(given["ladder"], given["path"])
        faulty = _faults(given["path"]) if "path" in given else None
        result = function(*args, **kwargs)
        if faulty is not None and isinstance(result, Estimate):
            return result.objecting(Objection.INVALID_PATH, faulty)
        return result

    if hasattr(function, "lower"):
        vars(wrapper)["lower"] = function.lower
    return cast(F, wrapper)
