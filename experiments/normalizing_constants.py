"""How often the interval of `rarejax.normalizing_constant` covers a known integral."""

import sys
import time

import common
import jax.random as jr
import numpy as np
from integrands import integrands

import rarejax

SLOW = ("Student, 2 degrees", "gamma, shape 0.5", "box", "banana", "funnel", "Gumbel product")


def main():
    problems = integrands()
    flags = common.parser(__doc__)
    flags.add_argument("--repeats", type=int, default=24, help="seeds for each density")
    flags.add_argument("--only", nargs="+", choices=problems, metavar="NAME", help="densities")
    flags.add_argument("--slow", action="store_true", help=f"run these instead: {'; '.join(SLOW)}")
    args = common.start(flags)
    names = args.only or [name for name in problems if (name in SLOW) == args.slow]
    repeats, rows = 2 if args.quick else args.repeats, []
    for name in ["Cauchy product"] if args.quick else names:
        log_density, dim, exact = problems[name]
        runs, seconds = [], []
        for key in jr.split(jr.key(args.seed), repeats):
            began = time.perf_counter()
            runs.append(rarejax.normalizing_constant(key, log_density, dim))
            seconds.append(time.perf_counter() - began)
        ratios = np.exp([run.log_value - exact for run in runs])
        rows.append(
            {
                "density": name,
                "dimensions": dim,
                "runs": repeats,
                "ok": sum(run.status == "ok" for run in runs),
                "covered": sum(a <= exact <= b for a, b in (run.log_interval() for run in runs)),
                "relative RMSE": np.sqrt(np.mean((ratios - 1) ** 2)),
                "median calls": round(np.median([run.calls for run in runs])),
                "first seconds": seconds[0],
                "median seconds": np.median(seconds),
            }
        )
        print(rows[-1], file=sys.stderr, flush=True)
    common.report(args, "normalizing_constants" + "_slow" * args.slow, rows)


if __name__ == "__main__":
    main()
