"""The capacity of the infinite grid, from grids of growing size.

For a square of side n, log Z = n² log κ + a n + b + ε(n), where a is the work of the edges and b
that of the corners. A second difference over three sides cancels both. What is left falls
exponentially with n, except at a critical point or under weight limits.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ..core.estimate import AbstractDetails, Estimate
from ..core.keys import as_key
from ..core.status import NONE, STOPPED_EARLY, Objection
from ..core.tracing import host_driver
from ..runner.budget import Budget
from .methods import Method, oriented
from .model import Grid
from .partition import EXACT_REPLICAS, estimate_partition
from .transfer import TooWide, exact_log_partition

_MAX_EXACT_WORK = 2**27  # States of a transfer matrix times sites: about half a minute.
_LARGEST_SIDE = 128
_GROWTH = 1.5  # Of the sides that are sampled. Closer ones would magnify their noise.
_FINEST_ERROR = 0.005  # Of a sampled Z. Beyond it, a larger side gains more than more samples do.
_SLOWEST_DECAY = 0.9  # Of one correction over the last. Values that do not settle are given this.
_POWER_LAW = 2.0  # Corrections to a 1 / n law sum to twice their geometric series.
_LEAST_ERROR = 1e-9  # Rounding in the transfer matrix.


class _Square(NamedTuple):
    side: int
    log_z: float
    error: float
    objections: Objection = NONE


class CapacityDetails(AbstractDetails):
    """The capacity in `bits` a site, and the two parts of its error, in bits too."""

    bits: Any
    size_error: Any
    sampling_error: Any
    sides: Any  # Of the squares that were computed.
    log_partitions: Any
    errors: Any  # Of those; 0 where the transfer matrix gave them.

    def merge(self, other: "CapacityDetails") -> None:  # type: ignore[override]
        raise ValueError(
            "Capacities cannot be pooled, since they share their error of finite size."
        )

    def explanation(self, objection: Objection, estimate: Estimate) -> str | None:
        if objection is not Objection.UNRESOLVED:
            return None
        return (
            f"Squares up to {int(max(self.sides))} a side do not give the capacity to the error "
            "asked for. Ask for less, or give the model in a form whose factors are narrower."
        )

    def advice(self, estimate: Estimate) -> str | None:
        return (
            f"The capacity is {self.bits:.7f} bits. Its error is {self.size_error:.1g} from the "
            f"finite size and {self.sampling_error:.1g} from sampling."
        )

    def rows(self, estimate: Estimate) -> list[dict[str, Any]]:
        """`bits` is what each square gives with the two before it."""
        squares = list(map(_Square, self.sides, self.log_partitions, self.errors))
        bits = [math.nan] * 2 + [
            _growth(squares[i - 3 : i])[0] / math.log(2) for i in range(3, len(squares) + 1)
        ]
        return [
            {"side": int(one.side), "log Z": one.log_z, "error": one.error, "bits": value}
            for one, value in zip(squares, bits, strict=False)
        ]


def _growth(three: list[_Square]) -> tuple[float, float]:
    """log κ by the second divided difference, and its standard error."""
    sides, logs, errors = np.array([square[:3] for square in three], float).T
    weights = 1 / ((sides - np.roll(sides, 1)) * (sides - np.roll(sides, 2)))
    return float(weights @ logs), float(np.linalg.norm(weights * errors))


class _Limit(NamedTuple):
    log_growth: float
    size_error: float
    sampling_error: float
    objections: Objection

    @property
    def error(self) -> float:
        return math.hypot(self.size_error, self.sampling_error, _LEAST_ERROR)


def _limit(squares: list[_Square]) -> _Limit:
    """From the last five squares, whose three values of log κ differ by two corrections.

    The error is the sum of those still to come, as if they fell by a power law. It is at least the
    last one and a quarter of the one before, since a correction can be small by chance.
    """
    (first, _), (second, _), (last, noise) = (_growth(squares[-5:][i : i + 3]) for i in range(3))
    earlier, latest = abs(second - first), abs(last - second)
    steady = (second - first) * (last - second) > 0  # Corrections that alternate partly cancel.
    decay = min(steady * latest / max(earlier, _LEAST_ERROR), _SLOWEST_DECAY)
    size_error = max(_POWER_LAW * latest * decay / (1 - decay), latest, earlier / 4)
    return _Limit(
        last,
        size_error,
        noise,
        Objection(int(np.bitwise_or.reduce([s.objections for s in squares[-3:]]))),
    )


def _grid(model: Callable[[int, int], Grid], side: int) -> Grid:
    grid = model(side, side)
    if not isinstance(grid, Grid) or grid.shape != (side, side):
        seen = f"a grid of shape {grid.shape}" if isinstance(grid, Grid) else type(grid).__name__
        raise TypeError(f"`model({side}, {side})` gave {seen}. It must give a Grid of that shape.")
    return grid


def _sequences(
    key: Key[Array, ""], model: Callable[[int, int], Grid], period: int, budget: Budget
) -> Iterator[list[_Square]]:
    """Ever longer lists of squares: exact ones while they are cheap, and then sampled ones.

    Sampling costs far more, and does not begin if the exact ones meet the budget's error.
    """
    exact: list[_Square] = []
    reach = max(_grid(model, 16 * period).reach)
    side = first = period * (reach // period + 1)
    while side <= _LARGEST_SIDE and not budget.exhausted:
        budget.show(f"side {side}, exactly")
        seconds = (budget.max_seconds or math.inf) / 120  # A shorter limit allows less.
        states = int(_MAX_EXACT_WORK * min(seconds, 1)) // side**2
        try:
            exact.append(
                _Square(side, exact_log_partition(_grid(model, side), max_states=states), 0)
            )
        except TooWide:
            break
        yield exact
        side += period

    if len(exact) >= 5 and _limit(exact).error <= budget.rel_error:
        return

    def scaled(side: int, factor: float) -> int:
        return period * round(side * factor / period)

    squares = exact[-1:]
    for square in exact[::-1]:
        if square.side <= scaled(squares[0].side, 1 / _GROWTH):
            squares.insert(0, square)
    target, limit = budget.rel_error, budget.max_calls
    side = max(scaled(squares[-1].side, _GROWTH), side) if squares else first
    while side <= _LARGEST_SIDE and not budget.exhausted:
        grid, method = oriented(_grid(model, side)), Method("strips")
        # This Z enters five differences, with weights of up to about 12 / side².
        budget.rel_error = float(np.clip(target * side**2 / 36, _FINEST_ERROR, 0.1))
        budget.max_calls = limit or budget.calls + method.default_calls(grid) // 4
        found = estimate_partition(jr.fold_in(key, side), method, grid, grid, budget)
        budget.rel_error, budget.max_calls = target, limit
        if not found.survivors:
            return
        squares.append(
            _Square(side, found.log_value, found.rel_error, found.objections & ~STOPPED_EARLY)
        )
        yield squares
        if found.objections:  # A larger square would fare worse.
            return
        side = max(scaled(side, _GROWTH), side + period)


@host_driver()
def capacity(
    key: Any,
    model: Callable[[int, int], Grid],
    rel_error: float = 1e-4,
    *,
    period: int = 2,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate κ, the factor by which Z grows for each site of an infinite grid.

    The capacity is log₂ κ, which is `details.bits`. The error holds both the finite size of the
    grids and the sampling. The first is judged from how the values settle, and is no strict bound.

    Args:
        model: `model(rows, cols)` gives a `Grid`, as `hard_square` does.
        rel_error: Of κ. Where it is cheap, the error in bits is brought under this number too.
        period: The sides are multiples of it. Give that of any pattern that the model favours.

    >>> from rarejax.grids import hard_square
    >>> print(f"{capacity(0, hard_square).details.bits:.4f}")
    0.5879
    """
    if not callable(model) or isinstance(model, Grid):
        raise TypeError(
            f"`model` got {type(model).__name__}. Pass a function of rows and columns, such as "
            "`hard_square` or `lambda rows, cols: run_length(rows, cols, 2)`."
        )
    if not (isinstance(period, int) and 1 <= period <= _LARGEST_SIDE // 8):
        raise ValueError(f"`period` is {period!r}. Give an integer from 1 to {_LARGEST_SIDE // 8}.")
    best: _Limit | None = None
    seen: dict[int, _Square] = {}
    with Budget(rel_error, max_calls, max_seconds, progress, "capacity") as budget:
        for squares in _sequences(as_key(key), model, period, budget):
            if squares[-1].log_z == -math.inf:
                raise ValueError(
                    f"The model has no valid array of side {squares[-1].side}. If only some sides "
                    "have one, give a `period` that divides those."
                )
            seen |= {square.side: square for square in squares}
            if len(squares) >= 5:
                both = [_limit(squares), *([best] if best else [])]
                best = min(both, key=lambda limit: (bool(limit.objections), limit.error))
                if best.error <= rel_error * math.log(2):
                    break
        if best is None:
            return budget.settle(
                Estimate.nothing(flags=int(budget.exhausted or Objection.UNRESOLVED))
            )
        sides, logs, errors, _ = map(np.array, zip(*sorted(seen.values()), strict=True))
        bits, size_error, sampling_error = (part / math.log(2) for part in best[:3])
        details = CapacityDetails(bits, size_error, sampling_error, sides, logs, errors)
        missed = best.error > rel_error > 0 and (budget.exhausted or Objection.UNRESOLVED)
        estimate = Estimate.from_error(best.log_growth, best.error, EXACT_REPLICAS).on_host()
        flags = int(best.objections | (missed or NONE))
        return estimate.replace(calls=budget.calls, work=budget.work, flags=flags, details=details)
