"""Comparisons, targets, iteration limits, undetected errors, outer codes and circulant shares.

    ratio       a ratio near 1.2 at 1e-9 to 3 %, by a paired run and by two separate ones
    counts      the weighted methods against paired counts near 1e-4
    spectrum    undetected rates under 1e-12 against the union bound of the weight spectrum
    target      the cost of the Eb/N0 for 1e-12 on Tanner's code, beside that of one point
    coverage    how often the intervals of a target, and of a ratio, cover the exact answer
    outer       an outer code against a binomial tail and a count
    planted     whether a planted bad shift has the largest share
    dvb         DVB-S2 (16200,14400) under its outer code; it needs --dvb FILE

Seconds are CPU seconds, compilation included.
"""

import contextlib
import dataclasses
import itertools
import json
import math
import os
import shlex
import subprocess
import sys
import time
from unittest import mock

import common
import numpy as np
import scipy.optimize
import scipy.stats

from rarejax import coding
from rarejax.coding.codes.lifting import lift
from rarejax.estimators import importance

ARRAY_CODE = coding.Code(lift(np.outer(range(3), range(5)), 11), name="array code (55,24)")
REPETITION = coding.Code([[1, 1, 0], [0, 1, 1]], name="repetition")
MIN_SUM = {"decoder": "min-sum", "scale": 0.75, "schedule": "layered"}


def timed(function, *args, **options):
    began = time.process_time()
    return function(*args, **options), time.process_time() - began


@contextlib.contextmanager
def never_counting():
    """Near 1e-4 `auto` would count. This makes it use its mixture, as it does lower down."""
    usual = coding.PatternFinder.settings

    def settings(finder):
        return dataclasses.replace(usual(finder), counting_work=1e-9)

    with mock.patch.object(coding.PatternFinder, "settings", settings):
        yield


def agreement(what, value, error, reference, reference_error, status):
    gap = math.log(value / reference) / math.hypot(error, reference_error) if value else None
    row = {"what": what, "value": value, "error": error, "reference": reference}
    return row | {"its error": reference_error, "standard errors apart": gap, "status": status}


def rates_agreement(what, found, reference):
    errors = found.rel_error, reference.value, reference.rel_error
    return agreement(what, found.value, *errors, found.status)


def command(words):
    """Its JSON line and its CPU seconds, in a process of its own with no compilation cache."""
    began, cold = os.times(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    words = [sys.executable, "-m", "rarejax", *shlex.split(words), "--json"]
    line = json.loads(subprocess.run(words, env=cold, stdout=subprocess.PIPE, check=True).stdout)
    return line, sum(os.times()[2:4]) - sum(began[2:4])


def ratio(args):
    point, versus = "tanner:155 --ebn0 7.2", "--llr-clip 19"
    line, seconds = command(
        f"compare {point} --versus '{versus}' --rel-error 0.03 --seed {args.seed}"
    )
    row = {"runs": "paired", "ratio": line["ratio"], "error": line["ratio_rel_error"]}
    yield row | {
        "first": line["first"]["fer"],
        "frames": line["frames"],
        "seconds": seconds,
        "status": line["status"],
    }
    (a, first), (b, second) = (
        command(f"error-rate {point} {flags} --rel-error 0.0212 --seed {args.seed + i}")
        for i, flags in enumerate(("", versus), 1)
    )
    row = {"runs": "separate", "ratio": b["fer"] / a["fer"]}
    row |= {"error": math.hypot(a["fer_rel_error"], b["fer_rel_error"]), "first": a["fer"]}
    yield row | {
        "frames": a["frames"] + b["frames"],
        "seconds": first + second,
        "status": b["status"],
    }


def counts(args):
    options = {"ebn0_db": 5.6, **MIN_SUM}
    pair, limits = {"iterations": 20, "versus": {"scale": 0.9}}, {"iterations": [3, 5, 20]}
    counted = coding.compare(
        args.seed, ARRAY_CODE, method="direct", rel_error=0.02, **pair, **options
    )
    lines = list(
        coding.error_rates(
            args.seed, ARRAY_CODE, method="direct", rel_error=0.04, **limits, **options
        )
    )
    with never_counting():
        for method in args.methods:
            own = {"key": args.seed + 1, "code": ARRAY_CODE, "method": method, **options}
            found = coding.compare(rel_error=0.04, **pair, **own)
            numbers = found.ratio, found.ratio_rel_error, counted.ratio, counted.ratio_rel_error
            yield agreement(f"{method}: ratio", *numbers, found.status)
            for line, count in zip(coding.error_rates(**limits, **own), lines, strict=True):
                what = f"{method}: {line.settings['iterations']} iterations"
                yield rates_agreement(what, line.fer, count.fer)
                yield rates_agreement(
                    f"{what}, undetected", line.undetected_fer, count.undetected_fer
                )
            aimed = coding.error_rate(iterations=20, event="undetected", **own)
            yield rates_agreement(
                f"{method}: aimed at undetected", aimed.fer, lines[-1].undetected_fer
            )


def spectrum(args):
    """The bound is on maximum likelihood. Where the lightest words dominate, it is also tight."""
    cases = [("hamming:15", {"decoder": "map"}, 11.0), (ARRAY_CODE, {"llr_clip": 80}, 11.0)]
    for code, decoder, level in cases:
        code = coding.load_code(code)
        weights = np.array(list(map(len, coding.low_weight_codewords(0, code, limit=4000))))
        bound = scipy.stats.norm.sf(np.sqrt(weights) / coding.sigma_from_db(level, code.rate)).sum()
        found = coding.error_rate(args.seed, code, ebn0_db=level, event="undetected", **decoder).fer
        yield agreement(code.name, found.value, found.rel_error, bound, 0.0, found.status)
    # Belief propagation is not maximum likelihood, so it is checked by plain importance sampling.
    sigma, words = coding.sigma_from_db(level, code.rate), coding.low_weight_codewords(0, code)
    decoder = coding.BeliefPropagation(code, **decoder)
    event = coding.DecodingFailure(code, decoder, coding.AWGN(sigma), event="undetected")
    sampled = importance(args.seed, event, coding.halfway_mixture(code.n, words[:64], sigma), 2**16)
    yield rates_agreement(f"{code.name}, against draws halfway to its codewords", found, sampled)


def target(args):
    """The first run compiles the programs, so that the other two are timed alike."""
    coding.error_rate(args.seed + 2, "tanner:155", ebn0_db=7, rel_error=0.5)
    found, seconds = timed(coding.error_rate, args.seed, "tanner:155", target_fer=1e-12)
    point, cost = timed(coding.error_rate, args.seed + 1, "tanner:155", ebn0_db=found.ebn0_db)
    for name, result, spent in (("--target-fer 1e-12", found, seconds), ("one point", point, cost)):
        row = {"run": name, "Eb/N0": result.ebn0_db, "FER": result.fer.value}
        row |= {"its error": result.fer.rel_error, "frames": result.fer.calls, "seconds": spent}
        if result.ebn0_db_interval:
            row["dB, standard error"] = result.explanation["ebn0_db_error"]
            row["dB, 95 %"] = np.ptp(result.ebn0_db_interval) / 2
        yield row | {"status": result.status}


def _covering(what, exact, values, errors, intervals):
    covered = sum(low <= exact <= high for low, high in intervals)
    row = {"what": what, "exact": exact, "mean": np.mean(values), "runs": len(values)}
    spread = np.std(values, ddof=1) / np.sqrt(np.mean(np.square(errors)))
    return row | {"covered": covered, "spread over stated error": spread}


def coverage(args):
    """A repetition code fails if the sum of its LLRs is negative, with any weights on them."""
    seeds, fer = range(args.seed, args.seed + args.runs), 1e-2 if args.quick else 1e-12

    def weighing(weight):
        def decode(llr):
            return np.ones(3) * (llr @ np.array([weight, 1, 1]))

        return coding.CustomDecoder(REPETITION, decode)

    own = {"decoder": weighing(1.0), "send": "zero", "method": "direct" if args.quick else "auto"}
    found = [coding.error_rate(seed, REPETITION, target_fer=fer, **own) for seed in seeds]
    exact = 10 * math.log10(scipy.stats.norm.isf(fer) ** 2 / 2)
    errors = [each.explanation["ebn0_db_error"] for each in found]
    levels, intervals = zip(*((x.ebn0_db, x.ebn0_db_interval) for x in found), strict=True)
    yield _covering(f"Eb/N0 for {fer:g}", exact, levels, errors, intervals)
    if args.quick:
        return
    versus, sigma = {"decoder": weighing(0.8)}, 0.29
    found = [coding.compare(seed, REPETITION, sigma=sigma, versus=versus, **own) for seed in seeds]
    first, second = scipy.stats.norm.sf(np.array([3 / 3**0.5, 2.8 / 2.64**0.5]) / sigma)
    ratios, errors = [x.ratio for x in found], [x.ratio * x.ratio_rel_error for x in found]
    yield _covering("ratio", second / first, ratios, errors, [x.ratio_interval for x in found])


def outer(args):
    code = coding.load_code("spc:64")
    options = {"decoder": coding.CustomDecoder(code, lambda llr: llr), "outer_t": 5, "sigma": 0.3}
    found = coding.error_rate(args.seed, code, **options).fer
    exact = scipy.stats.binom.sf(5, 64, scipy.stats.norm.sf(1 / 0.3))
    yield agreement(
        "no decoder, T = 5 of 64", found.value, found.rel_error, exact, 0.0, found.status
    )
    options = {"ebn0_db": 4.0, "iterations": 20, "outer_t": 8, **MIN_SUM}
    count = coding.error_rate(args.seed, "tanner:155", method="direct", rel_error=0.07, **options)
    with never_counting():
        found = coding.error_rate(args.seed + 1, "tanner:155", **options).fer
    yield rates_agreement("tanner:155, T = 8", found, count.fer)


def _short_cycles(shifts, i, j, size):
    """For each shift that block (i, j) could have, the cycles of length 4 and 6 that it closes."""
    rows, columns = (
        [x for x in range(n) if x != own] for n, own in zip(shifts.shape, (i, j), strict=True)
    )
    fours = [shifts[i, m] + shifts[k, j] - shifts[k, m] for k in rows for m in columns]
    sixes = [
        shifts[i, m] - shifts[k, m] + shifts[k, p] - shifts[q, p] + shifts[q, j]
        for k, q in itertools.permutations(rows, 2)
        for m, p in itertools.permutations(columns, 2)
    ]
    return [np.bincount(np.mod(sums, size), minlength=size) for sums in (fours, sixes)]


def _good_shifts(rng, size):
    """A random 3 x 5 base matrix, in which each shift in turn closes the fewest short cycles."""
    shifts = rng.integers(size, size=(3, 5))
    for i, j in list(np.ndindex(3, 5)) * 4:
        fours, sixes = _short_cycles(shifts, i, j, size)
        shifts[i, j] = np.argmin(100 * fours + sixes + rng.random(size))
    return shifts


def planted(args):
    """One shift of a good code is changed to the one that closes the most short cycles."""
    rng, size = np.random.default_rng(args.seed), 31
    for _ in range(args.plantings):
        shifts = _good_shifts(rng, size)
        cycles = np.array([_short_cycles(shifts, i, j, size) for i, j in np.ndindex(3, 5)])
        block, shift = divmod(int(np.argmax(100 * cycles[:, 0] + cycles[:, 1])), size)
        shifts.flat[block] = shift
        code = coding.Code(lift(shifts, size))
        patterns = coding.find_patterns(args.seed, code, ebn0_db=7, iterations=20, **MIN_SUM)
        ranked = coding.circulant_shares(code, patterns).circulants
        place = [(x["block_row"], x["block_column"]) for x in ranked].index(divmod(block, 5))
        row = dict(zip(("4-cycles", "6-cycles"), cycles[block, :, shift], strict=True))
        row |= {"rank": place + 1, "share": ranked[place]["share"]}
        yield row | {
            "error": ranked[place]["share_error"],
            "best other": ranked[place == 0]["share"],
        }


def dvb(args):
    options = {**MIN_SUM, "iterations": 30, "llr_clip": 80, "info_bits": 14400, "outer_t": 12}
    limits = {"rel_error": 0.3, "max_seconds": args.max_seconds, "out": args.out / "dvb.jsonl"}
    found, seconds = timed(
        coding.error_rate, args.seed, args.dvb, ebn0_db=args.dvb_ebn0, **options, **limits
    )
    row = {"Eb/N0": args.dvb_ebn0, "FER": found.fer.value, "error": found.fer.rel_error}
    yield row | {"frames": found.fer.calls, "seconds": seconds, "status": found.status}


STUDIES = {
    study.__name__: study
    for study in (ratio, counts, spectrum, target, coverage, outer, planted, dvb)
}

if __name__ == "__main__":
    flags = common.parser(__doc__)
    flags.add_argument("studies", nargs="*", metavar="STUDY", help="default: all that can run")
    flags.add_argument("--runs", type=int, default=60, help="seeds, for coverage")
    flags.add_argument("--plantings", type=int, default=4)
    flags.add_argument("--methods", nargs="+", default=["auto"], help="for counts, such as smc")
    flags.add_argument("--dvb", metavar="FILE", help="the matrix of DVB-S2 (16200,14400)")
    flags.add_argument("--dvb-ebn0", type=float, default=4.3)
    flags.add_argument("--max-seconds", type=float, default=3600, help="for dvb")
    args = common.start(flags)
    if args.quick:
        args.studies, args.runs = ["coverage"], 2
    for name in args.studies or [name for name in STUDIES if args.dvb or name != "dvb"]:
        rows = []
        for row in STUDIES[name](args):
            print(row, file=sys.stderr, flush=True)
            rows.append(row)
        common.report(args, f"design_{name}", rows)
