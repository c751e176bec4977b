"""Coverage and cost of `rarejax.sensitivity`, on limit states whose gradients are known exactly.

Each kind of limit state is run from 1e-4 to 1e-15 and from 2 to 100 inputs, on a new seed each
time. The cost is taken with 20 parameters, beside `probability` alone and finite differences of it.
"""

import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import numpy as np
import scipy.optimize
import scipy.stats
from scipy.special import log_ndtr, logsumexp

import rarejax

_SIZES = list(itertools.product((2, 10, 30, 100), (1e-4, 1e-7, 1e-10, 1e-12, 1e-15)))
_PARAMETERS = 20
_STEPS = 0.02 * 1.3 ** np.arange(16)  # Of finite differences, which are given the best of them.


class Kind(NamedTuple):
    """Parameter 0 is a capacity. The margin takes a batch, or for a plane one point too."""

    margin: Callable[[Any, Any], Any]
    log_exact: Callable[[np.ndarray, int], float]
    others: Callable[[int], np.ndarray]


def _plane(x: Any, params: Any) -> Any:
    weights = params[1:][np.arange(x.shape[-1]) % (len(params) - 1)]
    return params[0] - x @ weights / math.sqrt(x.shape[-1])


def _log_plane(params: np.ndarray, dim: int) -> float:
    return log_ndtr(-params[0] / np.sqrt(np.mean(np.resize(params[1:], dim) ** 2)))


def _paraboloid(x: Any, params: Any) -> Any:
    across = x.shape[-1] - 1
    return params[0] - x[..., 0] + params[1] * ((x[..., 1:] ** 2).sum(-1) - across) / across**0.5


def _log_paraboloid(params: np.ndarray, dim: int) -> float:
    radii, step = np.linspace(1e-9, 25, 5001, retstep=True)
    edges = params[0] + params[1] * (radii**2 - (dim - 1)) / (dim - 1) ** 0.5
    logs = scipy.stats.chi.logpdf(radii, dim - 1) + log_ndtr(-edges)
    return logsumexp(logs, b=np.append(0.5, np.ones(5000)) * step)


def _series(x: Any, params: Any) -> Any:
    """The least of two modes in other units, one of which fails on both sides."""
    half = x.shape[-1] // 2
    first, second = (part.sum(-1) / math.sqrt(half) for part in (x[..., :half], x[..., half:]))
    return np.minimum(params[0] - first, 30 * (params[0] + params[1] - params[2] * abs(second)))


def _log_series(params: np.ndarray, dim: int) -> float:
    first, second = np.exp(log_ndtr([-params[0], -(params[0] + params[1]) / params[2]])) * [1, 2]
    return math.log(first + second - first * second)


KINDS = {
    "linear": Kind(_plane, _log_plane, lambda dim: np.linspace(0.5, 1.5, min(dim, 19))),
    "curved": Kind(_paraboloid, _log_paraboloid, lambda dim: np.array([0.2])),
    "series": Kind(_series, _log_series, lambda dim: np.array([0.15, 1.0])),
}


def design(kind: Kind, dim: int, probability: float) -> tuple[np.ndarray, np.ndarray]:
    """The parameters that give this probability, and the exact gradient there."""
    others = kind.others(dim)
    capacity = scipy.optimize.brentq(
        lambda c: kind.log_exact(np.append(c, others), dim) - math.log(probability), 1, 20
    )
    params = np.append(capacity, others)
    return params, differences(kind, params, dim, 1e-5)


def differences(kind: Kind, params: np.ndarray, dim: int, step: float) -> np.ndarray:
    moves = step * np.eye(len(params))
    logs = [[kind.log_exact(params + sign * move, dim) for move in moves] for sign in (1, -1)]
    return np.subtract(*logs) / (2 * step)


def coverage(name: str, seeds: range) -> dict:
    kind, errors, scores, calls, ok = KINDS[name], [], [], [], 0
    for seed in seeds:
        dim, probability = _SIZES[seed % len(_SIZES)]
        params, exact = design(kind, dim, probability)
        found = rarejax.sensitivity(seed, kind.margin, params, dim, batched=True, progress=False)
        scores.append((found.log_gradient - exact) / found.log_gradient_error)
        errors.append(np.linalg.norm(found.log_gradient - exact) / np.linalg.norm(exact))
        calls.append(found.estimate.calls)
        ok += found.status == "ok"
        print(name, dim, probability, found.estimate, f"{np.abs(scores[-1]).max():.1f}", flush=True)
    first, every = np.array([each[0] for each in scores]), np.concatenate(scores)
    return {
        "limit state": name,
        "runs": len(seeds),
        "ok": ok,
        "capacity covered": int(np.sum(np.abs(first) <= 1.96)),
        "spread / error": math.sqrt(np.mean(first**2)),
        "all components covered": float(np.mean(np.abs(every) <= 1.96)),
        "furthest, in errors": float(np.abs(every).max()),
        "relative RMSE": math.sqrt(np.mean(np.square(errors))),
        "median calls": int(np.median(calls)),
    }


def cost(dim: int, probability: float, batched: bool, seeds: range) -> dict:
    """Finite differences are priced from `probability`'s own cost, at their best step.

    They take 40 independent runs, each at the error that gives the gradient as small an error as
    ours. One of those is made.
    """
    kind = KINDS["linear"]
    params, exact = design(kind, dim, probability)

    def timed(run: Callable[[int], Any]) -> tuple[list[Any], float]:
        run(seeds[0])
        began = time.process_time()
        return [run(seed) for seed in seeds], (time.process_time() - began) / len(seeds)

    def margin(x: Any) -> Any:
        return kind.margin(x, params)

    options = {"batched": batched, "progress": False}
    found, seconds = timed(lambda k: rarejax.sensitivity(k, kind.margin, params, dim, **options))
    alone, seconds_alone = timed(lambda k: rarejax.probability(k, margin, dim, **options))
    calls, calls_alone = (
        np.mean([x.estimate.calls for x in found]),
        np.mean([x.calls for x in alone]),
    )
    square = np.mean([np.sum((x.log_gradient - exact) ** 2) for x in found])
    spare = np.array(
        [square - np.sum((differences(kind, params, dim, h) - exact) ** 2) for h in _STEPS]
    )
    error = np.sqrt(np.max(np.maximum(spare, 0) * 2 * _STEPS**2 / _PARAMETERS))
    each = rarejax.probability(seeds[0], margin, dim, float(error), **options).calls
    return {
        "inputs": dim,
        "probability": probability,
        "derivatives": "differences" if batched else "JAX",
        "calls": int(calls),
        "calls / probability's": calls / calls_alone,
        "CPU / probability's": seconds / seconds_alone,
        "finite differences' calls / ours": 2 * _PARAMETERS * each / calls,
    }


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=40, help="for each kind of limit state")
    flags.add_argument("--only", choices=["coverage", "cost"])
    args = common.start(flags)
    count = 1 if args.quick else args.runs
    seeds = range(args.seed * count, (args.seed + 1) * count)
    if args.only != "cost":
        common.report(args, "sensitivity_coverage", [coverage(name, seeds) for name in KINDS])
    if args.only != "coverage" and not args.quick:
        cases = itertools.product(((30, 1e-4), (100, 1e-12)), (False, True))
        rows = [cost(*size, batched, seeds[:4]) for size, batched in cases]
        common.report(args, "sensitivity_cost", rows)


if __name__ == "__main__":
    main()
