"""How direct simulation scales: with the length of the code, and from one process to two.

Each run is the command on one core for each process. It simulates two nearly equal noise levels
and the second is timed, so compilation is left out. This needs Linux and two cores.
"""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import common
import numpy as np

from rarejax import coding


def simulate(code: str, frames: int, seed: int, processes: int = 1) -> tuple[dict, float]:
    """The second point's result, and the most memory that process 0 held, in GB."""
    words = "--sigma 0.8 0.801 --iterations 25 --method direct"
    words += f" --rel-error 0 --max-frames {frames} --seed {seed} --json"
    if processes > 1:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        words += f" --coordinator {address} --bind {address} --processes {processes} --process-id"
    cores, started = sorted(os.sched_getaffinity(0)), []
    for i in range(processes):
        command = [sys.executable, "-m", "rarejax", "error-rate", code, *words.split()]
        command += [str(i)] * (processes > 1)
        os.sched_setaffinity(0, [cores[i]])  # The child inherits it.
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE))
        os.sched_setaffinity(0, cores)
    lines = started[0].stdout.read().splitlines()
    memory = os.wait4(started[0].pid, 0)[2].ru_maxrss / 1e6
    for process in started:
        process.communicate()
    return json.loads(lines[-1]), memory


def by_length(lengths: list[int], work: float, seed: int, folder: Path) -> list[dict]:
    rows = []
    for n in lengths:
        coding.write_alist(coding.load_code(f"neal:{n}"), path := folder / f"neal_{n}.alist")
        began = time.perf_counter()
        code = coding.load_code(path)
        row = {"bits": n, "k": code.k, "load s": time.perf_counter() - began}
        result, memory = simulate(str(path), 1024 * -(-int(work) // (1024 * n)), seed)
        nanoseconds = 1e9 * result["seconds"] / result["decoder_iterations"] / code.edges
        rows.append({**row, "GB": memory, "ns for each edge and iteration": nanoseconds})
    return rows


def by_processes(repeats: int, seed: int) -> list[dict]:
    runs = [[simulate("neal:2000", 131_072, seed, n)[0] for n in (1, 2)] for _ in range(repeats)]
    ratios = [one["seconds"] / two["seconds"] for one, two in runs]
    same = all(one["ber"] == two["ber"] and one["fer"] == two["fer"] for one, two in runs)
    return [{"speed-up": np.median(ratios), "least": min(ratios), "same counts": same}]


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--only", choices=("length", "processes"))
    args = common.start(flags)
    if args.quick:
        common.report(args, "scaling_length", by_length([200], 1e5, args.seed, args.out))
        return
    if args.only != "processes":
        common.report(args, "scaling_length", by_length([6480, 64800], 1e8, args.seed, args.out))
    if args.only != "length":
        common.report(args, "scaling_processes", by_processes(3, args.seed))


if __name__ == "__main__":
    main()
