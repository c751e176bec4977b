"""Multistart ascent: look for a density's peaks, from starts at every scale."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.cost import Cost
from ..runner.budget import Budget
from ..runner.devices import call
from .envelope import Points

LARGEST = 1e15  # Mass that lies further out than this is taken as a sign of an improper density.
_BATCH = 512  # Starts in a round. A basin that draws 1 % of them is missed once in 170 rounds.
_ASCENT_STEPS = 120  # Steps can grow or shrink by twelve orders of magnitude, and still converge.
_SNAPSHOTS = (0, 8, 16, 32)  # Steps whose points are kept: they cross wide modes on the way up.


def _values_and_slopes(log_density: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    def one(x: Array) -> Array:
        return jnp.asarray(log_density(x), float).reshape(())

    try:
        return jax.vmap(jax.value_and_grad(one))(points)
    except (ValueError, TypeError, NotImplementedError):  # A callback or a loop has no gradient.
        return jax.vmap(one)(points), jnp.zeros_like(points)


class Multistart:
    """Evaluates one density in batches, and charges them to a budget."""

    def __init__(
        self,
        log_density: Callable[[Array], Array],
        dim: int,
        rng: np.random.Generator,
        budget: Budget,
    ):
        self.function = eqx.Partial(_values_and_slopes, log_density)
        self.dim, self.rng, self.budget = dim, rng, budget
        self.nans = 0
        self.trail: list[tuple[Points, np.ndarray]] = []  # Points passed on the way up.

    def evaluate(self, points: Points) -> tuple[np.ndarray, Points]:
        """Log densities and gradients. So far out NaN may be mere overflow, so it reads as zero."""
        padded = np.pad(points, ((0, -len(points) % _BATCH), (0, 0)), mode="edge")
        batches = padded.astype(jnp.result_type(float)).reshape(-1, _BATCH, self.dim)
        results = [call(self.function, batch) for batch in batches]
        values, slopes = (np.concatenate(x)[: len(points)] for x in zip(*results, strict=True))
        self.budget.charge(jax.device_get(Cost.of(len(padded))))
        self.nans += int(np.isnan(values).sum())
        return np.where(values < np.inf, values, -np.inf).astype(np.float64), np.nan_to_num(slopes)

    def starts(self) -> Points:
        """Points of positive density: all round the origin, in one orthant, and on the diagonal.

        In many dimensions a random direction is never near the diagonal or an axis, which is where
        bounded supports and the modes of exchangeable coordinates tend to be.
        """
        rng, shape = self.rng, (_BATCH, self.dim)
        found = []
        for _ in range(16):
            radii = 10 ** np.clip(rng.normal(0.5, 1.3, (_BATCH, 1)), -6, 6)
            signs = rng.choice([-1.0, 1.0], (_BATCH, 1))
            noise, kind = rng.normal(size=shape), rng.integers(8, size=(_BATCH, 1))
            axes = np.arange(self.dim) == rng.integers(self.dim, size=(_BATCH, 1))
            blur = noise * 10 ** rng.uniform(-4, -1, (_BATCH, 1))
            shapes = [signs * np.abs(noise), signs + blur, signs * axes + blur]
            points = radii * np.select([kind == 0, kind <= 2, kind == 3], shapes, noise)
            found.append(points[self.evaluate(points)[0] > -np.inf])
            if sum(map(len, found)) >= _BATCH or self.budget.exhausted:
                break
        return np.concatenate(found)[:_BATCH]

    def ascend(self, points: Points) -> tuple[Points, np.ndarray]:
        """Rprop (Riedmiller and Braun, 1993), refusing any step that goes down.

        This needs no sense of scale and survives a wall. With no gradient the signs are random.
        """
        values, slopes = self.evaluate(points)
        steps = np.full_like(points, 0.02) * (np.abs(points).mean(1, keepdims=True) + 1e-6)
        for step in range(_ASCENT_STEPS):
            if step in _SNAPSHOTS:
                self.trail.append((points, values))
            if self.budget.exhausted:
                break
            blind = np.all(slopes == 0, axis=1, keepdims=True)
            signs = np.where(blind, self.rng.choice([-1, 1], points.shape), np.sign(slopes))
            trial = points + steps * signs
            new_values, new_slopes = self.evaluate(trial)
            better = (new_values > values)[:, None]
            turned = np.sign(new_slopes) * np.sign(slopes) < 0
            culprits = turned | ~turned.any(1, keepdims=True)
            factors = np.where(better, np.where(turned, 0.5, 1.4), np.where(culprits, 0.4, 1))
            steps *= np.where(blind, np.where(better, 2, 0.85), factors)
            points, slopes = np.where(better, trial, points), np.where(better, new_slopes, slopes)
            values = np.maximum(values, new_values)
        return points, values

    def peaks(self, hints: Points) -> tuple[Points, np.ndarray]:
        """The ends of many climbs. A second round starts from the mirror images of the first's."""
        starts = np.concatenate([hints, self.starts()])[: max(_BATCH, len(hints))]
        if len(starts) == 0:
            return starts, np.zeros(0)
        points, values = self.ascend(starts)
        again = np.concatenate([-points[: _BATCH // 2], self.starts()[: _BATCH // 2]])
        more, more_values = self.ascend(again)
        points, values = np.concatenate([points, more]), np.concatenate([values, more_values])
        return points[values > -np.inf], values[values > -np.inf]

    def surroundings(self, peak: np.ndarray, value: float) -> tuple[np.ndarray, np.ndarray]:
        """A point near a peak but clear of walls, and how far each coordinate can go from there.

        Each coordinate is probed both ways, until the density has fallen by a factor e.
        """
        lengths = 4.0 ** np.arange(-20, 27)
        drop = 1 + abs(value) * 4 * float(jnp.finfo(float).eps)
        sides = np.zeros((2, self.dim))
        offsets = np.concatenate([lengths, -lengths])
        for axes in np.array_split(np.arange(self.dim), -(-self.dim // 64)):
            probes = peak + offsets[:, None, None] * np.eye(self.dim)[axes]
            values = self.evaluate(probes.reshape(-1, self.dim))[0].reshape(2, len(lengths), -1)
            held = np.cumprod(values > value - drop, axis=1).sum(1)
            sides[:, axes] = lengths[np.maximum(held - 1, 0)] / np.where(
                values[:, 0] > -np.inf, 1, 8
            )
        inwards = (sides[0] - sides[1]) / 2 * (sides.max(0) > 4 * sides.min(0))
        options = peak + np.array([[1], [1 / self.dim], [0]]) * inwards
        usable = self.evaluate(options)[0] > -np.inf
        return options[np.argmax(usable) if usable.any() else -1], sides.max(0)
