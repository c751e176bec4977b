"""Ways to tune the mixture of `auto`, all from the search's first guess.

"closed form" is its cross-entropy steps, and "then gradient" what `--tune gradient` adds to them.
"one step more" spends those added frames on the closed form instead. "tune alone" is
`proposals.tune` with the closed form's frames. The variance is that of one covered draw over the
squared rate. It is measured on fresh noise, under one cap for each code.
"""

import dataclasses
import statistics

import common
import jax.random as jr

from rarejax import coding
from rarejax.auto import Auto
from rarejax.auto.fitting import with_gradient
from rarejax.auto.gradient import finished
from rarejax.core import Estimate
from rarejax.proposals import tune
from rarejax.runner import Budget
from rarejax.runner.draws import draws

STEPS = 200  # Of `tune`.


def compare(case: str, seed: int, frames: int, quick: bool) -> list[dict]:
    name, ebn0_db, iterations = case.rsplit(",", 2)
    code = coding.load_code(name)
    channel = coding.AWGN(coding.sigma_from_db(float(ebn0_db), code.rate))
    decoder = coding.BeliefPropagation(code, iterations=int(iterations))
    event = coding.DecodingFailure(code, decoder, channel)
    search_key, fit_key, finish_key, key = jr.split(jr.key(seed), 4)
    finder = coding.PatternFinder(search_key, code, event)
    settings = with_gradient(finder.settings(), False)
    if quick:
        settings = dataclasses.replace(settings, capacity=16, tuning_draws=settings.batch)
    method, rows = Auto(event, finder, settings), []
    first = method.find(search_key, Budget(1.0)).heaviest(settings.capacity).by_width()
    fit = method.tune(fit_key, first, closed := Budget(1.0))

    def measure(tuning: str, mixture, spent: int) -> None:
        stream = draws(key, method.evaluator, mixture, 0, -(-frames // settings.batch))
        covered = Estimate.pool([batch.estimate(method.cap(fit)) for batch in stream])
        row = {"code": code.name, "dB": float(ebn0_db), "tuning": tuning, "frames": spent}
        row |= {"variance": covered.moments[0], "covered rate": covered.value}
        rows.append(row | {"error": covered.rel_error})
        print(rows[-1], flush=True)

    def mixture_of(parts):
        return parts.mixture(settings.capacity, settings.exploiting)

    measure("none", mixture_of(first), 0)
    measure("closed form", mixture_of(fit.components), closed.calls)
    parts = finished(finish_key, method.evaluator, fit.components, settings, added := Budget(1.0))
    measure("then gradient", mixture_of(parts), closed.calls + added.calls)
    longer = dataclasses.replace(settings, tuning_steps=1, tuning_draws=added.calls)
    parts = Auto(event, finder, longer).tune(finish_key, fit.components, Budget(1.0)).components
    measure("one step more", mixture_of(parts), closed.calls + added.calls)
    if not quick:  # It compiles the decoder again.
        start, size = first.mixture(len(first), settings.exploiting), closed.calls // STEPS
        tuned, history = tune(fit_key, event, start, steps=STEPS, batch_size=size, keep=0)
        measure("tune alone", tuned, int(history.cost.calls))
    return rows


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("cases", nargs="*", default=["tanner:155,7,50"], help="CODE,dB,ITERATIONS")
    flags.add_argument("--frames", type=int, default=100_000, help="to measure each variance")
    args = common.start(flags)
    cases, frames = (["spc:4,10,5"], 512) if args.quick else (args.cases, args.frames)
    rows = [row for case in cases for row in compare(case, args.seed, frames, args.quick)]
    common.report(args, "mixture_tuning", rows)
    before, after = (
        statistics.geometric_mean(row["variance"] for row in rows if row["tuning"] == tuning)
        for tuning in ("closed form", "then gradient")
    )
    print(f"\nGradient steps cut the variance {before / after:.2f} times in geometric mean.")


if __name__ == "__main__":
    main()
