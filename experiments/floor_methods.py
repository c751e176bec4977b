"""Neal's open questions: methods that need no patterns, on one error floor at about equal cost.

The figure of merit is squared relative error times decoder iterations, pilots left out; lower is
better. It comes from each method's own replicas, so check the values against each other too.
"""

import common
import jax.random as jr
import numpy as np

from rarejax import coding, estimators
from rarejax.core import NoiseScaling, ScoreLevels
from rarejax.kernels import Repeat
from rarejax.kernels.crank_nicolson import mixed_steps
from rarejax.runner import Budget, WithKey, chunks, gather, tune_ladder
from rarejax.runner.linked import begun_deep, with_lengths


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("code", nargs="?", default="tanner:155")
    flags.add_argument("--ebn0", type=float, default=7.0)
    flags.add_argument("--iterations", type=int, default=50)
    flags.add_argument("--work", type=float, default=4e7, help="decoder iterations for each method")
    args = common.start(flags)
    code = coding.load_code("spc:8" if args.quick else args.code)
    channel = coding.AWGN(coding.sigma_from_db(args.ebn0, code.rate))
    event = coding.DecodingFailure(
        code, coding.BeliefPropagation(code, iterations=args.iterations), channel
    )
    pilot_key, key = jr.split(jr.key(args.seed))
    step, six = mixed_steps(), Repeat(mixed_steps(), 6)

    def splitting(path, method=estimators.sequential_monte_carlo, particles=512):
        ladder = tune_ladder(
            pilot_key, path, step, num_particles=512, survival=0.25, max_steps=8
        ).ladder
        return WithKey(method, path, step, ladder, num_particles=particles, num_replicas=2)

    methods = {"splitting on iterations and margin": splitting(ScoreLevels(event))}
    if not args.quick:
        limits, scaling = coding.iteration_limits(event), NoiseScaling(event)
        pilot = tune_ladder(pilot_key, scaling, step, survival=0.2, max_steps=32).ladder
        even, deep = with_lengths(pilot, 6, 3), begun_deep(pilot, 6, 3)
        tempered, stages = pilot.replace(steps=np.int32(400)), int(pilot.size)
        methods |= {
            "splitting on the iteration limit": splitting(limits),
            "the same, with adaptive lengths": splitting(limits, estimators.alive_splitting, 128),
            "LIS, even stages": WithKey(estimators.linked_importance, scaling, six, even),
            "LIS, begun deep": WithKey(estimators.linked_importance, scaling, six, deep),
            "parallel tempering": WithKey(
                estimators.parallel_tempering,
                scaling,
                six,
                tempered,
                num_replicas=8,
                num_stages=stages,
            ),
        }
    rows = []
    for name, method in methods.items():
        with Budget(1.0, label=name) as budget:
            result = gather(
                chunks(key, method), budget, lambda e: args.quick or e.work >= args.work
            )
        row = {"method": name, "FER": result.value, "error": result.rel_error}
        row |= {"iterations": float(result.work), "merit": result.rel_error**2 * result.work}
        rows.append({**row, "status": result.status})
        print(rows[-1], flush=True)
    common.report(args, "floor_methods", rows)


if __name__ == "__main__":
    main()
