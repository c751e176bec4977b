"""What a frame costs under `smc` with a decoder in C, beside that decoder alone, on 1 and 2 cores.

The decoder is decoders/bch.c on the (255,223) code. Each run is a process pinned to its cores. It
makes one estimate to compile everything, and then times another. CPU time is what the cores could
have given, so it includes the decoder's own processes and any idling. It needs Linux and `cc`.
"""

import json
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

import common
import numpy as np

from rarejax import coding
from rarejax.coding.decoding.receiver import Receiver

DECODERS = Path(__file__).parent / "decoders"


def timed(library: str, ebn0_db: float, seed: int) -> dict[str, float]:
    code = runpy.run_path(str(DECODERS / "bch_matrix.py"))["bch_code"](255, 4)
    decoder = Receiver(library).build(code)
    coding.error_rate(seed + 1, code, decoder=decoder, ebn0_db=5, max_seconds=60)
    result = coding.error_rate(seed, code, decoder=decoder, ebn0_db=ebn0_db)
    llr, decode = np.resize(result.failures["llr"], (4096, code.n)), decoder.host_function()
    began = time.perf_counter()
    decode(llr)
    alone = (time.perf_counter() - began) / len(llr)
    return {"frames": result.fer.calls, "seconds": result.seconds, "decoder µs": 1e6 * alone}


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--ebn0", type=float, default=9)
    flags.add_argument("--library", help="time this one, in this process")
    args = common.start(flags)
    if args.library:
        print(json.dumps(timed(args.library, args.ebn0, args.seed)))
        return
    library, include = str(args.out.resolve() / "bch.so"), DECODERS.parents[1] / "rarejax/include"
    build = ["cc", "-O2", "-shared", "-fPIC", "-I", include, DECODERS / "bch.c", "-o", library]
    subprocess.run(build, check=True)
    if args.quick:
        common.report(args, "host_decoder_speed", [timed(library, 5, args.seed)])
        return
    rows = []
    for count in (1, 2):
        cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))
        command = ["taskset", "-c", cores, sys.executable, *sys.argv, "--library", library]
        row = {"cores": count, **json.loads(subprocess.check_output(command))}
        row["CPU µs a frame"] = 1e6 * count * row["seconds"] / row["frames"]
        row["speed-up"] = (rows or [row])[0]["seconds"] / row["seconds"]
        rows.append(row)
    common.report(args, "host_decoder_speed", rows)


if __name__ == "__main__":
    main()
