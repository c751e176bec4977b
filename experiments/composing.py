"""Whether the status is honest on models of a user's own, and whether its advice helps.

weights  coverage of the `ok` runs, for lognormal weights and for an Ising chain
finches  Darwin's finch tables, with the default resampling and with what `explain` advises
pilot    coverage of LIS on a pilot's ladder as it is, on Neal's generalized normal paths
"""

import math

import common
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax

from rarejax import core, estimators, kernels
from rarejax.runner import tune_ladder

# Of the 13 × 17 table of species and islands (Chen, Diaconis, Holmes and Liu, 2005).
SPECIES = np.array([14, 13, 14, 10, 12, 2, 10, 1, 10, 11, 6, 2, 17])
ISLANDS = np.sort([4, 4, 11, 10, 10, 8, 9, 10, 8, 9, 3, 10, 4, 7, 9, 3, 3])[::-1]
TABLES = 6.715e16


def coverage(runs, log_exact):
    low, high = runs.log_interval(0.95)
    ok, covers = runs.status == "ok", (low <= log_exact) & (log_exact <= high)
    return {
        "runs": len(runs),
        "cover": covers.sum(),
        "ok": ok.sum(),
        "ok and cover": (ok & covers).sum(),
    }


def lognormal(spread, key, particle, step):
    return particle, spread * jr.normal(key) - spread**2 / 2


def spins(coupling, key, spin, step):
    new = jr.rademacher(key, ()).astype(float)
    return new, coupling * spin * new + math.log(2)


@eqx.filter_jit
def grown(keys, extend, steps, **options):
    def run(key):
        return estimators.sequential_importance(key, jnp.ones(()), extend, steps, **options)

    return jax.vmap(run)(keys)


def weights(args):
    keys, rows = jr.split(jr.key(args.seed), 4 if args.quick else 200), []
    never = {"num_particles": 256, "resample_below": None}
    small = {"num_particles": 16}
    designs = {
        "16 × 256, 1 step": (1, never, np.arange(0.5, 4.1, 0.25)),
        "256 × 1, 1 step": (
            1,
            {**never, "num_particles": 1, "num_replicas": 256},
            np.arange(0.5, 4.1, 0.25),
        ),
        "16 × 256, 4 steps, resampled": (4, {"num_particles": 256}, np.arange(0.5, 4.1, 0.25)),
        "16 × 16, 40 steps, resampled": (40, small, np.arange(0.2, 1.3, 0.1)),
    }
    for name, (steps, options, spreads) in list(designs.items())[: 1 if args.quick else None]:
        for spread in spreads[: 1 if args.quick else None]:
            runs = grown(keys, eqx.Partial(lognormal, jnp.float32(spread)), steps, **options)
            rows.append({"model": f"lognormal, {name}", "σ or J": spread, **coverage(runs, 0.0)})
    for coupling in () if args.quick else (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5):
        runs = grown(keys, eqx.Partial(spins, jnp.float32(coupling)), 60, **never)
        exact = 60 * math.log(2 * math.cosh(coupling))
        rows.append({"model": "Ising chain", "σ or J": coupling, **coverage(runs, exact)})
    common.report(args, "composing_weights", rows)


def island(key, left, step):
    """Fill one column by conditional Poisson sampling. `left` is what each row still needs."""
    columns, ones = len(ISLANDS) - step, jnp.asarray(ISLANDS)[step]
    chances = jnp.clip(left / columns, 0, 1)

    def ways(later, chance):  # The chance of each number of ones in this row and those below.
        return (1 - chance) * later + chance * jnp.append(0, later[:-1]), later

    first, later = lax.scan(ways, jnp.zeros(len(SPECIES) + 1).at[0].set(1), chances, reverse=True)

    def cell(needed, inputs):
        chance, later, uniform = inputs
        one, zero = chance * later[needed - 1] * (needed > 0), (1 - chance) * later[needed]
        filled = uniform * (one + zero) < one
        return needed - filled, filled

    _, filled = lax.scan(cell, ones, (chances, later, jr.uniform(key, chances.shape)))
    log_chance = jnp.sum(jnp.log(jnp.where(filled, chances, 1 - chances))) - jnp.log(first[ones])
    return left - filled, jnp.where(first[ones] > 0, -log_chance, -jnp.inf)


def finches(args):
    keys, rows = jr.split(jr.key(args.seed), 40), []
    for below in (0.5, None):

        def run(key, below=below):
            return estimators.sequential_importance(
                key, SPECIES, island, len(ISLANDS), num_particles=256, resample_below=below
            )

        runs = jax.vmap(run)(keys)
        advised = sum("resample_below=None" in one.explain() for one in runs)
        figures = {"median error": np.median(runs.rel_error), "told not to resample": advised}
        rows.append({"resample_below": str(below), **figures, **coverage(runs, math.log(TABLES))})
    common.report(args, "composing_finches", rows)


class GeneralizedNormal(core.AbstractPath):
    """exp(-|(x - eta t) / s^eta|^q) in each coordinate (Neal, 2005). The ratio is s for each."""

    q: jax.Array = eqx.field(converter=jnp.float32)
    t: jax.Array = eqx.field(converter=jnp.float32)
    s: jax.Array = eqx.field(converter=jnp.float32)
    dim: int = eqx.field(static=True)
    start, end, nested, smooth, gaussian = 0.0, 1.0, False, True, False

    def sample(self, key):
        sign_key, key = jr.split(key)
        size = jnp.exp(jr.loggamma(key, 1 / self.q, (self.dim,)) / self.q)
        return jr.rademacher(sign_key, (self.dim,)) * size

    def evaluate(self, x, eta):
        return core.Point.of(x, 0.0, -jnp.sum(jnp.abs((x - eta * self.t) / self.s**eta) ** self.q))


def pilot(args):
    kernel, rows = kernels.RandomWalk(1.0), []
    for q, t, s, dim in [(2, 0, 0.05, 1), (30, 4, 1, 1), (10, 2, 0.3, 1), (10, 2, 0.3, 3)]:
        path, runs = GeneralizedNormal(q, t, s, dim), []
        for seed in range(100):
            pilot_key, key = jr.split(jr.fold_in(jr.key(args.seed), seed))
            ladder = tune_ladder(pilot_key, path, kernel).ladder
            runs.append(estimators.linked_importance(key, path, kernel, ladder))
        runs = jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(runs))
        spread = np.std(runs.log_value) / np.sqrt(np.mean(runs.rel_error**2))
        figures = {
            "error": np.median(runs.rel_error),
            "spread / error": spread,
            "calls": np.median(runs.calls),
        }
        rows.append(
            {"q": q, "t": t, "s": s, "dim": dim, **figures, **coverage(runs, dim * math.log(s))}
        )
    common.report(args, "composing_pilot", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (weights, finches, pilot)}
    flags = common.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=parts, help="run only these parts")
    args = common.start(flags)
    for name in args.only or (["weights"] if args.quick else parts):
        parts[name](args)
