"""The cases in MacKay's chapter on Monte Carlo methods, each beside its exact answer."""

import itertools
import math

import common
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import scipy.special
from jax.scipy import stats
from jax.tree_util import Partial

from rarejax.core.ladder import Ladder
from rarejax.core.noise import normal
from rarejax.core.tempering import Tempering
from rarejax.estimators.bridge_sampling import parallel_tempering
from rarejax.estimators.samples import importance_samples, rejection_samples
from rarejax.kernels import DiscreteGibbs, MetropolisHastings, Sweep, sample_chain

SIDE = 4


def log_normal(x, width=1.0):
    return jnp.sum(stats.norm.logpdf(x, scale=width))


def sample_normal(width, zeros, key):
    return width * normal(key, zeros.shape)


def gaussian(width, dim=1):
    """A sampler and its log density. A new width does not recompile."""
    width = jnp.asarray(width, float)
    return Partial(sample_normal, width, jnp.zeros(dim)), Partial(log_normal, width=width)


def samplers(key, axis, quick):
    """The mean of a skewed density, by a Gaussian sampler and by a Cauchy one."""
    count, rows = 10_000 if quick else 1_000_000, []
    cauchy = (lambda key: jr.cauchy(key, (1,)), lambda x: stats.cauchy.logpdf(x).sum())
    for name, pair in {"Gaussian": gaussian(1.0), "Cauchy": cauchy}.items():
        found = importance_samples(
            key, lambda x: jnp.sum(-x / 2 - jnp.exp(-x / 2)), *pair, num_samples=count
        )
        mean, error = found.expectation(jnp.sum)
        weights = np.exp(np.float64(found.log_weights))
        running = np.cumsum(weights * np.asarray(found.positions)[:, 0]) / np.cumsum(weights)
        axis.semilogx(np.arange(10, count), running[10:], label=name)
        row = {"sampler": name, "mean": mean, "error": error, "exact": 2 * np.euler_gamma}
        rows.append(row | {"pareto k": found.pareto_k, "status": found.estimate.status})
    axis.axhline(2 * np.euler_gamma, color="black", linewidth=0.6)
    axis.set(xlabel="samples", ylabel="running mean", ylim=(-0.5, 2.5))
    axis.legend()
    return rows


def weights(key, axis, quick):
    """A hundred Gaussian draws for a uniform ball that holds them all, in 1000 dimensions."""

    def ball(x):
        return jnp.where(jnp.sum(x**2) < 40**2, 0.0, -jnp.inf)

    pair, spreads, flagged = gaussian(1.0, 1000), [], 0
    for one in jr.split(key, 10 if quick else 200):
        found = importance_samples(one, ball, *pair, num_samples=100)
        logs = np.asarray(found.log_weights) / math.log(10)
        spreads.append(logs.max() - np.median(logs))
        flagged += found.estimate.status != "ok"
    rule = math.sqrt(2000) / math.log(10)
    axis.hist(spreads, 20)
    axis.axvline(rule, color="black")
    axis.set(xlabel="log10 of largest / median weight", ylabel="runs")
    row = {"log10 largest / median": np.median(spreads), "rule of thumb": rule}
    return [row | {"runs": len(spreads), "flagged": flagged}]


def variance(key, axis, quick):
    """N(0, 1) by a Gaussian sampler, whose weights have infinite variance below width 0.707."""
    count, repeats = (10_000, 2) if quick else (100_000, 40)
    rows = []
    for width in (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 1.0, 1.5):
        runs = [
            importance_samples(one, log_normal, *gaussian(width), num_samples=count)
            for one in jr.split(key, repeats)
        ]
        shapes = [run.pareto_k for run in runs]
        exact = width**2 / math.sqrt(2 * width**2 - 1) - 1 if 2 * width**2 > 1 else math.inf
        axis.plot([width] * repeats, shapes, "_", color="C0")
        rows.append(
            {
                "width": width,
                "median estimate": np.median([run.estimate.value for run in runs]),
                "variance seen": np.median([run.estimate.moments[0] for run in runs]),
                "exact variance": "infinite" if exact == math.inf else exact,
                "pareto k": np.median(shapes),
                "runs": repeats,
                "flagged": sum(run.estimate.status == "heavy_tail" for run in runs),
            }
        )
    grid = np.linspace(0.1, 1, 50)
    axis.plot(grid, 1 - grid**2, color="black", linewidth=0.6)
    axis.set(xlabel="sampler's width", ylabel="Pareto k", xlim=(0, 1.05), ylim=(-0.1, 1.2))
    return rows


def rejection(key, axis, quick):
    """N(0, I) by rejection from a Gaussian 1 % wider."""
    rows, count = [], 20_000
    for dim, batches in [(10, 1)] if quick else [(10, 1), (100, 1), (1000, 25)]:
        log_bound, pair, accepted = dim * math.log(1.01), gaussian(1.01, dim), 0
        for one in jr.split(key, batches):
            found = rejection_samples(one, log_normal, *pair, log_bound, num_samples=count)
            accepted += int(found.estimate.survivors)
        total = count * batches
        expected = total / math.exp(log_bound)
        rows.append(
            {"dimensions": dim, "proposals": total, "accepted": accepted, "expected": expected}
        )
        axis.semilogy(dim, accepted / total, "o", color="C0")
    axis.semilogy([0, 1000], [1, 1.01**-1000], color="black", linewidth=0.6)
    axis.set(xlabel="dimensions", ylabel="acceptance")
    return rows


def walk(key, axis, quick):
    """Metropolis with steps of one on 21 equally likely states, from the middle."""
    kernel = MetropolisHastings(lambda key, x: x + jr.rademacher(key, ()))
    count = 50 if quick else 2000

    def log_density(x):
        return jnp.where((x >= 0) & (x <= 20), 0.0, -jnp.inf)

    chains = sample_chain(key, log_density, kernel, jnp.full(count, 10), num_draws=6000)
    states = np.asarray(chains.positions)
    times = np.stack([np.argmax(states == end, axis=1) + 1 for end in (0, 20)])
    axis.plot(states[0, :600], linewidth=0.8)
    axis.set(xlabel="step", ylabel="state")
    # Crossing from one end takes 2 + 4 + ... + 40 steps, as half the proposals there fail.
    cases = (("one end", times.min(0), 100), ("both ends", times.max(0), 100 + 420))
    return [
        {"reaches": name, "mean steps": t.mean(), "error": t.std() / count**0.5, "exact": exact}
        for name, t, exact in cases
    ]


def alignment(spins):
    """Minus the energy of a periodic Ising grid."""
    return sum(jnp.sum(spins * jnp.roll(spins, 1, axis)) for axis in (0, 1))


def ising(key, axis, quick):
    """The entropy of a 4 × 4 Ising model, log Z + E / T, against enumeration."""
    betas, shape = np.linspace(0, 1, 11), (SIDE, SIDE)
    path = Tempering(lambda key: jr.rademacher(key, shape), lambda _: 0.0, alignment)
    kernel, steps = Sweep(DiscreteGibbs([-1, 1])), 50 if quick else 1000
    ratio_key, chain_key = jr.split(key)
    found = parallel_tempering(ratio_key, path, kernel, Ladder(betas, steps))
    every = np.array(list(itertools.product([-1, 1], repeat=SIDE**2))).reshape(-1, *shape)
    alignments = np.float64(jax.jit(jax.vmap(alignment))(every))
    starts, rows = jnp.ones((16, *shape), int), []
    for i in range(1, len(betas)):
        stage = path.at(betas[i])
        chains = sample_chain(
            jr.fold_in(chain_key, i), stage, kernel, starts, num_draws=steps, burn_in=50
        )
        nats = found.details.log_constants[i] - float(chains.log_density.mean())
        exact = scipy.special.entr(scipy.special.softmax(betas[i] * alignments)).sum()
        row = {"temperature": 1 / betas[i], "bits": SIDE**2 + nats / math.log(2)}
        rows.append(row | {"exact bits": exact / math.log(2), "status": found.status})
    for column, style in (("exact bits", "k-"), ("bits", "o")):
        axis.plot(1 / betas[1:], [row[column] for row in rows], style, linewidth=0.6)
    axis.set(xlabel="temperature", ylabel="entropy (bits)")
    return rows


CASES = {case.__name__: case for case in (samplers, weights, variance, rejection, walk, ising)}


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--cases", nargs="+", choices=CASES, help="default: all; two if --quick")
    args = common.start(flags)
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    chosen = args.cases or (["variance", "walk"] if args.quick else CASES)
    for i, ((name, case), axis) in enumerate(zip(CASES.items(), axes.flat, strict=True)):
        axis.set(title=name, visible=name in chosen)
        if name in chosen:
            rows = case(jr.fold_in(jr.key(args.seed), i), axis, args.quick)
            common.report(args, f"mackay_{name}", rows)
    common.save(args, "mackay", figure)


if __name__ == "__main__":
    main()
