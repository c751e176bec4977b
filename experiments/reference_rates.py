"""Error rates against a table of references, and how often the intervals cover.

The table is tab-separated, with the columns code (a file in --codes, or a built-in name),
iterations, llr_clip, point (like 5dB, or a σ), fer, fer_rel_error and method. With --runs above 1,
each row is repeated with new seeds, and intervals are checked against the reference, alone and
jointly with its own error. The merit is the squared relative error times the decoder iterations,
search and tuning included.
"""

import collections
import csv
import math
from pathlib import Path

import common
import numpy as np

from rarejax import coding

# Bitwise decoding of the length-2 repetition code fails with probability Q(sqrt(2 Eb/N0)).
EXAMPLE = {"code": "spc:2", "iterations": 1, "llr_clip": 80, "point": "4dB", "fer": 0.0125008}


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--table", type=Path)
    flags.add_argument("--codes", type=Path, default=Path())
    flags.add_argument("--rows", type=int, nargs="+", help="row numbers, from 1; default: all")
    flags.add_argument("--method", default="auto")
    flags.add_argument("--rel-error", type=float, default=0.1)
    flags.add_argument("--max-seconds", type=float)
    flags.add_argument("--runs", type=int, default=1)
    args = common.start(flags)
    table = [{**EXAMPLE, "fer_rel_error": 0}]
    if args.table and not args.quick:
        table = list(csv.DictReader(args.table.read_text().splitlines(), delimiter="\t"))
    rows = []
    for reference in (table[number - 1] for number in args.rows or range(1, len(table) + 1)):
        name, point, exact = reference["code"], reference["point"], float(reference["fer"])
        results = []
        for run in range(args.runs):
            result = coding.error_rate(
                args.seed * args.runs + run,
                args.codes / name if (args.codes / name).exists() else name,
                iterations=int(reference["iterations"]),
                llr_clip=float(reference["llr_clip"]),
                method=args.method,
                rel_error=args.rel_error,
                max_seconds=args.max_seconds,
                **{"ebn0_db" if point.endswith("dB") else "sigma": float(point.removesuffix("dB"))},
            )
            results.append(result)
            print(name, point, result.method, result.fer, f"{result.seconds:.0f} s", flush=True)
        values = np.array([result.fer.value for result in results])
        mean = values.mean()
        error = (
            results[0].fer.rel_error
            if args.runs == 1
            else values.std(ddof=1) / mean / args.runs**0.5
        )
        joint = math.hypot(error * mean, float(reference["fer_rel_error"]) * exact)
        row = {"code": name, "point": point, "reference": exact, "FER": mean, "error": error}
        row |= {"z": (mean - exact) / joint, "method": results[0].method}
        row["remainder"] = results[0].explanation.get("remainder_share")
        row["iterations"] = float(np.mean([result.fer.work for result in results]))
        row["merit"] = float(np.median([r.fer.rel_error**2 * r.fer.work for r in results]))
        row["seconds"] = float(np.mean([result.seconds for result in results]))
        statuses = collections.Counter(result.status for result in results)
        row["status"] = ", ".join(f"{count} {status}" for status, count in statuses.items())
        if args.runs > 1:
            intervals = [result.fer.interval() for result in results]
            row["covered"] = (
                f"{sum(low <= exact <= high for low, high in intervals)} of {args.runs}"
            )
            slack = 1.96 * float(reference["fer_rel_error"]) * exact
            reaches = [
                math.hypot(high - value if exact > value else value - low, slack)
                for value, (low, high) in zip(values, intervals, strict=True)
            ]
            row["covered jointly"] = int(np.sum(np.abs(values - exact) <= reaches))
            row["spread"] = values.std(ddof=1) / mean
            row["stated"] = np.sqrt(np.mean([result.fer.rel_error**2 for result in results]))
        rows.append(row)
        print(row, flush=True)
    common.report(args, "reference_rates", rows)


if __name__ == "__main__":
    main()
