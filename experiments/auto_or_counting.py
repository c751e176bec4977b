"""What `auto` costs beside `--method direct`, at rates that counting can still reach.

Each method runs once to compile, and then again with other seeds. Those runs are timed.
A case is a code, its Eb/N0 and its iterations, joined by commas.
"""

import statistics
import time

import common

from rarejax import coding


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("cases", nargs="*", default=["tanner:155,3,50", "tanner:155,5,50"])
    flags.add_argument("--seeds", type=int, default=3)
    args, rows = common.start(flags), []
    for case in ["spc:2,4,1"] if args.quick else args.cases:
        name, ebn0_db, iterations = case.split(",")
        code, row = coding.load_code(name), {"case": case}
        options = {"ebn0_db": float(ebn0_db), "iterations": int(iterations)}
        for method in ("auto", "direct"):
            seconds = []
            for seed in range(args.seed, args.seed + 1 + args.seeds):
                began = time.process_time()
                result = coding.error_rate(seed, code, method=method, **options)
                seconds.append(time.process_time() - began)
            row |= {f"{method}: FER": result.fer.value, f"{method}: ran": result.method}
            row[f"{method}: CPU seconds"] = statistics.median(seconds[1:])
        rows.append(row | {"ratio": row["auto: CPU seconds"] / row["direct: CPU seconds"]})
        print(rows[-1], flush=True)
    common.report(args, "auto_or_counting", rows)


if __name__ == "__main__":
    main()
