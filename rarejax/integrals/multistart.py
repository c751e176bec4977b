"""Multistart ascent: look for a density's peaks, from starts at every scale."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats

from .envelope import Points
from .target import Target

_STARTS = 512  # In a round. A basin that draws 1 % of them is missed once in 170 rounds.
_FEWEST_STARTS = 128  # Where a gradient costs a call for each dimension, and calls allow.
_CALLS_PER_START = 400  # Of the limit, so that the search leaves most of it to what follows.
_DRAWS = 16  # Rounds of starts that may be drawn to find enough inside the support.
_MOST_SWEPT, _SWEPT_SHARE = 2**20, 0.6  # Further points if none was, and their share of a limit.
_SWEPT_AT_ONCE = 4096
_ASCENT_STEPS = 120  # Steps can grow or shrink by twelve orders of magnitude, and still converge.
_WINDOW = 8  # A climb has converged if this many steps did not lengthen and gained less than...
_LEAST_GAIN = 0.02  # ...this in log density, which is nothing beside a mode's own range of 1.
_SNAPSHOTS = (0, 8, 16, 32)  # Steps whose points are kept: they cross wide modes on the way up.
SHORTEST = 16.0**-18  # Of the 32 lengths, 16 times apart, that probe a peak's width.
_DIFFERENCE = 1e-3  # A finite difference's length over the step's: only its sign is needed.


@dataclasses.dataclass(frozen=True)
class Climbs:
    points: Points
    values: np.ndarray
    converged: np.ndarray

    @staticmethod
    def join(parts: list["Climbs"]) -> "Climbs":
        columns = zip(*((p.points, p.values, p.converged) for p in parts), strict=True)
        return Climbs(*map(np.concatenate, columns))


class Multistart:
    def __init__(self, target: Target):
        self.target, self.rng, self.dim = target, target.rng, target.dim
        self.trail: list[Climbs] = []  # Points passed on the way up.
        price = 1 if target.differentiable else 1 + self.dim
        wanted = min(max(2 * _STARTS // price, _FEWEST_STARTS), _STARTS)
        self.count = int(max(min(wanted, target.budget.calls_left / _CALLS_PER_START / price), 16))

    def evaluate(self, points: Points) -> tuple[np.ndarray, Points]:
        """Log densities, and gradients if the function has them."""
        values, slopes = self.target.evaluate(points)
        defined = values < np.inf
        if not defined.all():
            self.target.note_undefined(points[~defined])
        return np.where(defined, values, -np.inf).astype(np.float64), np.nan_to_num(slopes)

    def blind_starts(self, count: int) -> Points:
        """All round the origin at many radii, in one orthant, on the diagonal and on the axes.

        In many dimensions a random direction is never near the diagonal or an axis, which is where
        bounded supports and the modes of exchangeable coordinates tend to be. Axes with a prior or
        bounds are drawn from those, a quarter of the time twice as widely.
        """
        rng, column = self.rng, (count, 1)
        radii = 10 ** np.clip(rng.normal(0.5, 1.3, column), -6, 6)
        signs = rng.choice([-1.0, 1.0], column)
        noise, kind = rng.normal(size=(count, self.dim)), rng.integers(8, size=column)
        axes = np.arange(self.dim) == rng.integers(self.dim, size=column)
        blur = noise * 10 ** rng.uniform(-4, -1, column)
        shapes = [signs * np.abs(noise), signs + blur, signs * axes + blur]
        directions = np.select([kind == 0, kind <= 2, kind == 3], shapes, noise)
        prior = np.where(kind == 1, (signs + blur) * np.abs(noise[:, :1]), noise * (1 + (kind > 5)))
        free, coordinates = radii * directions, self.target.coordinates
        kinds = [coordinates.normal_axes, coordinates.log_axes]
        return np.select(kinds, [prior, np.log(np.abs(free))], free)

    def informed_starts(self, count: int, samples: Points) -> Points:
        """Where modes tend to lie, given samples of the known ones.

        These are their mirror images and permutations, as in label switching; sums `a + b - c`,
        which continue a lattice (Storn and Price, 1997); and hops of all sizes (Wales and Doye,
        1997).
        """
        rng, column = self.rng, (count, 1)
        a, b, c = samples[rng.integers(len(samples), size=(3, count))]
        kind = rng.integers(8, size=column)
        hop = rng.normal(size=a.shape) * samples.std(0) * 10 ** rng.uniform(0, 1.5, column)
        box = rng.uniform(-0.25, 1.25, a.shape) * np.ptp(samples, axis=0) + samples.min(0)
        images = [-a, a * rng.choice([-1, 1], a.shape), rng.permuted(a, axis=1), a + b - c, box]
        return np.select([kind == i for i in range(len(images))], images, a + hop)

    def starts(self, hints: Points, samples: Points) -> Points:
        """The hints, and `count` points of positive density if so many can be found."""
        found = []
        for _ in range(_DRAWS * _STARTS // self.count):
            informed = self.count // 2 if len(samples) else 0
            points = self.blind_starts(self.count - informed)
            if informed:
                points = self.rng.permutation([*points, *self.informed_starts(informed, samples)])
            found.append(points[self.evaluate(points)[0] > -np.inf])
            if sum(map(len, found)) >= self.count:
                break
            if any(map(len, found)) and len(found) >= _DRAWS:
                break
        if not (len(hints) or len(samples) or any(map(len, found)) or len(self.target.undefined)):
            found.append(self._swept())
        return np.concatenate([hints, np.concatenate(found)[: self.count]])

    def _swept(self) -> Points:
        """The first points of positive density in Sobol's sequence over a prior or a closed box.

        Unlike random draws it leaves no large gap, so it meets a small support sooner.
        """
        found, budget = np.zeros((0, self.dim)), self.target.budget
        if self.target.coordinates.normal_axes.all():
            sequence = scipy.stats.qmc.Sobol(self.dim, rng=self.rng)
            most = min(_MOST_SWEPT, _SWEPT_SHARE * budget.calls_left)
            while not len(found) and sequence.num_generated + _SWEPT_AT_ONCE <= most:
                points = scipy.special.ndtri(sequence.random(_SWEPT_AT_ONCE) + 2.0**-31)
                found = points[self.evaluate(points)[0] > -np.inf]
        return found

    def _slopes(self, points: Points, steps: Points) -> tuple[np.ndarray, Points]:
        """Values with the gradient's signs, by forward differences if need be."""
        values, slopes = self.evaluate(points)
        inside = values > -np.inf
        if not self.target.differentiable and inside.any():
            shifted = points[inside, None] + _DIFFERENCE * steps[inside, None] * np.eye(self.dim)
            ahead = self.evaluate(shifted.reshape(-1, self.dim))[0].reshape(-1, self.dim)
            slopes[inside] = np.sign(ahead - values[inside, None])
        return values, np.sign(slopes)

    def ascend(self, starts: Points) -> Climbs:
        """Rprop (Riedmiller and Braun, 1993), refusing any step that goes down.

        This needs no sense of scale and survives a wall. On a plateau the signs are random.
        """
        points = starts.copy()
        steps = np.full_like(points, 0.02) * (np.abs(points).mean(1, keepdims=True) + 1e-6)
        values, slopes = self._slopes(points, steps)
        active, before = values > -np.inf, (values.copy(), steps.copy())
        for step in range(_ASCENT_STEPS):
            if step and step % _WINDOW == 0:
                with np.errstate(invalid="ignore"):
                    gaining = values - before[0] > _LEAST_GAIN
                active &= gaining | np.any(steps > before[1], axis=1)
                before = values.copy(), steps.copy()
            if not active.any():
                break
            if step in _SNAPSHOTS:
                self.trail.append(Climbs(points[active], values[active], ~active[active]))
            old, own = slopes[active], steps[active]
            flat = np.all(old == 0, axis=1, keepdims=True)
            trial = points[active] + own * np.where(flat, self.rng.choice([-1, 1], old.shape), old)
            new_values, new = self._slopes(trial, own)
            better = (new_values > values[active])[:, None]
            turned = new * old < 0
            culprits = turned | ~turned.any(1, keepdims=True)
            factors = np.where(better, np.where(turned, 0.5, 1.4), np.where(culprits, 0.4, 1))
            steps[active] *= np.where(flat, np.where(better, 2, 0.85), factors)
            points[active] = np.where(better, trial, points[active])
            slopes[active] = np.where(better, new, old)
            values[active] = np.maximum(values[active], new_values)
        kept = values > -np.inf
        return Climbs(points[kept], values[kept], ~active[kept])

    def reaches(self, point: np.ndarray, value: float) -> np.ndarray:
        """How far each coordinate can go up, and down, before the density falls by a factor e."""
        level = value - 1 - abs(value) * 4 * float(jnp.finfo(float).eps)
        directions = np.concatenate([np.eye(self.dim), -np.eye(self.dim)])
        lengths = np.full(2 * self.dim, SHORTEST)
        for factors in (16.0 ** np.arange(1, 33), 16.0 ** (np.arange(1, 9) / 8)):
            for some in np.array_split(np.arange(2 * self.dim), -(-self.dim // 32)):
                probes = point + (factors[:, None] * lengths[some])[..., None] * directions[some]
                values = self.evaluate(probes.reshape(-1, self.dim))[0].reshape(len(factors), -1)
                lengths[some] *= factors[0] ** np.cumprod(values > level, axis=0).sum(0)
        return lengths.reshape(2, self.dim)

    def inside(self, point: np.ndarray, value: float, reaches: np.ndarray) -> np.ndarray:
        """A point near a peak but clear of walls."""
        inwards = (reaches[0] - reaches[1]) / 2 * (reaches.max(0) > 4 * reaches.min(0))
        if not inwards.any():
            return point
        options = point + np.array([[1], [1 / self.dim], [0]]) * inwards
        usable = self.evaluate(options)[0] > value - 2 * self.dim
        return options[np.argmax(usable) if usable.any() else -1]
