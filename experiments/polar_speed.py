"""Frames a second of the polar decoders, beside a peer's, in CPU time.

Run it on one core (`taskset -c 0`). The decoders take turns in each repeat, and the ratio is the
median over repeats. Both are timed from LLRs in memory to decisions, without making the noise.

`--aff3ct` is the path of AFF3CT's executable, whose statistics give its decoder's own time.
`--peer` is any other command, with fields {decoder} (sc or scl), {n}, {k}, {list}, {crc_bits},
{polynomial} (without its leading term), {frozen} (a file in AFF3CT's layout), {ebn0} and {frames}.
It must decode that many frames and print, last of all, the CPU seconds that this took.
"""

import argparse
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

import common
import equinox as eqx
import jax
import numpy as np

from rarejax import coding
from rarejax.coding.codes.crc import crc_polynomial
from rarejax.coding.codes.reliability import nr_order
from rarejax.runner.devices import on_own_device

# N, K, the list, the CRC, and the frames to time.
CASES = [(1024, 512, 1, None, 65536), (256, 128, 8, "crc11", 8192), (1024, 512, 8, "crc11", 2048)]
EBN0_DB, BATCH = 2.0, 256


def decode_all(decoder: coding.SuccessiveCancellation, llr: jax.Array) -> tuple:
    decoded = jax.vmap(decoder)(llr)
    return decoded.bits, decoded.valid


def run(command: str, fields: dict) -> str:
    words = [word.format(**fields) for word in shlex.split(command)]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def peer_seconds(args: argparse.Namespace, fields: dict) -> float:
    if args.peer:
        return float(run(args.peer, fields).split()[-1])
    command = f"{shlex.quote(args.aff3ct)} -C POLAR -N {{n}} -K {fields['k'] + fields['crc_bits']}"
    command += " -m {ebn0} -M {ebn0} -t 1 -n {frames} -e {frames} --sim-stats"
    command += " --sim-no-colors --enc-fb-gen-method FILE --enc-fb-awgn-path {frozen}"
    command += f" --dec-type {fields['decoder'].upper()} --dec-implem FAST --dec-simd INTRA"
    if fields["crc_bits"]:
        command += " -L {list} --crc-poly {polynomial} --crc-size {crc_bits} --crc-implem FAST"
    row = next(line for line in run(command, fields).splitlines() if "decode_siho" in line)
    calls, seconds = row.split("||")[1].split("|")[:2]
    return float(seconds) / float(calls) * fields["frames"]


def measure(args: argparse.Namespace, case: tuple, frozen: Path) -> dict:
    n, k, size, crc, frames = case
    code = coding.PolarCode(n, k, crc=crc)
    frozen.write_text(f"{n}\nawgn\n0\n{' '.join(map(str, nr_order(n)[::-1]))}\n")
    fields = {"decoder": "sc" if size == 1 else "scl", "n": n, "k": k, "list": size}
    fields |= {"crc_bits": code.crc_bits, "frozen": frozen, "ebn0": EBN0_DB, "frames": frames}
    fields["polynomial"] = hex(crc_polynomial(crc) ^ 1 << code.crc_bits)
    noise = np.random.default_rng(args.seed).standard_normal((BATCH, n), np.float32)
    llr = coding.AWGN(coding.sigma_from_db(EBN0_DB, code.rate))(noise)
    decode = on_own_device(eqx.Partial(decode_all, coding.SuccessiveCancellation(code, size)))

    def seconds(batches: int) -> float:
        began = time.process_time()
        for _ in range(batches):
            jax.block_until_ready(decode(llr))
        return time.process_time() - began

    row = {"code": code.name, "list": size, "crc": crc, "first call s": seconds(1)}
    has_peer = args.peer or args.aff3ct
    ours, theirs = np.array(
        [
            (seconds(frames // BATCH), peer_seconds(args, fields) if has_peer else np.nan)
            for _ in range(args.repeats)
        ]
    ).T
    row |= {"frames/s": round(frames / np.median(ours)), "peer's": frames / np.median(theirs)}
    return row | {"our speed over the peer's": np.median(theirs / ours)}


def main() -> None:
    flags = common.parser(__doc__)
    peers = flags.add_mutually_exclusive_group()
    peers.add_argument("--aff3ct", metavar="PATH")
    peers.add_argument("--peer", metavar="COMMAND")
    flags.add_argument("--repeats", type=int, default=7)
    args = common.start(flags)
    cases = [(8, 4, 1, None, BATCH)] if args.quick else CASES
    with tempfile.TemporaryDirectory() as folder:
        rows = [measure(args, case, Path(folder) / "frozen.pc") for case in cases]
    common.report(args, "polar_speed", rows)


if __name__ == "__main__":
    main()
