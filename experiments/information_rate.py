"""The information rate of hard squares over the Gaussian channel, after Molkaraie and Loeliger.

headline    24 × 24 against SNR and against the number of outputs, and one point at 60 × 60
multilayer  multilayer estimates of log p(y) at 12 × 12, against the transfer matrix
breakdown   the two single-layer estimators of p(y) at 10 × 10, as the SNR rises
"""

import time

import common
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

from rarejax import grids
from rarejax.grids.strips import draw
from rarejax.runner.devices import call

# Bits a site at 24 × 24, with standard errors, from the exact p(y) of 100 outputs.
REFERENCE = {
    -10.0: (0.0483, 0.0016),
    -4.0: (0.1639, 0.0027),
    0.0: (0.3206, 0.0025),
    4.0: (0.4954, 0.0018),
    8.0: (0.5843, 0.0008),
}
CAPACITY = 0.596113


def rate(args, side, snr_db, **options):
    began, grid = time.monotonic(), grids.hard_square(side, side)
    options.setdefault("method", args.method)
    estimate = grids.information_rate(args.seed, grid, snr_db=snr_db, **options)
    return estimate, {
        "side": side,
        "snr_db": snr_db,
        "bits": estimate.value,
        "error": estimate.value * estimate.rel_error,
        "reference": REFERENCE[snr_db][0] if side == 24 else None,
        "H(Y)": estimate.details.output_entropy,
        "outputs": estimate.replicas,
        "status": estimate.status,
        "seconds": time.monotonic() - began,
    }


def headline(args):
    if args.quick:
        common.report(
            args, "information_rate", [rate(args, 6, 0.0, rel_error=0.05, method="transfer")[1]]
        )
        return
    runs = {snr_db: rate(args, 24, snr_db, rel_error=0.002) for snr_db in REFERENCE}
    rows = [row for _, row in runs.values()]
    common.report(args, "information_rate", [*rows, rate(args, 60, 0.0)[1]])
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4))
    details, (centre, error) = runs[0.0][0].details, REFERENCE[0.0]
    for name, rates in (("plain", details.rates), ("control variates", details.controlled_rates)):
        means = np.cumsum(details.weights * rates) / np.cumsum(details.weights)
        left.plot(np.arange(1, len(rates) + 1), means, label=name)
    left.axhspan(centre - error, centre + error, color="0.85", label="reference")
    left.set(xlabel="outputs", ylabel="bits a site", title="24 × 24 at 0 dB", xscale="log")
    right.plot(list(REFERENCE), [row["bits"] for row in rows], "o-", label="estimate")
    right.errorbar(list(REFERENCE), *np.array([*REFERENCE.values()]).T, fmt="kx", label="reference")
    right.axhline(CAPACITY, color="k", ls="--", lw=1, label="noiseless capacity")
    right.set(xlabel="SNR (dB)", title="24 × 24")
    left.legend()
    right.legend()
    common.save(args, "information_rate", figure)


def densities(args, side, snrs, methods, **options):
    grid = grids.hard_square(side, side)
    word = call(lambda key: draw(key, grid, 1, 64)[0][0], jr.key(args.seed))
    noise = np.random.default_rng(args.seed).normal(size=grid.shape)
    for snr_db in snrs:
        given = args.seed, grid, 1 - 2 * word + 10 ** (-snr_db / 20) * noise
        exact = grids.output_density(*given, snr_db=snr_db, method="transfer").log_value
        for method in methods:
            found = grids.output_density(*given, snr_db=snr_db, method=method, **options)
            yield {
                "snr_db": snr_db,
                "method": method,
                "exact log p(y)": f"{exact:.3f}",
                "off by": found.log_value - exact,
                "error": found.rel_error,
                "status": found.status,
            }


def multilayer(args):
    side, snrs = (4, [0.0]) if args.quick else (12, [-4.0, 0.0, 8.0])
    rows = densities(args, side, snrs, ["multilayer"], rel_error=0.1)
    common.report(args, "multilayer_density", list(rows))


def breakdown(args):
    side, snrs = (4, [0.0]) if args.quick else (10, [-10.0, -4.0, 0.0, 4.0])
    rows = densities(args, side, snrs, ["source", "tree"], max_calls=50_000)
    common.report(args, "single_layer_density", list(rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (headline, multilayer, breakdown)}
    flags = common.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=parts, help="run only these parts")
    flags.add_argument("--method", default="auto", help="for p(y) in the headline")
    args = common.start(flags)
    for name in args.only or (["headline"] if args.quick else parts):
        parts[name](args)
