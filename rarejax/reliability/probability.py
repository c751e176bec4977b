"""The probability of any rare event, in one call."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax.random as jr
import numpy as np

from ..core.keys import as_key
from ..core.tracing import host_driver
from ..runner.hosts import is_first
from ..runner.journal import Journal, ResultsFile
from .inputs import Inputs
from .result import FailureProbability
from .run import TRACEABLE, Run


@host_driver(TRACEABLE)
def probability(
    key: Any,
    limit_state: Callable[[Any], Any],
    inputs: Any,
    rel_error: float = 0.05,
    *,
    correlation: Any = None,
    dim: int | None = None,
    method: str = "auto",
    max_calls: int | None = None,
    max_seconds: float | None = None,
    batched: bool = False,
    progress: bool | None = None,
    out: str | os.PathLike | None = None,
) -> FailureProbability:
    """Estimate P(limit_state(x) <= 0) for random inputs x.

    A likely event is counted directly. For a rare one, failure regions are sought both by
    inflating the noise and by following the limit state downhill; a mixture is fitted to them,
    and splitting estimates whatever the mixture leaves out. A model that only passes or
    fails, or whose margin is flat, gives splitting nothing to follow, and `smc` takes its place.

    Args:
        key: A JAX key or an integer seed.
        limit_state: Returns a number, or a vector of which any entry may fail. It gets float64,
            and is never called from two threads at once. It is compiled if JAX can trace it and
            the values stay the same.
        inputs: A number of standard normals, or a list or dict of `scipy.stats` distributions and
            constants. With a dict, the limit state gets a dict, and an entry may be a function of
            those before it that returns a distribution. Or a transform from the unit cube.
        rel_error: The standard error to reach, over the value; 0 runs to a limit.
        correlation: Of the inputs' Gaussian copula: a matrix, or a dict like `{("a", "b"): 0.3}`.
        dim: The dimension of the cube, if `inputs` is a transform.
        method: "smc" asks only whether points fail, and fits no mixture.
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
    key, laws = as_key(key), Inputs(inputs, correlation, dim)
    with contextlib.ExitStack() as stack:
        file = journal = None
        if out is not None and is_first():
            file = stack.enter_context(contextlib.closing(ResultsFile(out)))
        run = Run(limit_state, laws, method, batched, (rel_error, max_calls, max_seconds), progress)
        if out is not None:
            seed = np.asarray(jr.key_data(key)).tolist()
            chosen = {} if method == "auto" else {"method": method}
            journal = Journal(file, {"limit_state": run.model.fingerprint(), "key": seed, **chosen})
        with run.budget(journal=journal) as budget:
            return run.result(run.solve(key, budget), budget)
