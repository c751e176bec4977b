"""Srinivasan and Wang's Table I and Figures 6 to 8: light codewords and iterative decoders.

The parts on LDPC codes need MacKay's matrices, given in the table's order. Without them the Tanner
code stands in.
"""

import math
import time

import common
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

from rarejax import coding, plots
from rarejax.coding.methods.sphere import sphere_search
from rarejax.estimators import importance, log_gain
from rarejax.proposals import tune

TABLE_I = {96: (6, 3), 204: (8, 1), 504: (20, 2), 1008: (34, 1)}  # n: weight, multiplicity.


def lightest(words: list) -> str:
    return f"{len(words[0])} x {sum(len(w) == len(words[0]) for w in words)}" if words else "none"


def table(args, codes: list[coding.Code]) -> None:
    rows = []
    for code in codes:
        weight, count = TABLE_I.get(code.n, (20, None))
        began = time.perf_counter()
        words = coding.low_weight_codewords(
            args.seed, code, rounds=None, max_seconds=args.search_seconds, limit=50
        )
        row = {
            "n": code.n,
            "paper": count and f"{weight} x {count}",
            "information sets": lightest(words),
        }
        row["seconds"] = time.perf_counter() - began
        decoder, trials = (
            coding.BeliefPropagation(code, iterations=20),
            256 if args.quick else 10**8 // code.edges,
        )
        found = sphere_search(jr.key(args.seed), decoder, weight, 0.7, trials)
        rows.append({**row, "sphere": lightest(found), "sphere trials": trials})
    common.report(args, "table_1", rows)


def ldpc(args, code: coding.Code) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    rows, curves, settings = [], [], {"iterations": 5, "llr_clip": 80, "rel_error": 0.05}
    for method, levels, frames in (
        ("mixture", range(4, 16), 5 * 10**6),
        ("sphere", range(4, 9), 10**6),
    ):
        results = list(
            coding.error_rates(
                args.seed, code, ebn0_db=levels, method=method, max_frames=frames, **settings
            )
        )
        curves += results
        # The gain of the final sampler alone, as the paper counts it.
        gains = [log_gain(r.ber.replace(calls=r.ber.replicas)) / math.log(10) for r in results]
        right.plot(levels, gains, ".-", label=method)
        if method == "mixture":
            right.plot(
                levels, [-r.ber.log_value / math.log(10) for r in results], "k:", label="1 / P"
            )
        rows += [
            {
                "method": method,
                "dB": db,
                "FER": r.fer.value,
                "error": r.fer.rel_error,
                "BER": r.ber.value,
                "Γ P": 10**gain * r.ber.value,
                "status": r.status,
            }
            for db, r, gain in zip(levels, results, gains, strict=True)
        ]
    plots.error_rates(curves, left, rate="ber")
    right.set(xlabel="Eb/N0 (dB)", ylabel="log10 of the gain Γ")
    right.legend()
    common.report(args, "figures_7_8", rows)
    print("Paper: the gains fall far short of 1/P, and continuous mixtures gain less.")
    common.save(args, "figures_7_8", figure)


def tuned_against_untuned(args, code: coding.Code) -> None:
    """The halfway mixture over the patterns found, with and without optax, for 400,000 frames."""
    rows, keys = [], jr.split(jr.key(args.seed), 3)
    decoder = coding.BeliefPropagation(code, iterations=5, llr_clip=80)
    for ebn0_db in (9, 12):
        sigma = coding.sigma_from_db(ebn0_db, code.rate)
        patterns = coding.find_patterns(
            args.seed, code, ebn0_db=ebn0_db, iterations=5, llr_clip=80
        )[:200]
        event = coding.DecodingFailure(code, decoder, coding.AWGN(sigma))
        start = coding.halfway_mixture(code.n, [pattern.bits for pattern in patterns], sigma)
        start = eqx.tree_at(lambda mixture: mixture.log_weights, start, jnp.zeros(len(patterns)))
        tuned, _ = tune(
            keys[0], event, start, steps=200, batch_size=1000, objective="cross-entropy"
        )
        for name, proposal, frames in (("untuned", start, 400_000), ("tuned", tuned, 200_000)):
            estimate = importance(keys[1], event, proposal, frames)
            rows.append(
                {
                    "dB": ebn0_db,
                    "mixture": name,
                    "FER": estimate.value,
                    "error": estimate.rel_error,
                    "status": estimate.status,
                }
            )
    common.report(args, "tuning_ldpc", rows)


def first_iteration(key: jax.Array, code: coding.Code, sigma: float, size: int) -> float:
    """The exact bit error rate after one iteration, by density evolution on `size` samples.

    The lines that meet in one pass draw on disjoint parts of the array, so their inputs are
    independent, and each dimension's posterior is a function of draws from the one before.
    """
    llr = coding.AWGN(sigma)(jr.normal(key, (size,)))
    for i, factor in enumerate(code.factors):
        lines = jr.choice(jr.fold_in(key, i), llr, (factor.n, size))
        llr = lines[0] + coding.BitwiseMap(factor).extrinsic_in_lanes(lines)[0]
    return float(jnp.mean(jax.nn.sigmoid(-jnp.abs(llr))))


def product(args) -> None:
    code, rows = coding.load_code(args.product), []
    figure, ax = plt.subplots()
    settings = {"decoder": "product", "iterations": 5, "rel_error": 0}
    for method, levels, frames in (
        ("mixture", args.product_levels, args.product_frames),
        ("direct", [1, 2, 3, 4, 5], 256),
    ):
        results = coding.error_rates(
            args.seed, code, ebn0_db=levels, method=method, max_frames=frames, **settings
        )
        rates = []
        for db, result in zip(levels, results, strict=True):
            losses = result.fer.losses[1:]
            rates.append([loss.value or np.nan for loss in losses])
            cells = {
                f"iteration {i}": f"{x.value:.2e} ± {x.rel_error:.0%}" if x.survivors else "0"
                for i, x in enumerate(losses, 1)
            }
            rows.append({"method": method, "dB": db, **cells, "seconds": result.seconds})
        ax.set_prop_cycle(None)
        lines = ax.semilogy(levels, rates, "o-" if method == "mixture" else "x--")
    levels = np.arange(1, 6)
    exact = [
        first_iteration(jr.key(args.seed), code, coding.sigma_from_db(db, code.rate), 10**6)
        for db in levels
    ]
    rows += [
        {"method": "density evolution", "dB": db, "iteration 1": f"{x:.2e}"}
        for db, x in zip(levels, exact, strict=True)
    ]
    others = [*ax.semilogy(levels, exact, "k:"), *ax.semilogy(5, 3e-18, "k*")]
    ax.legend(
        [*lines, *others],
        [*(f"iteration {i}" for i in range(1, 6)), "iteration 1, exact", "paper, iteration 5"],
    )
    ax.set(
        xlabel="Eb/N0 (dB)",
        ylabel="bit error rate",
        title="solid: codeword mixture; dashed: direct",
    )
    common.report(args, "figure_6", rows)
    print("Paper: 3e-18 after iteration 5 at 5 dB, with a gain of 1.25e15.")
    common.save(args, "figure_6", figure)


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("codes", nargs="*", default=["tanner:155"], metavar="CODE")
    parts = ("table", "ldpc", "tuning", "product")
    flags.add_argument("--parts", nargs="+", choices=parts, default=parts)
    flags.add_argument("--search-seconds", type=float, default=10)
    flags.add_argument("--product", default="spc:8^5")
    flags.add_argument("--product-levels", type=float, nargs="+", default=[3, 4, 5, 6])
    flags.add_argument("--product-frames", type=int, default=10_000)
    args = common.start(flags)
    if args.quick:
        args.parts, args.search_seconds = ["table"], 0.1
    codes = [coding.load_code(name) for name in args.codes]
    if "table" in args.parts:
        table(args, codes)
    if "ldpc" in args.parts:
        ldpc(args, codes[0])
    if "tuning" in args.parts:
        tuned_against_untuned(args, codes[0])
    if "product" in args.parts:
        product(args)


if __name__ == "__main__":
    main()
