"""Train the two 5-bit decoders of Kwak et al. (2023), and compare with their published weights.

`--published` is a folder with the matrices and weights of ghy1228/LDPC_Error_Floor. Results are
stored under `--out`, so a run that is stopped goes on where it was.
"""

import dataclasses
import time
from pathlib import Path
from typing import Any

import common
import matplotlib.pyplot as plt
import numpy as np

from rarejax import coding
from rarejax.coding.codes.lifting import lift

CONVENTIONS = {"decoder": "min-sum", "bits": (5, 5), "step": 0.5, "ties": "error"}
NR = "5G_LDPC_R0.50_n_dec640_n512_k256_z32_s257_320"


@dataclasses.dataclass
class Case:
    code: coding.Code
    published: coding.Weights | None
    levels: list[float]  # Eb/N0 of the curves. Training is at the last.
    second_method: dict[str, Any]
    rounds: int
    decoder: dict[str, Any]


def read_published(path: Path) -> coding.Weights:
    """After a line that names the sharing: rows for satisfied checks, unsatisfied ones and bits."""
    rows = [list(map(float, line.split())) for line in path.read_text().splitlines()[1:]]
    rows = [row for row in rows if row]
    count = len(rows) // 3
    return coding.Weights(
        rows[:count], unsatisfied_scale=rows[count:-count], channel_scale=rows[-count:]
    )


def load_case(name: str, folder: Path) -> Case:
    if name == "wimax":
        code = coding.load_code(folder / "wman_N0576_R34_z24.txt", lifting=24)
        weights = read_published(folder / "WiMAX_Weights_Iter50.txt")
        return Case(code, weights, [3, 3.5, 4, 4.5], {"method": "direct"}, 8, CONVENTIONS)
    code = coding.load_code(folder / f"{NR}.txt", lifting=32)
    code = code.without(punctured=np.arange(64), shortened=np.arange(256, 320))
    weights = read_published(folder / f"{NR}_Weight_End50.txt")
    # Exact draws at 3 dB, where trapping sets already cause some of the failures.
    etas = [0.794, 0.818, 0.841, 0.866, 0.891, 0.926, 0.963, 1]
    lis = coding.LinkedOptions(etas, [0.2], [8000, *[25] * 7, 10], updates=4)
    second = {"method": "lis", "lis": lis, "rel_error": 0.3}
    return Case(code, weights, [2, 3, 4, 5], second, 8, {**CONVENTIONS, "info_bits": 256})


def compare(args: Any, name: str, case: Case) -> None:
    began = time.process_time()
    trained = coding.train(
        args.seed,
        case.code,
        ebn0_db=case.levels[-1],
        rounds=args.rounds or case.rounds,
        steps=24 if args.quick else 128,
        rel_error=None,
        out=args.out / f"{name}.weights",
        on_round=print,
        **case.decoder,
    )
    print(f"Training took {time.process_time() - began:.0f} CPU seconds.", trained.waterfall)
    common.report(args, f"training_{name}_rounds", trained.history)

    def single(scale: float) -> coding.Weights:
        """As weights, since `scale` would round down, and the paper's decoder does not."""
        return coding.Weights(np.full(trained.weights.iterations, scale))

    scales = dict.fromkeys([1.0, trained.waterfall["scale"], *args.scales])
    rivals = {f"scale {scale:g}": single(scale) for scale in scales}
    rivals |= {"published": case.published, "trained": trained.weights}
    rows, (figure, ax) = [], plt.subplots()
    for label, weights in rivals.items():
        if weights is None or (args.quick and label != "trained"):
            continue
        options = {"weights": weights, "out": args.out / f"{name}.jsonl", **case.decoder}
        options |= {"rel_error": 0.3 if args.quick else args.rel_error}
        levels = args.ebn0 or case.levels
        results = list(coding.error_rates(args.seed + 1, case.code, ebn0_db=levels, **options))
        rates, errors = np.array([(r.fer.value, r.fer.rel_error) for r in results]).T
        ax.errorbar(levels, rates, 2 * errors * rates, marker="o", label=label)
        if label in ("published", "trained") and not args.quick:
            options |= {"ebn0_db": levels[-1], **case.second_method}
            results.append(coding.error_rate(args.seed + 2, case.code, **options))
        for result in results:
            row = {"weights": label, "Eb/N0": result.settings["ebn0_db"], "method": result.method}
            row |= {"FER": result.fer.value, "error": result.fer.rel_error, "status": result.status}
            rows.append({**row, "frames": result.fer.calls})
    ax.set(xlabel="Eb/N0 (dB)", ylabel="frame error rate", yscale="log", title=name)
    ax.grid(alpha=0.3)
    ax.legend()
    common.report(args, f"training_{name}", rows)
    common.save(args, f"training_{name}", figure)


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--published", type=Path, metavar="FOLDER")
    flags.add_argument("--cases", nargs="+", choices=("wimax", "5g"), default=("wimax", "5g"))
    flags.add_argument("--rounds", type=int, help="of training")
    flags.add_argument("--scales", type=float, nargs="*", default=[0.875], help="more to compare")
    flags.add_argument("--ebn0", type=float, nargs="+", help="other levels for the curves")
    flags.add_argument("--rel-error", type=float, default=0.15)
    args = common.start(flags)
    if args.quick:
        decoder = {"decoder": "min-sum", "bits": (4, 4), "step": 1.0, "iterations": 6}
        code = coding.Code(lift(np.outer(range(3), range(5)), 5))  # An array code of 25 bits.
        compare(args, "array", Case(code, None, [4], {}, 1, decoder))
        return
    if args.published is None:
        flags.error("give the folder of the published files with --published")
    for name in args.cases:
        compare(args, name, load_case(name, args.published))


if __name__ == "__main__":
    main()
