"""The probability of any rare event, in one call."""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax.random as jr
import numpy as np

from ..auto import Auto
from ..core.estimate import Estimate
from ..core.keys import as_key
from ..runner.budget import Budget, call_limit
from ..runner.hosts import is_first
from ..runner.journal import Journal, ResultsFile
from .design_points import DesignPointFinder
from .identity import fingerprint
from .limit_states import as_event

_DEFAULT_CALLS = 10**8


def probability(
    key: Any,
    limit_state: Callable[[Any], Any],
    inputs: int | Sequence[Any],
    rel_error: float = 0.05,
    *,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    batched: bool = False,
    progress: bool | None = None,
    out: str | os.PathLike | None = None,
) -> Estimate:
    """Estimate P(limit_state(x) <= 0), where x is one vector of independent inputs.

    A likely event is counted directly. For a rare one, failure regions are sought both by
    inflating the noise and by following the limit state downhill; a mixture is fitted to them,
    and splitting estimates whatever the mixture leaves out.

    Args:
        key: A JAX key or an integer seed.
        limit_state: Compiled if JAX can trace it. Otherwise, as with plain NumPy or a simulator,
            it is called on the host in float64, never from two threads at once.
        inputs: A number of standard normals, or a list of frozen continuous `scipy.stats`
            distributions.
        rel_error: The standard error to reach, over the value; 0 runs to a limit.
        max_calls: Limit on calls of the limit state; 1e8 if there is no other limit.
        batched: The function takes an array with one row for each point, on the host.
        out: A file for checkpoints. The same call resumes from it, or goes on to a smaller
            `rel_error`. A model is known by its values at a few fixed points, which cost calls.
    """
    max_calls = call_limit(_DEFAULT_CALLS, rel_error, max_calls, max_seconds)
    key, limits = as_key(key), (rel_error, max_calls, max_seconds, progress)
    checking = Budget(*limits)
    with contextlib.ExitStack() as stack:
        event = stack.enter_context(as_event(limit_state, inputs, batched))
        method, journal = Auto(event, DesignPointFinder(event.dim)), None
        if out is not None:
            file = stack.enter_context(contextlib.closing(ResultsFile(out))) if is_first() else None
            model = fingerprint(method.evaluator, checking)
            journal = Journal(
                file, {"limit_state": model, "key": np.asarray(jr.key_data(key)).tolist()}
            )
        budget = stack.enter_context(Budget(*limits, journal=journal))
        if budget.calls == 0:
            budget.charge(checking)
        return method.run(key, budget).estimate
