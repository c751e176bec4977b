"""The gradient of a rare probability with respect to a design, in one call."""

import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.keys import as_key, host_generator
from ..core.status import NONE, Objection
from ..core.tracing import host_driver
from ..runner.user_functions import OutOfCalls
from .boundary import boundary_terms, calls_for_a_failure
from .host_evaluator import CountingBudget
from .parameters import Parameters
from .result import FailureProbability, Solution
from .run import TRACEABLE, Run
from .samples import Part, Sample

_VALUE_SHARE = 0.6  # Of a limit, for the probability. The gradient gets what that leaves.
_FEWEST_FAILURES = 400  # Effective ones. A region with 1 % of the probability then has its turn.
_FEWEST_REPLICAS = 8  # Of a part, before its spread is believed.
_TRUSTED_FAILURES = 50  # With fewer effective ones, an error is itself uncertain.
_CANCELLED = 0.25  # Of its terms' mean size. A smaller gradient is nearly 0, and gets this scale.
_ROUNDING = 1e-3  # Of its terms' mean size, for differences and the ends of segments.
_FINE_ERROR, _COARSE_ERROR = 0.01, 0.05  # To plan for, with no target and with a loose one.
_HOPELESS = 200  # A term's relative variance, beyond which it is likely to be infinite. 3 is usual.
_PIECES, _MOST_FAILURES = 8, 512  # The calls that are left make this many pieces, of at most these.
_ENDS_THE_RUN = Objection.NAN | Objection.INTERRUPTED


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """What `sensitivity` found.

    Attributes:
        estimate: The probability, as `probability` returns it. Its `calls`, `status` and
            `warnings` cover the gradient too.
        log_gradient: d log P / d params, shaped like `params`. NaN if no failure was seen.
        log_gradient_error: One standard error of each component.
    """

    estimate: FailureProbability
    log_gradient: Any
    log_gradient_error: Any

    @property
    def status(self) -> str:
        return self.estimate.status

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.estimate.warnings


class _Mean:
    """The weighted mean of one part's terms. Its error is a ratio's, over independent replicas."""

    def __init__(self, part: Part, size: int):
        self.part, self.calls, self.replicas = part, 0, 0
        self._total, self._squares, self._failure_squares = 0.0, 0.0, 0.0
        self._sums, self._sizes, self._products, self._sum_squares = np.zeros((4, size))

    def add(self, sample: Sample, terms: np.ndarray) -> None:
        weights, replicas = sample.weights, np.unique(sample.replicas, return_inverse=True)[1]
        totals = np.bincount(replicas, weights)
        sums = np.zeros((len(totals), terms.shape[1]))
        np.add.at(sums, replicas, weights[:, None] * terms)
        self.replicas += len(totals)
        self._total += totals.sum()
        self._squares += float(totals @ totals)
        self._failure_squares += float(weights @ weights)
        self._sums += sums.sum(axis=0)
        self._sizes += weights @ np.abs(terms)
        self._products += totals @ sums
        self._sum_squares += np.sum(sums**2, axis=0)

    @property
    def value(self) -> np.ndarray:
        return self._sums / (self._total or math.nan)

    @property
    def size(self) -> np.ndarray:
        return self._sizes / (self._total or math.nan)

    @property
    def effective_failures(self) -> float:
        return self._total**2 / (self._failure_squares or math.inf)

    @property
    def variance(self) -> np.ndarray:
        if self.replicas < 2 or (effective := self._total**2 / self._squares) < 1.5:
            return np.full(len(self._sums), np.inf)
        spread = self._sum_squares - 2 * self.value * self._products + self.value**2 * self._squares
        return np.maximum(spread, 0) / self._total**2 * effective / (effective - 1)


def _combined(means: list[_Mean]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradient, its error and its terms' mean size. The parts' shares are uncertain too."""
    shares = np.array([mean.part.share for mean in means])
    shares /= shares.sum()
    values, sizes = np.array([m.value for m in means]), shares @ [m.size for m in means]
    doubts = shares * [min(mean.part.rel_error, 1) for mean in means]
    variance = shares**2 @ [m.variance for m in means] + doubts**2 @ (values - shares @ values) ** 2
    return shares @ values, np.sqrt(variance + (_ROUNDING * sizes) ** 2), sizes


def _neediest(means: list[_Mean], rel_error: float) -> _Mean | None:
    """The part to draw from next, or None once the gradient has met its target."""
    failures = max(_FEWEST_FAILURES, rel_error**-2 if rel_error else 0)
    for mean in means:
        if mean.replicas < _FEWEST_REPLICAS or mean.effective_failures < failures * mean.part.share:
            return mean
    value, error, size = map(np.linalg.norm, _combined(means))
    if rel_error and error <= max(rel_error, 2 * _ROUNDING) * max(value, _CANCELLED * size):
        return None
    return max(means, key=lambda mean: mean.part.share**2 * mean.variance.sum() / (mean.calls + 1))


def _pieces(sample: Sample, most: int) -> Iterator[Sample]:
    """Whole replicas with about this many failures at a time, so that a limit wastes few calls."""
    starts = np.flatnonzero(np.diff(sample.replicas, prepend=-1))
    cuts = starts[np.flatnonzero(np.diff(starts // most, prepend=0))]
    for rows in np.split(np.arange(len(sample.weights)), cuts) if len(starts) else ():
        yield Sample(*(column[rows] for column in sample))


def _average(
    key: Key[Array, ""], solution: Solution, parameters: Parameters, budget: CountingBudget
) -> list[_Mean]:
    """Draw failures and their terms until the gradient meets its target or the budget ends."""
    draw_key, line_key = jr.split(key)
    rng, aim = host_generator(line_key), min(budget.rel_error or _FINE_ERROR, _COARSE_ERROR)
    means = [_Mean(part, parameters.size) for part in solution.parts(draw_key, aim, budget)]
    lengths = np.maximum(np.linalg.norm(solution.centres, axis=1), 1)
    centres = solution.centres * (np.sqrt(solution.shares) / lengths)[:, None]
    budget.show("following the boundary")
    hopeless = _HOPELESS * calls_for_a_failure(parameters) / aim**2
    while not budget.exhausted and (mean := _neediest(means, budget.rel_error)):
        if parameters.jumping or (budget.rel_error and sum(m.calls for m in means) > hopeless):
            break
        before, affordable = budget.calls, budget.calls_left / calls_for_a_failure(parameters)
        if (sample := next(mean.part.samples, None)) is None:
            break
        for piece in _pieces(sample, int(np.clip(affordable / _PIECES, 1, _MOST_FAILURES))):
            try:
                terms = boundary_terms(rng, parameters, piece.points, centres, aim)
                mean.add(piece, terms + parameters.score_terms(piece.points))
            except OutOfCalls:
                budget.refuses(sys.maxsize)
                break
            finally:
                budget.update()
        mean.calls += budget.calls - before
    return means


@host_driver(TRACEABLE)
def sensitivity(
    key: Any,
    limit_state: Callable[[Any, Any], Any],
    params: Any,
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
) -> Sensitivity:
    """Estimate P(limit_state(x, params) <= 0), and d log P / d params with its errors.

    The probability is found as by `probability`, whose other arguments these share. Failures are
    then drawn from what that run learned. Where parameters move the boundary, each failure follows
    a short line to it and measures its speed. Where they change densities, it gives its score.
    Another call with the same function and new values of `params` compiles nothing.

    Args:
        limit_state: A function of the inputs and the parameters, in JAX, NumPy or plain Python.
            It gets the parameters in float64. It need not be smooth, and may only pass or fail.
        params: A pytree of numbers and float arrays. Other leaves are passed on, with no gradient.
        inputs: As for `probability`, or a function of `params` that returns such inputs. A
            transform from the unit cube must be returned by such a function.
        rel_error: The error to reach in the probability, and in the gradient over its length.
        correlation: As for `probability`, or a function of `params` that returns one.

    Example:
        >>> from scipy.stats import norm
        >>> def margin(x, design):
        ...     return design["capacity"] - x["load"]
        >>> def inputs(design):
        ...     return {"load": norm(0, design["spread"])}
        >>> found = sensitivity(0, margin, {"capacity": 6.0, "spread": 1.0}, inputs, 0.02)
        >>> print(f"{found.estimate.value:.0e} {found.log_gradient['capacity']:.0f}")
        1e-09 -6
    """
    parameters = Parameters(limit_state, params, inputs, correlation, dim)
    value_key, gradient_key = jr.split(as_key(key))
    limits = rel_error, max_calls, max_seconds
    run = Run(parameters.function, parameters.inputs, method, batched, limits, progress)
    with run.budget(_VALUE_SHARE) as budget:
        solution = run.solve(value_key, budget)
    means: list[_Mean] = []
    if solution.estimate.survivors and not solution.estimate.flags & _ENDS_THE_RUN:
        parameters.attach(run.model)
        with run.budget() as budget:
            means = _average(gradient_key, solution, parameters, budget)
            solution = _judged(solution, means, parameters, budget)
    value, error = np.full(parameters.size, np.nan), np.full(parameters.size, np.inf)
    if seen := [mean for mean in means if mean.replicas]:
        value, error, _ = _combined(seen)
        error = np.hypot(error, value * sum(m.part.share for m in means if not m.replicas))
        error[list(parameters.jumping)] = np.inf
    return Sensitivity(run.result(solution, budget), *map(parameters.shaped, (value, error)))


def _judged(
    solution: Solution, means: list[_Mean], parameters: Parameters, budget: CountingBudget
) -> Solution:
    """With the objections to the gradient as well."""
    doubts, notes = NONE, list(solution.notes)
    if sum(mean.effective_failures for mean in means) < _TRUSTED_FAILURES:
        doubts |= Objection.FEW_EVENTS
    if budget.rel_error and _neediest(means, budget.rel_error):
        doubts |= budget.exhausted or Objection.UNRESOLVED
        notes.append("The gradient did not meet its target.")
    if message := parameters.model.function.nan_message():
        doubts |= Objection.NAN
        notes.append(message)
    if parameters.jumping:
        doubts |= Objection.UNRESOLVED
        notes.append(
            f"The boundary jumps with entry {min(parameters.jumping)} of the flattened `params`, "
            "so the probability has no gradient there."
        )
    estimate = solution.estimate.objecting(doubts)
    return dataclasses.replace(solution, estimate=estimate, notes=tuple(notes))
