"""`rarejax.probability` on random models that only pass or fail, and how small a region can hide.

Each model has two or three separate regions in a random orientation, and an exact probability. A
ball or a box is bounded. A fade fails where many inputs are all near 0, so more noise cures it. A
bounded region is drawn again if it is under the size that the manual says can hide.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import common
import numpy as np
import scipy.optimize
import scipy.stats
from scipy.special import ndtr, ndtri

import rarejax

_WRONG = 4  # Standard errors.
_SURELY_MET = 10  # Expected draws of the survey in a region, which then hides once in 22,000 runs.
_SURVEY = 2**18
_WIDEST = 2.2  # Of a bounded region across its own axis, so that it is apart from all others.


class Region(NamedTuple):
    name: str
    holds: Callable[[np.ndarray], np.ndarray]
    probability: float
    bounded: bool = False


def ball_mass(distance: float, radius: float, dim: int, level: np.ndarray | float = 1) -> float:
    return scipy.stats.ncx2.cdf((radius / level) ** 2, dim, (distance / level) ** 2)


def box_mass(distance: float, radius: float, dim: int, level: np.ndarray | float = 1) -> float:
    along = ndtr((radius - distance) / level) - ndtr((-radius - distance) / level)
    return along * (1 - 2 * ndtr(-radius / level)) ** (dim - 1)


def draws_in(mass: Callable[..., float], *shape: float) -> float:
    """The survey's expected draws in a region, whether its top level is low or high."""
    shares = np.linspace(0, 1, 41)
    return 0.85 * _SURVEY * min(np.mean(mass(*shape, top**shares)) for top in (2.2, 7))


def bounded(rng: np.random.Generator, axis: int, dim: int, wanted: float) -> Region | None:
    name, mass, order = [("ball", ball_mass, 2), ("box", box_mass, np.inf)][rng.integers(2)]
    radius = math.exp(rng.uniform(math.log(0.1), math.log(_WIDEST)))
    if mass(_WIDEST + radius, radius, dim) < wanted:
        return None
    distance = scipy.optimize.brentq(lambda c: mass(c, radius, dim) - wanted, _WIDEST, 12)
    if draws_in(mass, distance, radius, dim) < _SURELY_MET:
        return None
    centre = distance * np.eye(dim)[axis]
    return Region(name, lambda y: np.linalg.norm(y - centre, order, axis=1) < radius, wanted, True)


def unbounded(rng: np.random.Generator, axis: int, wanted: float) -> Region:
    if rng.random() < 0.6:
        return Region("tail", lambda y: y[:, axis] > -ndtri(wanted), wanted)
    low = -ndtri(wanted * 1.5)
    return Region("slab", lambda y: (y[:, axis] > low) & (y[:, axis] < -ndtri(wanted / 2)), wanted)


def problem(rng: np.random.Generator) -> tuple[int, list[Region], float]:
    """Region `i` lies along axis `i`. Unbounded ones are independent, and the rest apart."""
    dim, count = int(rng.choice([3, 4, 6, 8, 12, 25])), int(rng.integers(2, 4))
    masses = 10 ** (rng.uniform(-8, -4) + rng.uniform(-0.7, 0, count))
    regions, kinds = [], rng.random(count)
    for axis, (wanted, kind) in enumerate(zip(masses, kinds, strict=True)):
        tries = (bounded(rng, axis, dim, wanted) for _ in range(20 * (kind < 0.6)))
        regions.append(next(filter(None, tries), None) or unbounded(rng, axis, wanted))
    if dim >= 8 and rng.random() < 0.5:
        apart = [axis for axis, region in enumerate(regions[:-1]) if not region.bounded]
        axes = np.setdiff1d(np.arange(dim), apart)[:12]
        edge = scipy.stats.chi2.ppf(masses[-1], len(axes))
        regions[-1] = Region("fade", lambda y: np.sum(y[:, axes] ** 2, axis=1) < edge, masses[-1])
    free = 1 - math.prod(1 - each.probability for each in regions if not each.bounded)
    return dim, regions, free + sum(each.probability for each in regions if each.bounded)


def solved(seed: int, options: dict) -> dict:
    dim, regions, exact = problem(rng := np.random.default_rng(seed))
    rotation = scipy.stats.ortho_group.rvs(dim, random_state=rng)

    def margin(x: np.ndarray) -> np.ndarray:
        return np.where(np.any([each.holds(x @ rotation) for each in regions], axis=0), -1.0, 1.0)

    found = rarejax.probability(seed, margin, dim, batched=True, progress=False, **options)
    return {
        "seed": seed,
        "inputs": dim,
        "regions": " ".join(each.name for each in regions),
        "exact": exact,
        "ratio": found.value / exact,
        "errors off": (found.log_value - math.log(exact)) / found.rel_error,
        "covered": found.interval()[0] <= exact <= found.interval()[1],
        "calls": found.calls,
        "status": found.status,
    }


def smallest_ball(dim: int, wanted: float) -> float:
    """The radius of the smallest ball with this probability that the survey surely meets."""
    for radius in 0.01 * 1.03 ** np.arange(250):
        if ball_mass(0.0, radius, dim) > wanted:
            distance = scipy.optimize.brentq(
                lambda c, r=radius: ball_mass(c, r, dim) - wanted, 0, 40
            )
            if distance > radius and draws_in(ball_mass, distance, radius, dim) >= _SURELY_MET:
                return float(radius)
    return math.inf


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--problems", type=int, default=30)
    flags.add_argument("--method", default="auto")
    flags.add_argument("--max-calls", type=int)
    args = common.start(flags)
    count = 1 if args.quick else args.problems
    options = {"method": args.method, "max_calls": args.max_calls}
    rows = []
    for seed in range(args.seed * count, (args.seed + 1) * count):
        rows.append(solved(seed, options))
        print(rows[-1], flush=True)
    common.report(args, "pass_or_fail", rows)
    sound = [row["errors off"] for row in rows if row["status"] == "ok"]
    print(f"ok: {len(sound)} of {count}. Wrong among them: {np.sum(np.abs(sound) > _WRONG)}.")
    print(f"Covered: {sum(row['covered'] for row in rows)}.")
    print(f"Spread over error: {math.sqrt(np.sum(np.square(sound)) / max(len(sound), 1)):.2f}.")
    radii = [
        {"inputs": dim} | {f"{p:.0e}": smallest_ball(dim, p) for p in (1e-5, 1e-7, 1e-9)}
        for dim in ([2] if args.quick else [2, 3, 4, 6, 12])
    ]
    common.report(args, "smallest_ball", radii)


if __name__ == "__main__":
    main()
