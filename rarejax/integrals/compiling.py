"""Compile in haste. A new function is usually integrated once, in less time than that takes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.batching import rejoin, separate
from ..runner import devices, hosts

# XLA's older emitters compile these programs in 60 % of the time, and they then run 15 % slower.
_HASTY = {"xla_cpu_use_fusion_emitters": False}
_KEPT_PROGRAMS = 32  # Each holds a user's function, so a loop over many must let them go.


def _apply(static: Any, arrays: Any, item: Any) -> Any:
    return rejoin(static, arrays)(item)


@functools.cache
def _options() -> dict[str, Any]:
    options = devices.compiler_options() | (_HASTY if jax.default_backend() == "cpu" else {})
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # This version of XLA does not know the option.
        options = devices.compiler_options()
    return options


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled(static: Any) -> Callable[..., Any]:
    return jax.jit(functools.partial(_apply, static), compiler_options=_options())


def program(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`runner.devices.call` of this function, for many small calls."""
    if hosts.several():
        return functools.partial(devices.call, function)
    static, arrays = separate(function)
    run = functools.partial(_compiled(static), jax.device_put(arrays))
    return lambda item: jax.tree.map(np.asarray, run(item))
