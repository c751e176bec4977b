"""How often the intervals of `smc` cover, on three cheap problems with exact answers.

They are a half-space; a slab, whose sets at different levels are not nested; and a repetition code
under sparse faults, among many that do no harm. Each run has its own pilot, and stops at the target
as a user's would.
"""

import collections
import math

import common
import jax.random as jr
import numpy as np
import scipy.stats

from rarejax.core import FaultNoise, NormalNoise
from rarejax.runner import Budget
from rarejax.runner.descent import HostTest
from rarejax.runner.smc import Model, smc


def outvoted(faults: np.ndarray) -> np.ndarray:
    flipped = np.bitwise_xor.reduce((faults >= 0) * (faults < 5) << (faults & 7), axis=1)
    return np.bitwise_count(flipped) > 2


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=100)
    flags.add_argument("--rel-error", type=float, default=0.1)
    args = common.start(flags)
    tail = scipy.stats.norm.sf
    problems = {
        "half-space": (NormalNoise(2), lambda x: x[:, 0] > 6, tail(6)),
        "slab": (NormalNoise(2), lambda x: abs(x[:, 0] - 4.25) < 0.25, tail(4) - tail(4.5)),
        "faults": (
            FaultNoise([2e-3] * 5 + [1e-4] * 100),
            outvoted,
            scipy.stats.binom.sf(2, 5, 2e-3),
        ),
    }
    if args.quick:
        problems, args.runs = {"half-space": (NormalNoise(2), lambda x: x[:, 0] > 3, tail(3))}, 2
    rows = []
    for name, (noise, fails, exact) in problems.items():
        model, estimates = Model(noise, HostTest(fails), 2048), []
        for run in range(args.runs):
            with Budget(args.rel_error) as budget:
                estimates += smc(jr.key(args.seed * args.runs + run), model, budget)[0]
            if budget.interrupted:
                raise KeyboardInterrupt
        ratios = np.array([each.value for each in estimates]) / exact
        intervals = [each.interval() for each in estimates]
        statuses = collections.Counter(each.status for each in estimates)
        rows.append(
            {
                "problem": name,
                "exact": exact,
                "mean over exact": ratios.mean(),
                "its error": ratios.std(ddof=1) / math.sqrt(args.runs),
                "covered": sum(low <= exact <= high for low, high in intervals),
                "runs": args.runs,
                "spread": ratios.std(ddof=1) / ratios.mean(),
                "stated": np.sqrt(np.mean([each.rel_error**2 for each in estimates])),
                "calls": np.mean([each.calls for each in estimates]),
                "status": ", ".join(f"{count} {status}" for status, count in statuses.items()),
            }
        )
        print(rows[-1], flush=True)
    common.report(args, "smc_coverage", rows)


if __name__ == "__main__":
    main()
