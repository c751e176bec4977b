"""Seconds from the command to a floor at ±10 %, beside another checkout in the same run.

Each case runs with an empty compilation cache, and then again with another seed and that cache.
Seconds are the median over the seeds.
A case is a quoted list of the arguments of `rarejax error-rate`.
"""

import collections
import itertools
import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common


def timed(checkout: Path, words: list[str], seed: int, cache: str) -> tuple[float, list[dict]]:
    environment = {**os.environ, "PYTHONPATH": str(checkout), "XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-P", "-m", "rarejax", "error-rate", *words, "--json", "--seed"]
    began = time.perf_counter()
    printed = subprocess.run(
        [*command, str(seed)], env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - began, [json.loads(line) for line in printed.stdout.splitlines()]


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("cases", nargs="*", default=["tanner:155 --ebn0 7"])
    flags.add_argument("--baseline", type=Path, help="a checkout of the version to compare with")
    flags.add_argument("--cold-only", action="store_true")
    flags.add_argument("--seeds", type=int, default=3)
    args = common.start(flags)
    checkouts = {"ours": Path(__file__).resolve().parents[1]}
    checkouts |= {"baseline": args.baseline.resolve()} if args.baseline else {}
    starts = ["cold"] if args.quick or args.cold_only else ["cold", "warm"]
    rows = []
    for case in ["spc:3 --ebn0 0 --iterations 1"] if args.quick else args.cases:
        runs = collections.defaultdict(list)
        for seed in range(args.seed, args.seed + (1 if args.quick else 2 * args.seeds), 2):
            with tempfile.TemporaryDirectory() as caches:
                for (turn, start), name in itertools.product(enumerate(starts), checkouts):
                    cache = os.path.join(caches, name)
                    run = timed(checkouts[name], shlex.split(case), seed + turn, cache)
                    runs[start, name].append(run)
        for start in starts:
            row = {"case": case, "start": start}
            for name in checkouts:
                seconds, lines = zip(*runs[start, name], strict=True)
                row[name] = statistics.median(seconds)
                row[f"{name}: last rate"] = statistics.median(own[-1]["fer"] for own in lines)
                row[f"{name}: all ok"] = all(x["status"] == "ok" for own in lines for x in own)
            rows.append(row | ({"ratio": row["baseline"] / row["ours"]} if args.baseline else {}))
            print(rows[-1], flush=True)
    common.report(args, "time_to_floor", rows)


if __name__ == "__main__":
    main()
