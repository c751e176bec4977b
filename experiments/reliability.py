"""Coverage and cost of `rarejax.probability` on structural-reliability problems, beside OpenTURNS.

The problems come from a file with one JSON object a line: `name`, `probability`, `limit_state`
(an expression in `x` and `np`, which is run, so trust the file) and `inputs` (a number, or a list
of scipy.stats names with their arguments). Without a file, three problems with closed forms run.
"""

import importlib.util
import json
import math
import time
from pathlib import Path

import common
import numpy as np
import scipy.stats

import rarejax


def closed_forms(quick: bool) -> list[dict]:
    tail = scipy.stats.norm.sf
    problems = [
        ("two-sided", 2 * tail(4.5), "4.5 - np.abs(x[0])", 3),
        ("linear, 100 inputs", tail(6), "6 - np.sum(x, axis=0) / 10", 100),
        ("linear, 1000 inputs", tail(12), "12 - np.sum(x, axis=0) / 1000**0.5", 1000),
    ]
    fields = ("name", "probability", "limit_state", "inputs")
    return [dict(zip(fields, problem, strict=True)) for problem in problems[: 1 if quick else 3]]


def distributions(problem: dict) -> int | list:
    inputs = problem["inputs"]
    return inputs if isinstance(inputs, int) else [getattr(scipy.stats, n)(**a) for n, a in inputs]


def ours(problem: dict, seeds: range) -> list[tuple]:
    import jax.numpy as jnp

    function, inputs = (
        eval(f"lambda x: {problem['limit_state']}", {"np": jnp}),
        distributions(problem),
    )
    runs = []
    for seed in seeds:
        began = time.perf_counter()
        result = rarejax.probability(seed, function, inputs, progress=False)
        seconds = time.perf_counter() - began
        runs.append(
            (result.value, *result.interval(), result.calls, seconds, result.status == "ok")
        )
    return runs


def openturns(problem: dict, seeds: range) -> list[tuple]:
    """Subset sampling with 10,000 points a level, on the same function in vectorized NumPy."""
    import openturns as ot

    from rarejax.reliability.limit_states import from_normal

    function, inputs = (
        eval(f"lambda x: {problem['limit_state']}", {"np": np}),
        distributions(problem),
    )
    dim = inputs if isinstance(inputs, int) else len(inputs)

    def margins(sample: object) -> np.ndarray:
        x = np.asarray(sample).T
        calls.append(x.shape[1])
        return function(x if dim == inputs else np.array(list(map(from_normal, inputs, x))))[
            :, None
        ]

    runs, calls = [], []
    ot.Log.Show(ot.Log.ERROR)
    for seed in seeds:
        calls.clear()
        ot.RandomGenerator.SetSeed(seed)
        model = ot.PythonFunction(dim, 1, func_sample=margins)
        output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(dim)))
        method = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
        method.setMaximumOuterSampling(10)
        method.setBlockSize(1000)
        began = time.perf_counter()
        method.run()
        seconds, result = time.perf_counter() - began, method.getResult()
        value, half = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
        runs.append((value, value - half, value + half, sum(calls), seconds, True))
    return runs


def summary(runs: list[tuple], exact: float) -> dict:
    values, low, high, calls, seconds, ok = np.array(runs, float).T
    error = math.sqrt(np.mean((values / exact - 1) ** 2))
    return {
        "covered": int(np.sum((low <= exact) & (exact <= high))),
        "ok": int(ok.sum()),
        "RMSE": error,
        "calls": int(calls.mean()),
        "RMSE² × calls": error**2 * calls.mean(),
        "warm s": float(np.median(seconds[1:])),
        "compile s": seconds[0] - np.median(seconds[1:]),
    }


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--problems", type=Path)
    flags.add_argument("--only", nargs="+", metavar="NAME")
    flags.add_argument("--runs", type=int, default=100)
    flags.add_argument("--peer-runs", type=int, default=50, help="for problems rarer than 1e-3")
    args = common.start(flags)
    problems = closed_forms(args.quick)
    if args.problems:
        problems = [json.loads(line) for line in args.problems.read_text().splitlines()]
    count, peer_count = (2, 2) if args.quick else (args.runs, args.peer_runs)
    peer_count *= importlib.util.find_spec("openturns") is not None
    rows, ratios = [], []
    for problem in problems:
        if args.only and problem["name"] not in args.only:
            continue
        exact, first = problem["probability"], args.seed * count
        row = summary(ours(problem, range(first, first + count)), exact)
        if peer_count and 1e-12 < exact < 1e-3:
            peer = summary(openturns(problem, range(first, first + peer_count)), exact)
            row |= {f"peer {name}": peer[name] for name in ("covered", "RMSE² × calls", "warm s")}
            ratios.append(peer["RMSE² × calls"] / row["RMSE² × calls"])
        rows.append({"problem": problem["name"], "probability": exact, **row})
        print(rows[-1], flush=True)
    common.report(args, "reliability", rows)
    print(f"\nCovered: {sum(row['covered'] for row in rows)} of {count * len(rows)}")
    if ratios:
        print(f"OpenTURNS over ours, geometric mean: {scipy.stats.gmean(ratios):.1f}")


if __name__ == "__main__":
    main()
