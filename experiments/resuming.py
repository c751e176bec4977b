"""Kill the command at random moments, resume it each time, and compare with an unbroken run.

Half of the kills come at a random time before the first new checkpoint: in imports, compilation,
search or tuning. The others come a random time after it, so that the run gets on.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np

RUNS = {
    "direct": "tanner:155 --ebn0 4 --rel-error 0 --max-frames 5e6",
    "lis": "tanner:155 --ebn0 5 --iterations 10 --rel-error 0.025",
    "auto": "hamming:15 --ebn0 14 --iterations 5 --rel-error 0.004",
}
QUICK = {"direct": "spc:3 --ebn0 4 --iterations 1 --rel-error 0 --max-frames 3e5"}


def start(words: list[str], file: Path) -> subprocess.Popen:
    command = [sys.executable, "-m", "rarejax", "error-rate", *words, "--json", "--out", file]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def figures(process: subprocess.Popen) -> dict:
    return json.loads(process.communicate()[0]) | {"seconds": None}


def await_checkpoint(process: subprocess.Popen, file: Path, most: float = math.inf) -> None:
    def lines() -> int:
        return max(file.read_bytes().count(b"\n"), 1) if file.exists() else 1

    before, deadline = lines(), time.monotonic() + most
    while process.poll() is None and lines() == before and time.monotonic() < deadline:
        time.sleep(0.05)


def compare(rng: np.random.Generator, words: list[str], kills: int, folder: Path) -> dict:
    began, whole, broken = time.monotonic(), folder / "whole", folder / "broken"
    process = start(words, whole)
    await_checkpoint(process, whole)
    lead = time.monotonic() - began
    expected = figures(process)
    rest, killed = time.monotonic() - began - lead, 0
    for kill in range(kills):
        process = start(words, broken)
        if kill % 2:
            await_checkpoint(process, broken, rng.uniform(0, lead))
        else:
            await_checkpoint(process, broken)
            time.sleep(rng.uniform(0, 0.5 * rest / kills))
        process.kill()
        process.communicate()
        killed += process.returncode != 0
    same = figures(start(words, broken)) == expected
    return {"kills": killed, "FER": expected["fer"], "frames": expected["frames"], "same": same}


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--methods", nargs="+", choices=list(RUNS), default=list(RUNS))
    flags.add_argument("--kills", type=int, default=20)
    args = common.start(flags)
    rng, rows = np.random.default_rng(args.seed), []
    runs = QUICK if args.quick else {method: RUNS[method] for method in args.methods}
    for method, line in runs.items():
        words = [*line.split(), "--method", method, "--seed", str(args.seed)]
        with tempfile.TemporaryDirectory() as folder:
            found = compare(rng, words, 1 if args.quick else args.kills, Path(folder))
        rows.append({"method": method, **found})
        print(rows[-1], flush=True)
    common.report(args, "resuming", rows)
    if not all(row["same"] for row in rows):
        sys.exit("A resumed run differs from the unbroken one.")


if __name__ == "__main__":
    main()
