"""Gaussians with a covariance of their own, for failure regions that have no design point.

A unit Gaussian suits a half-space. A small ball, a thin band, or a dozen inputs that must all be
near 0 at once need one that is narrow in some directions and as wide as the noise in the others.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from ..core.logspace import log_sum
from ..runner.encoding import storable

Points = Float[np.ndarray, "points dim"]

# A region's draws come from its fit, from one twice as wide, and from one as wide as the noise.
# The last two bound the weights where the region is longer than its fit (Hesterberg, 1995).
_WIDENINGS, _SHARES = np.array([1, 2, np.inf]), np.array([0.6, 0.15, 0.25])
_POINTS_FOR_AN_AXIS = 2  # With fewer effective points for each input, only the mean is fitted.
_EDGE_ALLOWANCE = 1.1  # On the Marchenko–Pastur edges, for the scatter of the extreme eigenvalues.
_NARROWEST = 1e-12


@storable("Ellipsoid", ("mean", "axes", "widths", "log_mass"))
@dataclasses.dataclass(frozen=True)
class Ellipsoid:
    """Its `axes` are orthonormal rows, and it has the width 1 in all other directions."""

    mean: Float[np.ndarray, " dim"]
    axes: Float[np.ndarray, "axes dim"]
    widths: Float[np.ndarray, " axes"]
    log_mass: float = -math.inf

    @staticmethod
    def fitted(points: Points, weights: np.ndarray, effective: float) -> "Ellipsoid":
        """A spiked covariance (Johnstone, 2001): variances that noise could explain become 1.

        Too narrow a fit costs far more than too wide a one, so small variances are raised by
        what sampling takes from them.
        """
        mean, dim = weights @ points / weights.sum(), points.shape[1]
        if effective < _POINTS_FOR_AN_AXIS * dim + 4:
            return Ellipsoid(mean, np.zeros((0, dim)), np.zeros(0))
        rows = (points - mean) * np.sqrt(weights / weights.sum())[:, None]
        _, widths, axes = np.linalg.svd(rows, full_matrices=False)
        noise = min(_EDGE_ALLOWANCE * math.sqrt(dim / effective), 0.8)
        narrow = widths < 1 - noise
        bulk = math.sqrt(np.mean(widths[~narrow] ** 2)) if not narrow.all() else 1.0
        bulk = bulk if bulk > 1 + 3 / math.sqrt(effective * dim) else 1.0
        raised = np.clip(widths / (1 - noise * math.sqrt(narrow.mean())), _NARROWEST, 1)
        widths = np.select([narrow, widths > bulk * (1 + noise)], [raised, widths], bulk)
        return Ellipsoid(mean, axes[widths != 1], widths[widths != 1])

    @property
    def _scales(self) -> Float[np.ndarray, "3 axes"]:
        return np.minimum(_WIDENINGS[:, None] * self.widths, np.maximum(self.widths, 1))

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        noise = rng.standard_normal((count, len(self.mean)))
        scales = self._scales[rng.choice(len(_SHARES), count, p=_SHARES)]
        return self.mean + noise + (noise @ self.axes.T * (scales - 1)) @ self.axes

    def log_ratio(self, points: Points) -> Float[np.ndarray, " points"]:
        """The log of its density over the standard normal's."""
        along, scales = ((points - self.mean) @ self.axes.T) ** 2, self._scales
        logs = along @ (1 - scales.T**-2.0) / 2 - np.log(scales).sum(axis=1) + np.log(_SHARES)
        return log_sum(logs, 1) + points @ self.mean - self.mean @ self.mean / 2


_FLATTENING, _EVEN_SHARE = 0.7, 0.1  # Masses are noisy, so weights go as this power, plus a floor.


@dataclasses.dataclass(frozen=True)
class Regions:
    """A mixture of ellipsoids, weighted by their masses."""

    members: tuple[Ellipsoid, ...] = ()

    @property
    def log_masses(self) -> np.ndarray:
        return np.array([each.log_mass for each in self.members])

    @property
    def log_mass(self) -> float:
        return float(log_sum(np.append(self.log_masses, -np.inf)))

    @property
    def weights(self) -> np.ndarray:
        powers = np.exp(_FLATTENING * (self.log_masses - self.log_mass))
        return (1 - _EVEN_SHARE) * powers / powers.sum() + _EVEN_SHARE / len(powers)

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        counts = rng.multinomial(count, self.weights)
        return rng.permutation(
            np.vstack([each.draw(rng, n) for each, n in zip(self.members, counts, strict=True)])
        )

    def log_weights(self, points: Points) -> Float[np.ndarray, " points"]:
        """The importance weights p / q. They are infinite if there are no members."""
        if not self.members:
            return np.full(len(points), np.inf)
        ratios = np.column_stack([each.log_ratio(points) for each in self.members])
        return -log_sum(ratios + np.log(self.weights), 1)
