"""Error-rate curves of polar and BCH codes, beside what is known of them.

A BCH code's rate is a binomial tail. That of successive cancellation is at most the sum of its bit
channels' error rates, which density evolution gives, and the bound is tight at low rates. A list
decoder has no formula, so its first point is also counted.
`published` counts three points of AFF3CT's curve for a list of 8.
"""

import math
import time
from pathlib import Path

import common
import numpy as np
import scipy.stats
from matplotlib.figure import Figure

from rarejax import coding, plots
from rarejax.coding.results.curves import read_curves

CURVES = {
    "sc": ("polar:1024:512", {}, [3, 4, 5, 6, 6.7, 7.6]),
    "scl": ("polar:256:128", {"crc": "crc11"}, [3.2, 3.7, 4.2, 4.7, 5.2]),
    "bch-255": ("bch:255:223", {}, [6, 7, 8, 9, 9.9]),
    "bch-1023": ("bch:1023:858", {}, [5.2, 5.6, 6, 6.4, 6.8]),
}
# Eb/N0, frames and failures in Polar_N2048_K1024_ASCL_L008_CRC32_SPC4_p32.txt, from
# aff3ct/error_rate_references (Léonardon et al., 2019). Its code is designed for each point.
PUBLISHED = [(1.4, 3469, 213), (1.7, 23475, 205), (2.0, 266916, 200)]
STEP, LARGEST = 0.02, 24  # The grid of density evolution, in units of a noiseless signal.


def bit_channel_errors(n: int, sigma: float) -> np.ndarray:
    """By density evolution for min-sum (Mori and Tanaka, 2009).

    It adds only positive terms, so rates far below the rounding error of 1 keep their digits.
    """
    zero = round(LARGEST / STEP)
    edges = STEP * (np.arange(-zero, zero + 2) - 0.5)
    normal = scipy.stats.norm(1, sigma)
    channel = np.where(edges[1:] < 1, np.diff(normal.cdf(edges)), -np.diff(normal.sf(edges)))

    def of_sum(law: np.ndarray) -> np.ndarray:
        whole = np.convolve(law, law)
        return np.r_[whole[: zero + 1].sum(), whole[zero + 1 : 3 * zero], whole[3 * zero :].sum()]

    def of_least(law: np.ndarray) -> np.ndarray:
        plus, minus = law[zero + 1 :], law[:zero][::-1]
        more_plus, more_minus = (np.cumsum(x[::-1])[::-1] - x / 2 for x in (plus, minus))
        same = 2 * (plus * more_plus + minus * more_minus)
        opposite = 2 * (plus * more_minus + minus * more_plus)
        return np.r_[opposite[::-1], law[zero] * (2 - law[zero]), same]

    laws = [channel]
    while len(laws) < n:
        laws = [child(law) for law in laws for child in (of_least, of_sum)]
        laws = [np.where(law > 1e-100, law, 0) for law in laws]  # Subnormal numbers are slow.
    return np.array([law[:zero].sum() + law[zero] / 2 for law in laws])


def known_rate(code: coding.Code, sigma: float) -> float | None:
    if isinstance(code, coding.BchCode):
        return scipy.stats.binom.sf(code.t, code.n, scipy.stats.norm.sf(1 / sigma))
    return None if code.crc_bits else bit_channel_errors(code.n, sigma)[~code.frozen].sum()


def row_of(result: coding.ErrorRate, known: float | None, known_error: float = 0.0) -> dict:
    fer, line = result.fer, result.to_dict()
    row = {"code": line["code"], "decoder": line["decoder"], "Eb/N0": line["ebn0_db"]}
    row |= {"FER": fer.value, "error": fer.rel_error, "known": known}
    if known and fer.survivors:
        row["z"] = (fer.log_value - math.log(known)) / math.hypot(fer.rel_error, known_error)
    row |= {"listed share": line.get("listed_share"), "frames": fer.calls}
    return row | {"method": result.method, "status": result.status}


def main() -> None:
    flags = common.parser(__doc__)
    choices = [*CURVES, "published"]
    flags.add_argument("--curves", nargs="+", choices=choices, default=choices)
    flags.add_argument("--aff3ct", nargs="+", type=Path, default=[], help="curve files to draw")
    flags.add_argument("--rel-error", type=float, default=0.1)
    args = common.start(flags)
    curves = {name: CURVES[name] for name in args.curves if name in CURVES}
    options = {"rel_error": args.rel_error, "out": args.out / "polar_and_bch.jsonl"}
    if args.quick:
        curves, args.curves = {"sc": ("polar:8:4", {}, [2, 4])}, []
        options["method"] = "direct"
    rows, results, formulas = [], [], []
    for name, design, levels in curves.values():
        code, began = coding.load_code(name, **design), time.process_time()
        found = list(coding.error_rates(args.seed, code, ebn0_db=levels, **options))
        seconds = time.process_time() - began
        known = [known_rate(code, result.settings["sigma"]) for result in found]
        rows += [row_of(*pair) for pair in zip(found, known, strict=True)]
        rows[-1]["CPU seconds of the curve"] = seconds
        results += found
        if known[0]:
            formulas.append((levels, known))
        else:
            count = coding.error_rate(
                args.seed, code, ebn0_db=levels[0], method="direct", **options
            )
            rows.append(row_of(count, found[0].fer.value, found[0].fer.rel_error))
    for level, frames, failures in PUBLISHED if "published" in args.curves else ():
        design = {"crc": "crc32", "systematic": True, "design_ebn0_db": level}
        count = coding.error_rate(
            args.seed, "polar:2048:1024", ebn0_db=level, method="direct", **design, **options
        )
        rows.append(row_of(count, failures / frames, failures**-0.5))
    common.report(args, "polar_and_bch", rows)
    if results:
        figure = Figure(figsize=(9, 6))
        ax = plots.error_rates([*results, *read_curves(args.aff3ct)], figure.subplots())
        for number, (levels, known) in enumerate(formulas):
            ax.plot(levels, known, "k+", markersize=9, label=None if number else "by formula")
        ax.legend(fontsize="small")
        common.save(args, "polar_and_bch", figure)


if __name__ == "__main__":
    main()
