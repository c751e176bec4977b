"""Logical error rates against counts and exact answers, and what they cost.

counted: six published points. `--circuits` is the folder with their files.
surface: stim's rotated surface code beside sinter's count, with a plot.
repetition: repetition codes against the binomial tail.
coverage: how often the intervals cover, over many seeds on the toric point.

Seconds are CPU seconds of all processes, with compilation and without the import of rarejax.
"""

import collections
import gc
import math
import os
import time
from pathlib import Path

import common
import numpy as np
import scipy.stats
import sinter
import stim

# For each file: the decoder, the counted rate, and the errors that were counted.
COUNTED = {
    "toric7_cc.dem": ("pymatching", 5.39e-10, 874),
    "gross_cc_1e-4.dem": ("bposd", 4.54e-10, 681),
    "cultiv_d3.stim": ("perfectionist", 4.00e-8, 1026),
    "cultiv_d5.stim": ("perfectionist", 3.47e-10, 50),
    "color_midout11.stim": ("chromobius", 8.8e-7, 88),
    "surface11_corr.stim": ("pymatching-correlated", 5.5e-7, 104),
}
PARTS = ("counted", "surface", "repetition", "coverage")


def surface_code(distance: int, noise: float = 1e-3) -> stim.Circuit:
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=distance,
        after_clifford_depolarization=noise,
        after_reset_flip_probability=noise,
        before_measure_flip_probability=noise,
        before_round_data_depolarization=noise,
    )


def repetition_code(distance: int, noise: float) -> stim.DetectorErrorModel:
    ends = ["L0", *(f"D{i}" for i in range(distance - 1)), ""]
    lines = (f"error({noise}) {ends[i]} {ends[i + 1]}" for i in range(distance))
    return stim.DetectorErrorModel("\n".join(lines))


def timed(args, source, decoder="pymatching", rel_error=0.1, **options):
    """The result, and its columns in a table."""
    import jax  # Not at the top, where each of sinter's workers would wait for it.

    from rarejax import quantum

    if not args.quick:
        jax.clear_caches()
    began = sum(os.times()[:4])
    result = quantum.logical_rate_report(args.seed, source, decoder, rel_error, **options)
    gc.collect()  # A child's time counts once it has ended.
    rate = result.rate
    if "interrupted" in " ".join(rate.warnings):
        raise KeyboardInterrupt
    row = {"rate": rate.value, "error": rate.rel_error, "status": rate.status, "shots": rate.calls}
    row["lightest"] = len(result.explanation.get("lightest_failure", ()))
    row["seconds"] = sum(os.times()[:4]) - began
    print(row, flush=True)
    return result, row


def gap(row, reference, error=0.0):
    """In joint standard errors, on the log scale."""
    return math.log(row["rate"] / reference) / math.hypot(row["error"], error)


def counted(args):
    for name in args.points:
        decoder, rate, errors = COUNTED[name]
        result, row = timed(args, args.circuits / name, decoder)
        known = {"counted": rate, "gap": gap(row, rate, errors**-0.5)}
        yield {"file": name, **row, **known, "discarded": result.to_dict()["discard_rate"]}


def seconds_a_shot(circuit, shots):
    """Of what a worker of sinter does once it is set up."""
    dem, sampler = (
        circuit.detector_error_model(decompose_errors=True),
        circuit.compile_detector_sampler(),
    )
    decoder = sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem(dem=dem)
    for batches in (1, shots // 1024):
        began = time.process_time()
        for _ in range(batches):
            syndromes, _ = sampler.sample(1024, bit_packed=True, separate_observables=True)
            decoder.decode_shots_bit_packed(bit_packed_detection_event_data=syndromes)
    return (time.process_time() - began) / (batches * 1024)


def surface(args):
    from rarejax import plots

    noise, results = 5e-3 if args.quick else 1e-3, []
    tasks = [
        sinter.Task(circuit=surface_code(d, noise), json_metadata={"d": d, "p": noise})
        for d in args.distances
        if d <= 7
    ]
    counts = tasks and sinter.collect(
        num_workers=1, tasks=tasks, decoders=["pymatching"], max_errors=100, max_shots=10**8
    )
    for d in args.distances:
        circuit, labels = surface_code(d, noise), {"d": d, "p": noise}
        options = {"rounds": d, "metadata": labels, "out": args.out / "surface.jsonl"}
        result, row = timed(args, circuit, rel_error=0.2 if d > 15 else 0.1, **options)
        results.append(result)
        row["sinter's seconds"] = seconds_a_shot(circuit, 2**13) * 100 / row["rate"]
        for count in counts:
            if count.json_metadata["d"] == d:
                row["counted"] = count.errors / count.shots
                row["gap"] = gap(row, row["counted"], count.errors**-0.5)
        yield {"d": d, **row}
    common.save(args, "surface", plots.logical_rates([*results, *counts]).figure)


def repetition(args):
    for distance, noise in [(5, 1e-3), (25, 1e-2), (13, 1e-4), (5, 2e-9)]:
        exact = scipy.stats.binom.sf(distance // 2, distance, noise)
        _, row = timed(args, repetition_code(distance, noise))
        yield {"d": distance, "p": noise, **row, "exact": exact, "gap": gap(row, exact)}


def coverage(args):
    """One set of decoders serves every seed. An interval is widened by the count's own error."""
    import jax.random as jr

    from rarejax.quantum import methods
    from rarejax.quantum.problem import Problem
    from rarejax.runner import Budget

    decoder, rate, errors = COUNTED["toric7_cc.dem"]
    problem, estimates, covered = Problem.of(args.circuits / "toric7_cc.dem", decoder), [], 0
    for run in range(args.runs):
        with Budget(0.1) as budget:
            found = methods.estimate(jr.key(args.seed * args.runs + run), problem, budget).wrong
        if budget.interrupted:
            break
        estimates.append(found)
        reach = math.hypot(np.diff(found.log_interval())[0] / 2, 1.96 * errors**-0.5)
        covered += abs(found.log_value - math.log(rate)) <= reach
        print(f"{covered} of {run + 1} cover: {found}", flush=True)
    values = np.array([each.value for each in estimates])
    statuses = collections.Counter(each.status for each in estimates)
    yield {
        "runs": len(values),
        "covered": covered,
        "mean": values.mean(),
        "spread": values.std(ddof=1) / values.mean(),
        "stated": np.sqrt(np.mean([each.rel_error**2 for each in estimates])),
        "status": ", ".join(f"{count} {status}" for status, count in statuses.items()),
    }


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    flags.add_argument(
        "--circuits", type=Path, help="without it, counted and coverage are left out"
    )
    flags.add_argument("--points", nargs="+", choices=COUNTED, default=list(COUNTED))
    flags.add_argument("--distances", type=int, nargs="+", default=list(range(3, 18, 2)))
    flags.add_argument("--runs", type=int, default=100)
    args = common.start(flags)
    if args.quick:
        args.parts, args.distances = ["surface"], [3]
    for part in (counted, surface, repetition, coverage):
        if part.__name__ in args.parts and (args.circuits or part in (surface, repetition)):
            common.report(args, f"logical_{part.__name__}", list(part(args)))


if __name__ == "__main__":
    main()
