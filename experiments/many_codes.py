"""Memory and memory maps of one process that runs `auto` on codes of many sizes."""

import resource
from pathlib import Path

import common

from rarejax import coding

MAPS = Path("/proc/self/maps")


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--sizes", type=int, default=100)
    args, rows = common.start(flags), []
    for count in range(1, 2 if args.quick else args.sizes + 1):
        # Under this limit every step runs and compiles, and none takes long.
        options = {"sigma": 0.2, "iterations": 3, "rel_error": 0.3, "max_frames": 300_000}
        result = coding.error_rate(args.seed, f"spc:{2 + count}", **options)
        if count % 10 == 0 or args.quick:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux gives kB.
            maps = len(MAPS.read_text().splitlines()) if MAPS.exists() else None
            rows.append({"sizes": count, "peak GB": peak, "maps": maps, "method": result.method})
            print(rows[-1], flush=True)
    common.report(args, "many_codes", rows)


if __name__ == "__main__":
    main()
