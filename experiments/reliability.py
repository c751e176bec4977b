"""Coverage and cost of `rarejax.probability` on structural-reliability problems, beside OpenTURNS.

By default the problems are those of reliability_problems.py. Others come from a file with one JSON
object a line: `name`, `probability`, `limit_state` (an expression in `x` and `np`, which is run, so
trust the file) and `inputs` (a number, or a list of scipy.stats names with their arguments).
"""

import importlib.util
import json
import math
import time
from pathlib import Path

import common
import numpy as np
import scipy.stats
from reliability_problems import Problem, development, held_out

import rarejax
from rarejax.reliability.inputs import Inputs

_FAR_OFF = 5  # Standard errors.
_LIMIT = {"max_calls": 10**6}  # For a problem that has none of its own.


def from_json(line: str) -> Problem:
    fields = json.loads(line)
    function, inputs = eval(f"lambda x: {fields['limit_state']}", {"np": np}), fields["inputs"]
    if not isinstance(inputs, int):
        inputs = [getattr(scipy.stats, name)(**arguments) for name, arguments in inputs]
    return Problem(fields["name"], fields["probability"], lambda x: function(x.T), inputs)


def ours(problem: Problem, seeds: range) -> list[tuple]:
    runs = []
    for seed in seeds:
        began = time.perf_counter()
        result = rarejax.probability(
            seed,
            problem.limit_state,
            problem.inputs,
            batched=True,
            progress=False,
            **(_LIMIT | problem.options),
        )
        seconds, ok = time.perf_counter() - began, result.status == "ok"
        off = abs(result.log_value - math.log(problem.probability)) > _FAR_OFF * result.rel_error
        if not ok or off:
            print(problem.name, seed, result, flush=True)
        runs.append((result.value, *result.interval(), result.calls, seconds, ok, ok and off))
    return runs


def openturns(problem: Problem, seeds: range) -> list[tuple]:
    """Subset sampling with 10,000 points a level, on the same function."""
    import openturns as ot

    inputs = Inputs(problem.inputs, problem.options.get("correlation"))
    dim = inputs.dim

    def margins(sample: object) -> np.ndarray:
        calls.append(len(noise := np.asarray(sample)))
        values = problem.limit_state(inputs.argument(noise))
        return values.reshape(len(noise), -1).min(axis=1, keepdims=True)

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
        runs.append((value, value - half, value + half, sum(calls), seconds, True, False))
    return runs


def summary(runs: list[tuple], exact: float) -> dict:
    values, low, high, calls, seconds, ok, off = np.array(runs, float).T
    error = math.sqrt(np.mean((values / exact - 1) ** 2))
    return {
        "covered": int(np.sum((low <= exact) & (exact <= high))),
        "ok": int(ok.sum()),
        "ok and far off": int(off.sum()),
        "RMSE": error,
        "calls": int(calls.mean()),
        "RMSE² × calls": error**2 * calls.mean(),
        "warm s": float(np.median(seconds[1:])),
        "first s": seconds[0],
    }


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--problems", type=Path)
    flags.add_argument("--half", choices=["development", "held-out"])
    flags.add_argument("--only", nargs="+", metavar="NAME")
    flags.add_argument("--runs", type=int, default=10)
    flags.add_argument("--peer-runs", type=int, default=0, help="for problems rarer than 1e-3")
    args = common.start(flags)
    problems = [] if args.half == "held-out" else development()
    problems += [] if args.half == "development" else held_out()
    if args.quick:
        problems = [problem for problem in problems if "max_calls" in problem.options][:1]
    if args.problems:
        problems = [from_json(line) for line in args.problems.read_text().splitlines()]
    count, peer_count = (2, 2) if args.quick else (args.runs, args.peer_runs)
    peer_count *= importlib.util.find_spec("openturns") is not None
    rows, ratios = [], []
    for problem in problems:
        if args.only and problem.name not in args.only:
            continue
        exact, first = problem.probability, args.seed * count
        row = summary(ours(problem, range(first, first + count)), exact)
        if peer_count and 1e-12 < exact < 1e-3:
            peer = summary(openturns(problem, range(first, first + peer_count)), exact)
            row |= {f"peer {name}": peer[name] for name in ("covered", "RMSE² × calls", "warm s")}
            ratios.append(peer["RMSE² × calls"] / row["RMSE² × calls"])
        rows.append({"problem": problem.name, "probability": exact, **row})
        print(rows[-1], flush=True)
    common.report(args, "reliability", rows)
    for name in ("covered", "ok", "ok and far off"):
        print(f"{name}: {sum(row[name] for row in rows)} of {count * len(rows)}")
    if ratios:
        print(f"OpenTURNS over ours, geometric mean: {scipy.stats.gmean(ratios):.1f}")


if __name__ == "__main__":
    main()
