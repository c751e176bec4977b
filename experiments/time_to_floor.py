"""Seconds from the command to a floor at ±10 %, beside another checkout in the same run.

Each case runs with an empty compilation cache, and then again with another seed and that cache.
A case is a quoted list of the arguments of `rarejax error-rate`.
"""

import json
import os
import shlex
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
    args = common.start(flags)
    checkouts = {"ours": Path(__file__).resolve().parents[1]}
    checkouts |= {"baseline": args.baseline.resolve()} if args.baseline else {}
    starts = ["cold"] if args.quick or args.cold_only else ["cold", "warm"]
    rows = []
    for case in ["spc:3 --ebn0 0 --iterations 1"] if args.quick else args.cases:
        with tempfile.TemporaryDirectory() as caches:
            for turn, start in enumerate(starts):
                row = {"case": case, "start": start}
                for name, checkout in checkouts.items():
                    cache = os.path.join(caches, name)
                    row[name], lines = timed(checkout, shlex.split(case), args.seed + turn, cache)
                    row[f"{name}: last rate"] = lines[-1]["fer"]
                    row[f"{name}: all ok"] = all(line["status"] == "ok" for line in lines)
                rows.append(
                    row | ({"ratio": row["baseline"] / row["ours"]} if args.baseline else {})
                )
                print(rows[-1], flush=True)
    common.report(args, "time_to_floor", rows)


if __name__ == "__main__":
    main()
