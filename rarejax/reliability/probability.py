"""The probability of any rare event, in one call."""

import contextlib
import dataclasses
import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.random as jr
import numpy as np
from scipy.special import log_ndtr

from ..core.keys import as_key
from ..core.status import Objection
from ..runner.budget import Budget, call_limit
from ..runner.hosts import is_first
from ..runner.journal import Journal, ResultsFile
from .finder import settings_for
from .host_evaluator import CountingBudget
from .inputs import Inputs
from .limit_states import Model
from .method import AutoForLimitStates
from .result import FailureProbability, explained

_DEFAULT_CALLS = 10**8
_LOG_MATTERS = math.log(0.01)  # Of the value, for the tail beyond an input's last known quantile.


def probability(
    key: Any,
    limit_state: Callable[[Any], Any],
    inputs: int | Sequence[Any] | Mapping[Any, Any],
    rel_error: float = 0.05,
    *,
    correlation: Any = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    batched: bool = False,
    progress: bool | None = None,
    out: str | os.PathLike | None = None,
) -> FailureProbability:
    """Estimate P(limit_state(x) <= 0) for random inputs x.

    A likely event is counted directly. For a rare one, failure regions are sought both by
    inflating the noise and by following the limit state downhill; a mixture is fitted to them,
    and splitting estimates whatever the mixture leaves out.

    Args:
        key: A JAX key or an integer seed.
        limit_state: Returns a number, or a vector of which any entry may fail. It gets float64,
            and is never called from two threads at once. It is compiled if JAX can trace it and
            the values stay the same.
        inputs: A number of standard normals, or a list or dict of `scipy.stats` distributions and
            constants. With a dict, the limit state gets a dict.
        rel_error: The standard error to reach, over the value; 0 runs to a limit.
        correlation: Of the inputs' Gaussian copula: a matrix, or a dict like `{("a", "b"): 0.3}`.
        max_calls: A hard limit on calls of the limit state; 1e8 if there is no other limit.
        batched: The function takes many points at once, along the first axis.
        out: A file for checkpoints. The same call resumes from it, or goes on to a smaller
            `rel_error`. A model is known by its values at a few fixed points, which cost calls.

    Returns:
        An `Estimate` that also has `design_points`, `importance`, `failures`, `method` and `route`.

    Example:
        >>> from scipy.stats import norm
        >>> inputs = {"strength": norm(20, 3), "load": norm(0, 4)}
        >>> estimate = probability(0, lambda x: x["strength"] - x["load"], inputs, max_calls=2000)
        >>> f"{estimate.value:.0e}", round(estimate.design_points[0].beta, 2)
        ('3e-05', 4.0)
    """
    max_calls = call_limit(_DEFAULT_CALLS, rel_error, max_calls, max_seconds)
    checking = Budget(rel_error, max_calls, max_seconds)
    max_calls = None if max_calls in (None, math.inf) else max(int(max_calls or 0), 1)
    key, laws = as_key(key), Inputs(inputs, correlation)
    with contextlib.ExitStack() as stack:
        file = None
        if out is not None and is_first():
            file = stack.enter_context(contextlib.closing(ResultsFile(out)))
        batch = settings_for(laws.dim, max_calls).batch
        model, journal = Model(limit_state, laws, batched, max_calls, batch), None
        if out is not None:
            seed = np.asarray(jr.key_data(key)).tolist()
            journal = Journal(file, {"limit_state": model.fingerprint(), "key": seed})
        seconds = max_seconds and max(checking.seconds_left, 1e-9)
        budget = CountingBudget(rel_error, max_calls, seconds, progress, journal=journal)
        stack.enter_context(budget)
        budget.follow(model)
        method = AutoForLimitStates(model, max_calls)
        result = method.run(key, budget)
        points = method.design_points(result, budget)
    estimate, notes = result.estimate.replace(calls=budget.calls, work=budget.work), []
    if method.evaluator.nan_message:
        notes.append(method.evaluator.nan_message)
        logging.getLogger("rarejax").warning("rarejax: %s", notes[-1])
    if estimate.survivors and log_ndtr(-laws.reach) > estimate.log_value + _LOG_MATTERS:
        estimate = estimate.objecting(Objection.UNRESOLVED)
        notes.append(f"An input's quantiles are known only up to {laws.reach:.1f} σ.")
    function = model.function
    route = function.route + f": {function.reason}" * bool(function.reason)
    return explained(dataclasses.replace(result, estimate=estimate), points, laws, route, (*notes,))
