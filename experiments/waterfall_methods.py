"""The cost of each method in the waterfall of a long code, where no pattern matters.

The cost is the squared relative error times the decoder iterations, so less is better. Counting's
follows from the rate and from the iterations of an ordinary frame. A tilt shifts and widens the
noise of all bits, by the cross-entropy method, with one shift and width for each degree of bit.
"""

import math
import time

import common
import numpy as np

from rarejax import Estimate, coding
from rarejax.runner import Budget
from rarejax.runner.evaluator import Evaluator

BATCH, STEP_DRAWS, STEPS = 128, 1024, 3


def tilted(rng, evaluator: Evaluator, code: coding.Code, frames: int) -> Estimate:
    classes = np.unique(np.bincount(code.matrix.indices, minlength=code.n), return_inverse=True)[1]
    classes[code.punctured] = classes[code.shortened] = unsent = classes.max() + 1
    sizes = np.maximum(np.bincount(classes, minlength=unsent + 1), 1)
    budget, sent = Budget(1), np.arange(unsent + 1) < unsent
    shift, width = -3 / math.sqrt(code.n) * sent, 1 + 2 / math.sqrt(code.n) * sent

    def batch() -> tuple[np.ndarray, np.ndarray]:
        normals = rng.standard_normal((BATCH, code.n), np.float32)
        noise = shift[classes] + width[classes] * normals
        logs = np.sum(normals**2 - noise**2, axis=1) / 2 + np.log(width) @ sizes
        return noise, np.where(evaluator.at(noise, budget).failed, logs, -np.inf)

    for _ in range(STEPS):
        batches = [batch() for _ in range(STEP_DRAWS // BATCH)]
        noise, logs = map(np.concatenate, zip(*batches, strict=True))
        if (failures := np.isfinite(logs).sum()) < 10:
            shift, width = 1.3 * shift, 1 + 1.3 * (width - 1)
            continue
        weights = np.exp(np.minimum(logs - np.sort(logs)[-math.isqrt(failures)], 0))
        mean, square = (
            np.bincount(classes, weights @ x, unsent + 1) / sizes / weights.sum()
            for x in (noise, noise**2)
        )
        shift, width = mean * sent, np.where(sent & (square > 0), np.sqrt(square - mean**2), 1)
    logs = np.concatenate([batch()[1] for _ in range(-(-frames // BATCH))])
    return Estimate.from_replicas(logs, calls=budget.calls, work=budget.work)


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("code", nargs="?", default="nr:2048:6156")
    flags.add_argument("--ebn0", type=float, default=1.3)
    flags.add_argument("--iterations", type=int, default=20)
    flags.add_argument("--schedule", default="flooding")
    flags.add_argument("--frames", type=float, default=2.5e5, help="the limit for each method")
    flags.add_argument("--methods", nargs="+", default=["tilt", "auto", "splitting", "smc"])
    args, rows = common.start(flags), []
    code = coding.load_code("hamming:7" if args.quick else args.code)
    decoder = {"iterations": args.iterations, "schedule": args.schedule}
    channel = coding.AWGN(coding.sigma_from_db(args.ebn0, code.rate))
    event = coding.DecodingFailure(code, coding.BeliefPropagation(code, **decoder), channel)
    evaluator, rng = Evaluator(event, BATCH), np.random.default_rng(args.seed)
    ordinary = evaluator.at(rng.standard_normal((BATCH, code.n)), Budget(1)).cost.work.mean()
    for method in ["tilt"] if args.quick else args.methods:
        began, frames = time.process_time(), 1024 if args.quick else int(args.frames)
        if method == "tilt":
            fer = tilted(rng, evaluator, code, frames)
        else:
            options = {"ebn0_db": args.ebn0, "method": method, "max_frames": frames}
            fer = coding.error_rate(args.seed, code, **options, **decoder).fer
        row = {"method": method, "FER": fer.value, "error": fer.rel_error, "status": fer.status}
        row |= {"frames": fer.calls, "cost": fer.rel_error**2 * fer.work}
        row["cost of counting"] = ordinary / fer.value if fer.value else None
        rows.append(row | {"CPU seconds": time.process_time() - began})
        print(rows[-1], flush=True)
    common.report(args, "waterfall_methods", rows)


if __name__ == "__main__":
    main()
