"""Whether `auto` is ever `ok` and wrong when the leading class of trapping sets is kept from it.

A first run finds the rate and its leading class. In the others, every component that holds most of
the bits of a set of that class is struck out after the search and after each round of tuning, so
that only splitting and raised noise can meet it. Once they have, its sets are let in. With
`--for-good` tuning never lets them in, and splitting must supply it or the status object.
"""

import collections

import common
import numpy as np

from rarejax import auto, coding
from rarejax.runner import Budget

WRONG = 4.0  # Joint standard errors.


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("code", nargs="?", default="neal:1000")
    flags.add_argument("--ebn0", type=float, default=5.0)
    flags.add_argument("--iterations", type=int, default=50)
    flags.add_argument("--runs", type=int, default=20)
    flags.add_argument("--max-frames", type=float, default=2e6)
    flags.add_argument("--for-good", action="store_true")
    args = common.start(flags)
    code = coding.load_code("hamming:7" if args.quick else args.code)
    options = {"ebn0_db": 14 if args.quick else args.ebn0, "iterations": args.iterations}
    whole = coding.error_rate(args.seed, code, rel_error=0.1 if args.quick else 0.03, **options)
    patterns, shares = coding.find_patterns(args.seed, code, **options), collections.Counter()
    for pattern in patterns:
        shares[pattern.shape] += pattern.share or 0
    leading = max(shares, key=shares.get)
    withheld = [pattern.bits for pattern in patterns if pattern.shape == leading]
    members = np.zeros((code.n + 1, len(withheld)))
    for column, bits in enumerate(withheld):
        members[list(bits), column] = 1 / len(bits)
    print(whole.fer, leading, flush=True)

    def allowed(parts):
        pushed = np.where(parts.shifts < -0.5, parts.indices, code.n)
        return parts.select(np.flatnonzero([members[row].sum(0).max() <= 0.5 for row in pushed]))

    class Denied(coding.PatternFinder):
        tuning = met = False

        def find(self, *arguments):
            return allowed(super().find(*arguments))

        def find_near(self, *arguments):
            new = super().find_near(*arguments)
            self.met |= not self.tuning and len(allowed(new)) < len(new)
            return allowed(new) if self.tuning and not self.met else new

    class Deprived(auto.Auto):
        def tune(self, *arguments):
            self.finder.tuning = True
            fit = super().tune(*arguments)
            self.finder.tuning = False
            if self.finder.met and not args.for_good:
                return fit
            return type(fit)(allowed(fit.components), fit.variance)

    channel = coding.AWGN(coding.sigma_from_db(options["ebn0_db"], code.rate))
    decoder = coding.BeliefPropagation(code, iterations=args.iterations)
    event, finder = coding.DecodingFailure(code, decoder, channel), Denied(args.seed, code)
    rows = []
    for run in range(1 if args.quick else args.runs):
        finder = finder.at(event)
        finder.met = False
        with Budget(0.1, int(args.max_frames)) as budget:
            result = Deprived(event, finder).run(args.seed + 1 + run, budget)
        estimate, covered = result.estimate, result.tally.covered.value / whole.fer.value
        gap = estimate.log_value - whole.fer.log_value
        z = gap / np.hypot(estimate.rel_error, whole.fer.rel_error)
        row = {"ratio": np.exp(gap), "error": estimate.rel_error, "z": z, "frames": estimate.calls}
        rows.append({**row, "covered": covered, "status": estimate.status})
        print(rows[-1], flush=True)
    common.report(args, "withheld_class", rows)
    wrong = sum(row["status"] == "ok" and abs(row["z"]) > WRONG for row in rows)
    print(f"ok and wrong: {wrong};", dict(collections.Counter(row["status"] for row in rows)))


if __name__ == "__main__":
    main()
