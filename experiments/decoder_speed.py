"""The decoder's speed beside its peers, in CPU nanoseconds for each edge and iteration.

Run it on one core (`taskset -c 0`). All decoders take turns in each repeat, and a ratio is the
median over repeats of the peer's time over ours. `ldpc` from PyPI is measured if it is installed.

An external peer is a command with fields {alist}, {schedule}, {rule}, {iterations} and {frames}.
It must decode that many frames of the code in the file, with no early stop, and print the CPU
seconds that this took. The rule is sum-product, min-sum, int16, or 6-6-8 for `--bits 6 6 8`.
"""

import argparse
import importlib.util
import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import common
import equinox as eqx
import jax
import jax.random as jr
import numpy as np

from rarejax import coding
from rarejax.coding.problem import Problem
from rarejax.estimators import direct
from rarejax.runner.devices import call
from rarejax.runner.gather import WithKey

ITERATIONS = 25
RULES = {
    "sum-product": {"rule": "sum-product"},
    "min-sum": {"rule": "min-sum"},
    "int16": {"rule": "min-sum", "bits": (8, 8), "step": 0.25},
    "6-6-8": {"rule": "min-sum", "bits": (6, 6, 8)},
}


def decode_all(decoder: coding.BeliefPropagation, llr: jax.Array) -> tuple:
    decoded = jax.vmap(decoder)(llr)
    return decoded.bits, decoded.iterations.sum()


def timed(run: Callable[[], int]) -> float:
    """Seconds for each iteration, given a function that returns how many it made."""
    began = time.process_time()
    iterations = run()
    return (time.process_time() - began) / int(iterations)


def ldpc_peer(code: coding.Code, rule: str, frames: int) -> Callable[[], float]:
    """It stops at a codeword, so it gets noise that it cannot decode."""
    import ldpc
    import scipy.sparse

    method = "product_sum" if rule == "sum-product" else "minimum_sum"
    decoder = ldpc.BpDecoder(
        scipy.sparse.csr_matrix(code.matrix), error_rate=0.15, max_iter=ITERATIONS, bp_method=method
    )
    flips = np.random.default_rng(0).random((frames, code.n)) < 0.15
    syndromes = (flips.astype(int) @ code.matrix.T % 2).astype(np.uint8)
    return lambda: timed(lambda: sum(decoder.decode(s) is None or decoder.iter for s in syndromes))


def external_peer(
    args: argparse.Namespace, alist: Path, rule: str, frames: int
) -> Callable[[], float]:
    fields = {"alist": alist, "rule": rule, "iterations": ITERATIONS, "frames": frames}
    words = [word.format(**fields, schedule=args.schedule) for word in shlex.split(args.peer)]

    def run() -> float:
        output = subprocess.run(words, capture_output=True, text=True, check=True).stdout
        return float(output.split()[-1]) / (frames * ITERATIONS)

    return run


def measure(args: argparse.Namespace, code: coding.Code, rule: str, alist: Path) -> dict:
    frames = 64 if args.quick else int(np.clip(2**20 // code.n // 96, 1, 16)) * 96
    noise = np.random.default_rng(args.seed).standard_normal((frames, code.n), np.float32)
    llr = coding.AWGN(0.8)(noise)
    options = {"iterations": ITERATIONS, "schedule": args.schedule, **RULES[rule]}
    fixed = coding.BeliefPropagation(code, early_stop=False, **options)
    runs = {"ours": lambda: timed(lambda: call(eqx.Partial(decode_all, fixed), llr)[1])}
    if rule == "sum-product" and not args.quick:
        stopping = coding.BeliefPropagation(code, **options)
        event = coding.DecodingFailure(code, stopping, coding.AWGN(0.6))
        chunk = WithKey(direct, event, 4 * Problem(code, event).batch, batches=4)
        runs["early stop"] = lambda: timed(lambda: call(chunk, jr.key(0)).work)
    if "bits" not in options and args.schedule == "flooding" and importlib.util.find_spec("ldpc"):
        runs["ldpc"] = ldpc_peer(code, rule, max(frames // 64, 1))
    if args.peer:
        runs["peer"] = external_peer(args, alist, rule, frames)
    began = time.process_time()
    runs["ours"]()
    first = time.process_time() - began
    times = np.array([[run() for run in runs.values()] for _ in range(args.repeats + 1)])[1:]
    label = Path(code.name).name if Path(code.name).exists() else code.name
    row = {"code": label, "schedule": args.schedule, "rule": rule}
    row["compile s"] = first - np.median(times[:, 0]) * frames * ITERATIONS
    for name, column in zip(runs, times.T, strict=True):
        row[f"{name} ns"] = np.median(column) / code.edges * 1e9
        if name != "ours":
            row[f"{name} / ours"] = np.median(column / times[:, 0])
    return row


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("codes", nargs="*", default=["neal:2000"], metavar="CODE")
    flags.add_argument("--peer", metavar="COMMAND")
    flags.add_argument("--schedule", choices=("flooding", "layered"), default="flooding")
    flags.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES)[:3])
    flags.add_argument("--repeats", type=int, default=7)
    args = common.start(flags)
    if args.quick:
        args.codes, args.rules, args.repeats = ["tanner:155"], ["min-sum"], 1
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for code in map(coding.load_code, args.codes):
            coding.write_alist(code, alist := Path(folder) / "code.alist")
            rows += [measure(args, code, rule, alist) for rule in args.rules]
    common.report(args, "decoder_speed", rows)


if __name__ == "__main__":
    main()
