"""The capacity of hard squares, after Molkaraie and Loeliger.

headline     the default at 10, 24, 60 and 200 a side, and the paper's estimator at equal time
mixing       effective samples per second of single-site and tree-based Gibbs sampling
convergence  the paper's running estimates at 10 × 10 and 60 × 60, beside the default's
"""

import math
import resource
import sys
import time

import blackjax.diagnostics
import common
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

from rarejax import grids
from rarejax.grids.single_layer import half_terms
from rarejax.runner.devices import call, spread

# Bits a site, by transfer matrix. The last is extrapolated from sides up to 24.
EXACT = {10: math.log2(2.030049e18) / 100, 24: math.log2(2.301488e103) / 576, 60: 0.5911415}


def bits(log_value, side):
    return log_value / side**2 / math.log(2)


def measure(seed, side, **options):
    began = time.monotonic()
    estimate = grids.partition_function(seed, grids.hard_square(side, side), **options)
    found = bits(estimate.log_value, side)
    return {
        "side": side,
        "method": options.get("method", "strips"),
        "bits": f"{found:.7f}",
        "error": bits(estimate.rel_error, side),
        "off by": found - EXACT[side] if side in EXACT else None,
        "status": estimate.status,
        "calls": estimate.calls,
        "seconds": time.monotonic() - began,
    }


def headline(args):
    sides = [10] if args.quick else [10, 24, 60, 200]
    rows = [measure(args.seed, side, rel_error=0.05 if side > 60 else 0.02) for side in sides]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rows[-1]["peak MB"] = peak // (2**20 if sys.platform == "darwin" else 2**10)
    common.report(args, "grid_capacity", rows)
    if not args.quick:
        measure(args.seed, 60, method="tree", max_calls=1)  # Compile it, as strips already are.
        timed = {"rel_error": 0, "max_seconds": args.seconds}
        rows = [measure(args.seed, 60, method=method, **timed) for method in ("strips", "tree")]
        common.report(args, "grid_capacity_equal_time", rows)


def densities(kernel, grid, sweeps, key):
    """The share of ones, and its difference between the two colours of a chessboard."""
    signs = 1 - 2 * (np.indices(grid.shape).sum(0) % 2)

    def sweep(sites, key):
        sites = kernel.sweep(key, grid, sites)
        return sites, jnp.stack([jnp.mean(sites * 1.0), jnp.mean(sites * signs)])

    def chain(key):
        return jax.lax.scan(sweep, jnp.zeros(grid.shape, jnp.int8), jr.split(key, sweeps))[1]

    return jax.vmap(chain)(jr.split(key, 8))[:, sweeps // 10 :]


def mixing(args):
    kernels = {"single-site": grids.SiteGibbs()}
    kernels |= {f"tree, width {n}": grids.TreeGibbs(n) for n in (1, 2, 3)}
    rows = []
    for name, kernel in kernels.items():
        run = eqx.Partial(densities, kernel, grids.hard_square(24, 24), 100 if args.quick else 2000)
        call(run, jr.key(args.seed))
        began = time.monotonic()
        series = call(run, jr.key(args.seed))
        seconds = time.monotonic() - began
        effective = float(blackjax.diagnostics.effective_sample_size(series).min())
        per_sweep = effective / series[..., 0].size
        rows.append({"sampler": name, "a sweep": per_sweep, "a second": effective / seconds})
    common.report(args, "grid_effective_samples", rows)


def running_log_mean(logs):
    logs = np.asarray(logs, float)
    return np.logaddexp.accumulate(logs) - np.log(np.arange(1, len(logs) + 1))


def convergence(args):
    sides, sweeps = ([10], 200) if args.quick else ([10, 60], 3000)
    figure, axes = plt.subplots(1, len(sides), figsize=(5.5 * len(sides), 4), squeeze=False)
    for side, axis in zip(sides, axes[0], strict=True):
        grid, key = grids.hard_square(side, side), jr.key(args.seed)
        paper = eqx.Partial(
            half_terms, grid=grid, kernel=grids.TreeGibbs(), safe=0, num_chains=5, num_steps=sweeps
        )
        for i, chain in enumerate(call(paper, key)[0]):
            for half, name in enumerate("AB"):
                label = None if i else f"tree-based 1/Z, half {name}"
                curve = bits(-running_log_mean(chain[:, half]), side)
                axis.plot(np.arange(1, sweeps + 1), curve, f"C{half}", lw=0.7, label=label)

        def strips(seed, grid=grid, key=key):
            return grids.strip_importance(jr.fold_in(key, seed), grid, num_replicas=1).log_value

        curve = bits(running_log_mean(spread(strips, list(np.arange(32)))), side)
        axis.plot(64 * np.arange(1, 33), curve, "C2", lw=2.5, label="strips (default)")
        axis.axhline(EXACT[side], color="k", ls="--", lw=1, label="exact")
        axis.set(xscale="log", xlabel="samples", ylabel="bits a site", title=f"{side} × {side}")
    axes[0, 0].legend()
    figure.tight_layout()
    common.save(args, "grid_convergence", figure)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (headline, mixing, convergence)}
    flags = common.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=parts, help="run only these parts")
    flags.add_argument("--seconds", type=float, default=5, help="for each side of the comparison")
    args = common.start(flags)
    for name in args.only or (["headline"] if args.quick else parts):
        parts[name](args)
