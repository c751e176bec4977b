"""Two ways to tune the mixture of `auto`, from the same patterns and for the same number of frames.

Cross-entropy steps have a closed form; optax descends the second moment. The variance is that of
one draw over the squared rate, measured with fresh noise. Seconds include compilation.
"""

import dataclasses
import time

import common
import jax
import jax.random as jr

from rarejax import coding
from rarejax.auto import Auto
from rarejax.estimators import importance
from rarejax.proposals import tune
from rarejax.runner import Budget, WithKey, chunks, gather

BATCH = 512


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("code", nargs="?", default="tanner:155")
    flags.add_argument("--ebn0", type=float, default=7.0)
    flags.add_argument("--iterations", type=int, default=50)
    flags.add_argument("--frames", type=int, default=200_000, help="to measure each variance")
    args = common.start(flags)
    code = coding.load_code("spc:4" if args.quick else args.code)
    channel = coding.AWGN(coding.sigma_from_db(args.ebn0, code.rate))
    decoder = coding.BeliefPropagation(code, iterations=args.iterations)
    event = coding.DecodingFailure(code, decoder, channel)
    search_key, tune_key, key = jr.split(jr.key(args.seed), 3)
    finder = coding.PatternFinder(search_key, code, event)
    settings, frames = finder.settings(), args.frames
    if args.quick:
        settings, frames = dataclasses.replace(settings, capacity=16, tuning_draws=BATCH), BATCH
    method = Auto(event, finder, settings)
    parts = method.find(search_key, Budget(1.0)).heaviest(settings.capacity).by_width()
    start = parts.mixture(len(parts), settings.exploiting)

    def in_closed_form():
        better = method.tune(tune_key, parts, Budget(1.0)).components
        return better.mixture(len(better), settings.exploiting)

    def by_optax():
        steps = settings.tuning_steps * settings.tuning_draws // BATCH
        return tune(tune_key, event, start, steps=steps, batch_size=BATCH)[0]

    rows = []
    for name, tuner in {
        "none": lambda: start,
        "closed form": in_closed_form,
        "optax": by_optax,
    }.items():
        began = time.perf_counter()
        proposal = jax.block_until_ready(tuner())
        seconds = time.perf_counter() - began
        stream = chunks(key, WithKey(importance, event, proposal, BATCH))
        result = gather(stream, Budget(0, frames))
        row = {"tuning": name, "FER": result.value, "error": result.rel_error}
        row |= {"variance": result.rel_error**2 * result.calls, "status": result.status}
        rows.append({**row, "seconds": seconds})
        print(rows[-1], flush=True)
    common.report(args, "mixture_tuning", rows)


if __name__ == "__main__":
    main()
