"""Neal's two runs of linked importance sampling on a 2000-bit code, with his settings and tuned.

It also draws his plot of single-run estimates against η, and tries the importance sampler with
inflated noise that he shows to fail. His matrix is not published, and floors differ by orders of
magnitude between draws of his recipe, so his figures are there to compare costs, not values.
"""

import common
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

from rarejax import Estimate, coding
from rarejax.coding.methods.lis import linked_ladder, linked_sampler
from rarejax.coding.problem import Problem
from rarejax.estimators import importance
from rarejax.proposals import Gaussian
from rarejax.runner import Budget, WithKey, chunks, gather
from rarejax.runner.devices import workers
from rarejax.runner.linked import linked_runs

# For each σ: the noise levels of his stages, their ω, and his estimate, error and frames.
PUBLISHED = {
    0.6: ([0.81, 0.775, 0.72, 0.66, 0.6], [0.56, 0.45, 0.37, 0.29, 0.22], 2.2e-7, 0.23, 2_380_500),
    0.48: (
        [0.8, 0.77, 0.71, 0.65, 0.59, 0.535, 0.48],
        [0.62, 0.45, 0.37, 0.29, 0.22, 0.18, 0.15],
        9.2e-10,
        0.17,
        3_500_700,
    ),
}


def row(sigma: float, name: str, estimate: Estimate, seconds: float) -> dict:
    figures = {"FER": estimate.value, "error": estimate.rel_error, "frames": estimate.calls}
    costs = {"iterations": estimate.work, "seconds": seconds, "status": estimate.status}
    return {"σ": sigma, "run": name, **figures, **costs}


def his_settings(key, problem: Problem, sigma: float, length: int, ax) -> dict:
    levels, omegas, *_ = PUBLISHED[sigma]
    etas = sigma / np.array(levels)
    options = coding.LinkedOptions(etas, omegas, [length] * len(etas) + [2 * length // 7])
    with Budget(1.0, label=f"σ {sigma}") as budget:
        sampler = linked_sampler(
            problem, linked_ladder(key, problem, budget, options, 100), options
        )
        batches = next(linked_runs(key, sampler, budget, -(-100 // workers()), 10))
    logs = np.concatenate([batch.runs.records.log_constant for batch in batches])[
        :, 1 : len(etas) + 1
    ]
    single = np.exp(logs.astype(float))
    ax.semilogy(etas, np.where(single > 0, single, np.nan).T, color="C0", alpha=0.3, linewidth=0.6)
    ax.semilogy(etas, single.mean(axis=0), "o-", color="C1", label="mean of the runs")
    ax.set(
        xlabel="η",
        ylabel="Z(η) / Z(0)",
        title=f"σ = {sigma}: {np.sum(single[:, -1] == 0)} runs died",
    )
    ax.legend()
    estimate = Estimate.from_replicas(
        logs[:, -1].astype(float), calls=budget.calls, work=budget.work
    )
    return row(sigma, "his settings", estimate, budget.seconds)


def inflated(key, problem: Problem, sigma: float, level: float, frames: int) -> dict:
    proposal = Gaussian(np.zeros(problem.code.n), level / sigma)
    with Budget(0, frames) as budget:
        estimate = gather(chunks(key, WithKey(importance, problem.event, proposal, 256)), budget)
    return row(sigma, f"noise inflated to {level}", estimate, budget.seconds)


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--code", default="neal:2000")
    flags.add_argument("--sigma", type=float, nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    flags.add_argument("--rel-error", type=float, default=0.25)
    flags.add_argument("--no-tuned", action="store_true", help="leave out the tuned runs")
    args = common.start(flags)
    code = coding.load_code("spc:8" if args.quick else args.code)
    decoder, key, rows = coding.BeliefPropagation(code, iterations=25), jr.key(args.seed), []
    sigmas = args.sigma[:1] if args.quick else args.sigma
    figure, axes = plt.subplots(1, len(sigmas), figsize=(5.5 * len(sigmas), 4.5), squeeze=False)
    for sigma, ax in zip(sigmas, axes[0], strict=True):
        problem = Problem(code, coding.DecodingFailure(code, decoder, coding.AWGN(sigma)))
        *_, value, error, frames = PUBLISHED[sigma]
        rows.append(
            {
                "σ": sigma,
                "run": "published, his code",
                "FER": value,
                "error": error,
                "frames": frames,
            }
        )
        rows.append(his_settings(key, problem, sigma, 14 if args.quick else 700, ax))
        rows += [
            inflated(key, problem, sigma, level, 512 if args.quick else 50_000)
            for level in (0.7, 0.8)
        ]
        if not (args.no_tuned or args.quick):
            tuned = coding.error_rate(
                key, code, sigma=sigma, iterations=25, method="lis", rel_error=args.rel_error
            )
            rows.append(row(sigma, "tuned", tuned.fer, tuned.seconds))
    common.report(args, "neal", rows)
    common.save(args, "neal", figure)


if __name__ == "__main__":
    main()
