"""Srinivasan and Wang's Figures 2 to 5 and Appendix B: bitwise MAP decoding by the g-method.

The paper's plots give no numbers, so its statements are printed beside ours.
"""

import math

import common
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate

from rarejax import coding, plots
from rarejax.coding.codes.codewords import minimum_words_through
from rarejax.core import LimitState
from rarejax.estimators import calls_needed, divide_and_conquer, importance, log_gain
from rarejax.proposals import Mixture, tune

LN10 = math.log(10)
SPC_BER_AT_14_DB = {3: 2.7377e-16, 6: 1.418e-19, 20: 1.440e-21, 40: 8.309e-22}


def setup(code: coding.Code, ebn0_db: float) -> tuple:
    sigma = coding.sigma_from_db(ebn0_db, code.rate)
    if code.factors:  # Heavier words matter at low SNR.
        least = minimum_words_through(code, 0).shape[1]
        words = coding.low_weight_codewords(
            0, code, through=0, max_weight=3 * least // 2, limit=250
        )
    else:
        words = list(minimum_words_through(code, 0))
    discrete = coding.halfway_mixture(code.n, words, sigma, without=0)
    # The decoded bit is not part of the noise, which leaves one less 1 in each word.
    sphere = coding.halfway_sphere(code.n - 1, len(words[0]) - 1, sigma)
    return coding.map_bit_error(code, sigma), discrete, sphere


def curves(args, names: list[str], levels: np.ndarray, title: str, spheres: bool) -> list[dict]:
    """Rates from 200 trials, as in the paper, and gains measured on more."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    rows, key, many = [], jr.key(args.seed), 200 if args.quick or not spheres else 20_000
    for colour, name in enumerate(names):
        code, points = coding.load_code(name), []
        for ebn0_db in levels:
            key, *keys = jr.split(key, 4)
            event, discrete, sphere = setup(code, ebn0_db)
            few, estimate = (
                importance(keys[0], event, discrete, 200),
                importance(keys[1], event, discrete, many),
            )
            if estimate.log_value < -36 * LN10:
                break
            point = {
                "code": name,
                "dB": ebn0_db,
                "BER": estimate.value,
                "error": estimate.rel_error,
            }
            point |= {
                "BER, K = 200": few.value,
                "Γ P, K = 200": math.exp(log_gain(few) + few.log_value),
            }
            point["K for 10 %"] = calls_needed(estimate)
            if spheres:
                other = importance(keys[2], event, sphere, many)
                point["Γ P, continuous"] = math.exp(log_gain(other) + other.log_value)
            points.append(point)
        ber = np.array([point["BER"] for point in points])
        left.semilogy(
            levels[: len(ber)], [p["BER, K = 200"] for p in points], f"C{colour}.-", label=name
        )
        for column, style in (("Γ P, K = 200", "-"), ("Γ P, continuous", "--"))[: 1 + spheres]:
            right.semilogy(-np.log10(ber), [p[column] for p in points], f"C{colour}.{style}")
        rows += points[-1:] if not spheres else [p for p in points if p["dB"] in (6, 10, 14)]
    left.set(xlabel="Eb/N0 (dB)", ylabel="bit error rate, 200 trials")
    left.legend()
    right.axhline(1, color="k", linewidth=0.6)
    right.set(
        xlabel="log10(1 / P)", ylabel="gain Γ times P", title="dashed: continuous mixture" * spheres
    )
    common.save(args, title, figure)
    return rows


def tuning(args, lengths: list[int]) -> list[dict]:
    figure, ax = plt.subplots()
    rows, keys = [], jr.split(jr.key(args.seed), 2)
    for n in lengths:
        event, halfway, _ = setup(coding.load_code(f"spc:{n}"), 14)
        poor = Mixture(
            n - 1, halfway.indices, 0.4 * halfway.shifts, np.linspace(0, 1.5, n - 1), along=1.5
        )
        row = {
            "code": f"spc:{n}",
            "halfway": importance(keys[1], event, halfway, 20_000).moments[0],
        }
        for name, start, keep in (
            ("tuned", halfway, 0),
            ("guarded", halfway, 0.05),
            ("from poor", poor, 0),
        ):
            tuned, history = tune(keys[0], event, start, steps=30 if args.quick else 300, keep=keep)
            estimate = importance(keys[1], event, tuned, 20_000)
            row[name] = estimate.moments[0]
            if not keep:
                plots.tuning_history(history, ax, label=f"spc:{n}, {name}", linewidth=0.8)
                row[f"{name}: shift / halfway"] = jnp.mean(tuned.shifts / halfway.shifts)
            if args.quick:
                break
        rows.append({**row, "BER / reference": estimate.value / SPC_BER_AT_14_DB[n]})
    ax.legend(fontsize="small")
    common.save(args, "tuning_spc", figure)
    return rows


def outside_the_circle(x: jnp.ndarray) -> jnp.ndarray:
    return 36 - x[0] ** 2 - (0.8 * x[1]) ** 2


def appendix(args) -> list[dict]:
    """Noise of deviations 1 and 0.8, outside a circle of radius 6. 360 angles stand for all."""
    event, key = LimitState(outside_the_circle, 2), jr.key(args.seed)

    def mixing(angle: np.ndarray) -> np.ndarray:
        a = np.cos(angle) ** 2 / 2 + np.sin(angle) ** 2 / (2 * 0.64)
        return np.exp(-36 * a) / (4 * math.pi * 0.8 * a)

    def ring(count: int, uniform: bool) -> Mixture:
        angles = np.arange(count) * 2 * math.pi / count
        means = 6 * np.column_stack([np.cos(angles), np.sin(angles) / 0.8])
        return Mixture.of_means(means, 0.0 if uniform else np.log(mixing(angles)))

    exact, coarse = scipy.integrate.quad(mixing, 0, 2 * math.pi)[0], ring(24, False)
    counts = tuple(
        np.ceil(200 * np.exp(coarse.log_weights) / np.exp(coarse.log_weights).sum())
        .astype(int)
        .tolist()
    )
    estimates = {
        "uniform mixing": importance(key, event, ring(360, True), 100_000),
        "the appendix's mixing density": importance(key, event, ring(360, False), 100_000),
        "24 components, mixed": importance(key, event, coarse, 100_000),
        "24 components, divide and conquer": divide_and_conquer(
            key, event, coarse, counts, num_replicas=2000
        ),
    }
    return [
        {
            "method": name,
            "P / exact": e.value / exact,
            "error": e.rel_error,
            "Γ P": math.exp(log_gain(e)) * exact,
        }
        for name, e in estimates.items()
    ]


def main() -> None:
    args = common.start(common.parser(__doc__))
    lengths = [3] if args.quick else [3, 6, 20, 40]
    levels = np.arange(14 if args.quick else 0, 15, 2.0)
    common.report(
        args,
        "figures_2_3",
        curves(args, [f"spc:{n}" for n in lengths], levels, "figures_2_3", True),
    )
    print("Paper: 200 trials give Γ above 1/P, and continuous mixtures need far more trials.")
    common.report(args, "tuning_spc", tuning(args, lengths))
    print("Paper: tuning gains little. The figures are relative variances of one sample at 14 dB.")
    if not args.quick:
        products = ["spc:3^2", "spc:4^2", "spc:5^2", "hamming:7^2"]
        common.report(
            args, "figures_4_5", curves(args, products, np.arange(2, 18.0), "figures_4_5", False)
        )
        print("Paper: Γ is close to 1/P.")
        common.report(args, "appendix_b", appendix(args))


if __name__ == "__main__":
    main()
