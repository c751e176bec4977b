"""Self-avoiding walks on the square lattice.

headline  the count at 71 steps, and the growth constant from walks of 100 and 1000 steps
table     survival, counts and mean squared extension by each method, at 20 and 50 steps
"""

import math
import time

import common

from rarejax import walks

COUNTS = {20: 897697164, 50: 5292794668724837206644, 71: 4190893020903935054619120005916}
EXTENSION = 64702914336 / COUNTS[20]
GROWTH = 2.63815853


def headline(args):
    began = time.monotonic()
    found = walks.count(args.seed, 71, rel_error=0.02 if args.quick else 0.0025)
    rows = [
        {
            "quantity": "c71",
            "estimate": f"{found.value:.4e}",
            "error": found.value * found.rel_error,
            "exact": f"{COUNTS[71]:.4e}",
            "status": found.status,
            "seconds": time.monotonic() - began,
        }
    ]
    began = time.monotonic()
    m, n = (30, 100) if args.quick else (100, 1000)
    short, long = walks.count(args.seed + 1, m), walks.count(args.seed + 2, n, rel_error=0.012)
    growth = math.exp((long.log_value - short.log_value - 11 / 32 * math.log(n / m)) / (n - m))
    row = {
        "quantity": "growth constant",
        "estimate": f"{growth:.6f}",
        "error": growth * math.hypot(short.rel_error, long.rel_error) / (n - m),
        "exact": f"{GROWTH:.6f}",
        "status": long.status,
        "seconds": time.monotonic() - began,
    }
    common.report(args, "walks_headline", [*rows, row])


def table(args):
    rows = []
    for method in ["look-ahead"] if args.quick else ["naive", "look-ahead", "resampling"]:
        for steps in [20] if args.quick else [20, 50]:
            found = walks.count(
                args.seed,
                steps,
                method=method,
                rel_error=0.002 if steps == 20 else 0.02,
                statistic=walks.squared_extension,
            )
            blind = COUNTS[steps] / (4 * 3 ** (steps - 1))
            row = {
                "method": method,
                "steps": steps,
                "survival": None if method == "resampling" else found.survivors / found.replicas,
                "exact survival": blind if method == "naive" else None,
                "count / exact": f"{found.value / COUNTS[steps]:.4f} ± {found.rel_error:.4f}",
                "extension": f"{found.details.mean:.2f} ± {found.details.error:.2f}",
                "exact extension": EXTENSION if steps == 20 else None,
                "calls": found.calls,
            }
            rows.append(row)
    common.report(args, "walks_table", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (headline, table)}
    flags = common.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=parts, help="run only these parts")
    args = common.start(flags)
    for name in args.only or (["table"] if args.quick else parts):
        parts[name](args)
