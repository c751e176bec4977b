"""`evidence` and `normalizing_constant` on problems with exact answers, beside nested samplers."""

import functools
import sys
import time

import common
import evidence_problems
import jax.numpy as jnp
import numpy as np

import rarejax

PROBLEMS = {p.__name__: p for p in evidence_problems.KNOWN + evidence_problems.HELD_OUT}


def with_rarejax(make):
    """A function from a seed to the log, its error, its 95 % interval, the calls and the status."""
    problem = make(jnp)
    if problem.prior:
        arguments = lambda x: problem.function(jnp.stack(x)), problem.prior
        integrate = rarejax.evidence
    else:
        arguments = problem.function, problem.dim
        integrate = functools.partial(rarejax.normalizing_constant, bounds=problem.bounds)

    def run(seed):
        result = integrate(seed, *arguments)
        return (
            result.log_value,
            result.rel_error,
            result.log_interval(),
            result.calls,
            result.status,
        )

    return run


def with_dynesty(make):
    """Static nested sampling with its default settings, on the NumPy form of the model."""
    import dynesty

    problem = make(np)
    quantiles = problem.prior[0].ppf
    if any(prior is not problem.prior[0] for prior in problem.prior):
        quantiles = lambda u: np.array([p.ppf(x) for p, x in zip(problem.prior, u, strict=True)])  # noqa: E731

    def run(seed):
        rng = np.random.default_rng(seed)
        sampler = dynesty.NestedSampler(problem.function, quantiles, len(problem.prior), rstate=rng)
        sampler.run_nested(print_progress=False)
        value, error = sampler.results.logz[-1], sampler.results.logzerr[-1]
        return value, error, (value - 1.96 * error, value + 1.96 * error), sampler.ncall, "ok"

    return run


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--repeats", type=int, default=10, help="seeds for each problem")
    flags.add_argument("--only", nargs="+", choices=PROBLEMS, metavar="NAME", help="problems")
    flags.add_argument("--held-out", action="store_true", help="only those written afterwards")
    flags.add_argument("--dynesty", action="store_true", help="also run it, where there is a prior")
    args = common.start(flags)
    names = [p.__name__ for p in evidence_problems.HELD_OUT] if args.held_out else PROBLEMS
    repeats, rows = 1 if args.quick else args.repeats, []
    for name in ["large_constant"] if args.quick else args.only or names:
        problem, programs = PROBLEMS[name](np), {"rarejax": with_rarejax}
        if args.dynesty and problem.prior:
            programs["dynesty"] = with_dynesty
        for program, prepare in programs.items():
            run, runs, seconds = prepare(PROBLEMS[name]), [], []
            for seed in range(args.seed, args.seed + repeats):
                began = time.perf_counter()
                runs.append(run(seed))
                seconds.append(time.perf_counter() - began)
            values, errors, intervals, calls, statuses = map(np.array, zip(*runs, strict=True))
            gaps, ok = values - problem.log_exact, statuses == "ok"
            low, high = intervals.T
            rows.append(
                {
                    "problem": name,
                    "program": program,
                    "runs": repeats,
                    "ok": ok.sum(),
                    "covered": np.sum((low <= problem.log_exact) & (problem.log_exact <= high)),
                    "worst ok z": np.max(np.abs(gaps / errors)[ok], initial=0),
                    "RMSE of log": np.sqrt(np.mean(gaps**2)),
                    "median calls": round(np.median(calls)),
                    "first seconds": seconds[0],
                    "median seconds": np.median(seconds),
                }
            )
            print(*rows[-1].values(), file=sys.stderr, flush=True)
    common.report(args, "evidence_suite", rows)


if __name__ == "__main__":
    main()
