"""Every estimator of a ratio of normalizing constants, at equal cost, on three families.

smooth: a Gaussian tempered towards two unequal, skewed humps in 4 dimensions.
nested: half-spaces that close in on a tail of probability 3e-7 in 4 dimensions.
not nested: a shrinking interval that slides along a line, under a Gaussian.

Each method gets the same stages and kernel, and its length is scaled to the same number of calls.
"""

import functools
import math
import time

import common
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
import scipy.stats

from rarejax.core.cost import Cost
from rarejax.core.event import LimitState
from rarejax.core.event_paths import ScoreLevels
from rarejax.core.ladder import Ladder
from rarejax.core.path import AbstractPath, Point
from rarejax.core.tempering import Tempering
from rarejax.estimators.bridge_sampling import bridge_sampling, parallel_tempering
from rarejax.estimators.linked import bridged_linked_importance, linked_importance
from rarejax.estimators.multilayer import multilayer_importance
from rarejax.estimators.particles import annealed_importance, sequential_monte_carlo
from rarejax.estimators.thermodynamic import thermodynamic_integration
from rarejax.estimators.umbrella import multicanonical, simulated_tempering
from rarejax.kernels import CrankNicolson

STAGES, CALLS, DRAWS = 10, 200_000, 64
KERNEL = CrankNicolson(0.4, spread=2.5)
NORMAL = scipy.stats.norm


class Sliding(AbstractPath):
    """N(0, 1) on an interval that moves from [-1, 1] to [2, 3]."""

    start = 0.0
    end = 1.0
    nested = False
    smooth = False
    gaussian = True

    def sample(self, key):
        return jr.truncated_normal(key, -1, 1, (1,))

    def evaluate(self, position, eta):
        inside = (position[0] > 3 * eta - 1) & (position[0] < 2 * eta + 1)
        return Point.of(position, -(position[0] ** 2) / 2, jnp.where(inside, 0, -jnp.inf))

    def move(self, point, eta):
        moved = self.evaluate(point.position, eta)
        return Point(moved.position, moved.log_base, moved.log_factor, Cost.of(0))


def hump(x, centre):
    return -jnp.logaddexp(-6 * (x - centre), 3 * (x - centre))


def smooth():
    centres, grid = (0.9, -0.6), np.linspace(-8, 8, 8001)
    curves = [np.exp(np.float64(hump(grid, centre))) * NORMAL.pdf(grid) for centre in centres]
    masses = np.array([scipy.integrate.simpson(curve, x=grid) ** 4 for curve in curves])

    def draw(rng):
        picks = rng.choice(2, DRAWS, p=masses / masses.sum())
        return np.array([rng.choice(grid, 4, p=curves[i] / curves[i].sum()) for i in picks])

    path = Tempering.from_gaussian(lambda x: jnp.logaddexp(*(hump(x, c).sum() for c in centres)), 4)
    return path, np.linspace(0, 1, STAGES) ** 2, math.log(masses.sum()), draw


def nested():
    def draw(rng):
        tail = scipy.stats.truncnorm(5, np.inf).rvs(DRAWS, random_state=rng)
        return np.column_stack([tail, rng.normal(size=(DRAWS, 3))])

    levels = NORMAL.isf(np.exp(np.linspace(0, NORMAL.logsf(5), STAGES))) - 5
    levels[-1] = 0
    return ScoreLevels(LimitState(lambda x: 5 - x[0], 4)), levels, NORMAL.logsf(5), draw


def not_nested():
    def draw(rng):
        return scipy.stats.truncnorm(2, 3).rvs((DRAWS, 1), random_state=rng)

    exact = math.log((NORMAL.cdf(3) - NORMAL.cdf(2)) / (NORMAL.cdf(1) - NORMAL.cdf(-1)))
    return Sliding(), np.linspace(0, 1, STAGES), exact, draw


METHODS = {
    "AIS": functools.partial(annealed_importance, num_replicas=4096),
    "SMC": sequential_monte_carlo,
    "LIS": linked_importance,
    "bridged LIS": bridged_linked_importance,
    "multilayer": multilayer_importance,
    "geometric bridge": functools.partial(bridge_sampling, bridge="geometric"),
    "optimal bridge": bridge_sampling,
    "thermodynamic": thermodynamic_integration,
    "parallel tempering": parallel_tempering,
    "simulated tempering": simulated_tempering,
    "multicanonical": multicanonical,
}


def compare(name, family, seed, repeats):
    path, etas, exact, draw = family
    rng = np.random.default_rng(seed)

    def run(i, steps):
        draws = [jnp.asarray(draw(rng))] if name == "bridged LIS" else []
        key = jr.fold_in(jr.key(seed), i)
        return METHODS[name](key, path, KERNEL, Ladder(etas, steps), *draws).on_host()

    try:
        steps = round(100 * CALLS / run(repeats, 100).calls)
    except ValueError:
        return {"status": "refused"}, []
    began = time.perf_counter()
    runs = [run(i, steps) for i in range(repeats)]
    seconds = (time.perf_counter() - began) / repeats
    ratios = np.exp([run.log_value - exact for run in runs])
    statuses = [run.status for run in runs]
    usual = max(statuses, key=statuses.count)
    return {
        "calls": round(np.mean([run.calls for run in runs])),
        "mean / exact": ratios.mean(),
        "relative RMSE": np.sqrt(np.mean((ratios - 1) ** 2)),
        "covered": sum(low <= exact <= high for low, high in (r.log_interval() for r in runs)),
        "status": f"{usual} ({statuses.count(usual)})",
        "seconds": seconds,
    }, ratios


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--repeats", type=int, default=40, help="runs of each method")
    args = common.start(flags)
    families = {"smooth": smooth, "nested": nested, "not nested": not_nested}
    names = ["AIS", "LIS"] if args.quick else list(METHODS)
    figure, axes = plt.subplots(1, 3, figsize=(11, 4), sharey=True)
    rows = []
    for (title, build), axis in zip(families.items(), axes, strict=True):
        if args.quick and title != "not nested":
            continue
        family = build()
        for place, name in enumerate(names):
            row, ratios = compare(name, family, args.seed, 3 if args.quick else args.repeats)
            rows.append({"family": title, "method": name, **row})
            axis.plot(ratios, np.full(len(ratios), -place), "|", color="C0")
            if row["status"] == "refused":
                axis.text(1.03, -place, "refused", va="center", color="grey")
        axis.axvline(1, color="black", linewidth=0.6)
        axis.set(title=title, xlabel="estimate / exact", xlim=(-0.05, 2))
        axis.set_yticks(-np.arange(len(names)), names)
    columns = ["family", "method", "calls", "mean / exact", "relative RMSE", "covered", "status"]
    common.report(args, "ratio_estimators", [dict.fromkeys(columns) | row for row in rows])
    common.save(args, "ratio_estimators", figure)


if __name__ == "__main__":
    main()
